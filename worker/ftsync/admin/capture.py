"""Switching an index file between capture by the outbox and capture from the WAL."""

import sqlite3
from contextlib import closing

import msgspec

from ftsync.indexfile import scans
from ftsync.sources.wal.shadow import shadows_for
from ftsync.storage.connections import open_index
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
        encoded = msgspec.json.encode(Position(seen_at=now_ms())).decode()
        db.execute("INSERT INTO meta VALUES ('wal', ?, ?)", (encoded, now_ms()))
    else:
        db.execute("DELETE FROM meta WHERE key = 'wal'")
        shadows_for(db, ())
    # With no schema on record, the next turn plans afresh, and `wait` waits for it.
    db.execute(
        "UPDATE sync_state SET layout = layout + 1, source_schema = NULL, blind_checked_at = NULL"
    )
    running = "SELECT id FROM generations EXCEPT SELECT generation FROM failures WHERE key IS NULL"
    for (generation,) in db.execute(running).fetchall():
        scans.request(db, generation, "switch", now_ms())
