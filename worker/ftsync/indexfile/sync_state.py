"""Writes the sync state. Producers read it too, so `SyncState` itself is in `ftsync_producers`."""

import sqlite3

from ftsync.indexfile import meta
from ftsync_producers.shared.changes import outbox
from ftsync_producers.shared.sqlite.database import has_table
from ftsync_producers.shared.sqlite.file_stats import FileStats
from ftsync_producers.shared.state import Idle, SyncState


def save(db: sqlite3.Connection, state: SyncState) -> None:
    """Store the progress that a turn has made."""
    db.execute(
        """UPDATE sync_state SET watermark = :watermark, token = :token, stream_cursor = :stream_cursor,
               direct_events = :direct_events, source_schema = :source_schema,
               source_inode = :source_inode, blind_checked_at = :polled_at""",
        vars(state),
    )


def catalog_version(db: sqlite3.Connection) -> int:
    return int(db.execute("SELECT layout FROM sync_state").fetchone()[0])


def raise_catalog_version(db: sqlite3.Connection) -> None:
    """Make running workers and searchers load the generations again."""
    db.execute("UPDATE sync_state SET layout = layout + 1")


def forget_source(db: sqlite3.Connection) -> None:
    """Make the next turn plan every query again. `wait` then waits for that turn."""
    raise_catalog_version(db)
    clear_idle(db)
    db.execute("UPDATE sync_state SET source_schema = NULL, blind_checked_at = NULL")


def record_idle(
    db: sqlite3.Connection, source: sqlite3.Connection, stats: FileStats, is_copied: bool
) -> Idle:
    """Record that nothing is new while the source's files match `stats`.

    `stats` must have been taken before the source's snapshot began.
    """
    head = rows = 0
    if has_table(source, outbox.TABLE):
        head = outbox.head(source).id
        rows = head - outbox.first_id(source) + 1
    meta.put(db, "idle", idle := Idle(stats, is_copied, head, rows))
    return idle


def clear_idle(db: sqlite3.Connection) -> None:
    meta.delete(db, "idle")
