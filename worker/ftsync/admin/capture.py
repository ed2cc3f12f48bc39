"""Switching an index file between capture by the outbox and capture from the WAL."""

import sqlite3
from contextlib import closing

from ftsync.indexfile import catalog, meta, scans, sync_state
from ftsync.indexfile.files import open_index
from ftsync.sources.wal.shadow import shadows_for
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.sqlite.wal_index import Position
from ftsync_producers.shared.state import SyncState, now_ms


def is_from_wal(shard: Shard) -> bool:
    with closing(open_index(shard)) as db:
        return SyncState.read(db).wal is not None


def switch(db: sqlite3.Connection, to_wal: bool) -> None:
    """Each index is reconciled once, for whatever fell between the two ways."""
    if (SyncState.read(db).wal is not None) == to_wal:
        return
    if to_wal:
        meta.put(db, "wal", Position(seen_at=now_ms()))
    else:
        meta.delete(db, "wal")
        shadows_for(db, ())
    sync_state.forget_source(db)
    scans.request_all(db, [generation.id for generation in catalog.generations(db)], "switch")
