"""The outbox: a table in the source that stores events, numbered in commit order."""

import sqlite3
from collections.abc import Iterable
from contextlib import closing
from functools import cache
from pathlib import Path
from typing import NamedTuple

from ftsync_producers.shared.changes import watch
from ftsync_producers.shared.errors import StorageError
from ftsync_producers.shared.sqlite.database import has_table, is_missing_table, open_index_file

TABLE = "_ftsync_outbox"

# Ids never restart, because the watermark's row is never trimmed. A restored backup does reuse ids,
# and leaves no gap to detect. The random token tells the old row from the new one with the same id.
CREATE = f"""CREATE TABLE {TABLE} (
    id INTEGER PRIMARY KEY,
    event TEXT NOT NULL,
    token INTEGER NOT NULL DEFAULT (random()),
    created_at INTEGER NOT NULL DEFAULT (CAST((julianday('now') - 2440587.5) * 86400000 AS INTEGER))
)"""

# Trimming reads the watermark, which costs as much as twenty commits, so it runs once in this many
# rows.
TRIM_EVERY = 512
# The most rows that one trim deletes, so that a long backlog cannot slow an application's
# transaction.
TRIM_AT_MOST = 4096


class Position(NamedTuple):
    id: int
    token: int


def first_id(db: sqlite3.Connection) -> int:
    """Return the oldest row's id, or 1 if the outbox is empty."""
    first: int = db.execute(f"SELECT coalesce(min(id), 1) FROM {TABLE}").fetchone()[0]
    return first


def head(db: sqlite3.Connection) -> Position:
    """Return the newest row's position, or (0, 0) if the outbox is empty."""
    row = db.execute(f"SELECT id, token FROM {TABLE} ORDER BY id DESC LIMIT 1").fetchone()
    return Position(*row) if row else Position(0, 0)


def watch_list(db: sqlite3.Connection) -> watch.WatchList | None:
    """Return the watch list, or None if it or the outbox has been dropped or emptied.

    An empty outbox has no row for the watermark to point at, so lost events could not be detected.
    """
    try:
        return watch.read_watch(db) if head(db).id else None
    except sqlite3.OperationalError as error:
        if is_missing_table(error):
            return None
        raise


def has_tables(db: sqlite3.Connection) -> bool:
    return has_table(db, TABLE) and has_table(db, watch.TABLE)


def require_tables(cursor: sqlite3.Cursor, schema: str = "main") -> None:
    """Raise SQLite's "no such table" error unless the outbox and the watch list both exist.

    The caller must hold the write lock.
    """
    cursor.execute(f"SELECT 1 FROM {schema}.{TABLE}, {schema}.{watch.TABLE} WHERE 0").fetchall()


def contains(db: sqlite3.Connection, position: Position) -> bool:
    """Whether the outbox has a row with this id and token. Position 0, the start, always counts."""
    if position.id == 0:
        return True
    rows = db.execute(f"SELECT 1 FROM {TABLE} WHERE id = ? AND token = ?", position)
    return rows.fetchone() is not None


@cache
def _insert(schema: str) -> str:
    return f"INSERT INTO {schema}.{TABLE} (event) VALUES (?)"


def append(cursor: sqlite3.Cursor, events: Iterable[str | bytes], schema: str = "main") -> range:
    """Insert one or more events, and return their ids."""
    insert = _insert(schema)
    count = last = 0
    for event in events:
        count, last = count + 1, cursor.execute(insert, (event,)).lastrowid or 0
    return range(last + 1 - count, last + 1)


def trim_is_due(appended: range) -> bool:
    return (appended.start - 1) // TRIM_EVERY != (appended.stop - 1) // TRIM_EVERY


def trim(cursor: sqlite3.Cursor, index_file: Path, schema: str = "main") -> int:
    """Delete some of the rows that the workers have applied, and return how many."""
    try:
        with closing(open_index_file(index_file, timeout=0)) as index:
            watermark = index.execute("SELECT watermark, token FROM sync_state").fetchone()
    except (sqlite3.Error, StorageError, OSError):
        watermark = None
    if watermark is None:
        return 0  # trimming can wait, and the application's write must not fail for it
    return cursor.execute(
        f"""DELETE FROM {schema}.{TABLE}
            WHERE id < min(:id, (SELECT min(id) FROM {schema}.{TABLE}) + {TRIM_AT_MOST})
              AND EXISTS (SELECT 1 FROM {schema}.{TABLE} WHERE id = :id AND token = :token)""",
        {"id": watermark[0], "token": watermark[1]},
    ).rowcount


def read_counters(cursor: sqlite3.Cursor) -> tuple[int, int]:
    ((rowid, changes),) = cursor.execute("SELECT last_insert_rowid(), changes()").fetchall()
    return rowid, changes


def restore_counters(
    cursor: sqlite3.Cursor, rowid: int, changes: int, schema: str = "main"
) -> None:
    """Hide an append from `last_insert_rowid()` and `changes()`, which the application may read next.

    SQL cannot set either counter directly. So one statement writes a spare row with the id `rowid`
    to the watch list's table, and replaces that row until it has made `changes` changes.
    """
    table = f"{schema}.{watch.TABLE}"
    cursor.execute(f"DELETE FROM {table} WHERE tables IS NULL")
    cursor.execute(
        f"""REPLACE INTO {table} (rowid)
            WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < :changes)
            SELECT :rowid FROM n WHERE :rowid != {watch.ROWID}""",
        {"changes": changes, "rowid": rowid},
    )
    if not changes:
        cursor.execute(f"DELETE FROM {table} WHERE 0")
