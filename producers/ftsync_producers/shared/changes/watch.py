"""The watch list: the columns of each table whose changes writers must report.

`apply` stores the list in the source itself, so a writer that holds the write lock cannot be using
an outdated list.
"""

import sqlite3
from functools import lru_cache

import msgspec

from ftsync_producers.shared.sqlite.database import is_missing_table

TABLE = "_ftsync_watch"
# The rowid of the watch list's one row. `outbox.restore_counters` briefly inserts a row here with the
# application's last rowid, so this must be a rowid that no application uses.
ROWID = -(2**63) + 1


class WatchedColumns(msgspec.Struct, frozen=True):
    """The watched columns of one table. Their names are folded to lower case."""

    join_columns: tuple[str, ...] = msgspec.field(default=(), name="links")
    """The join columns, whose values an event must include so that workers can trace it to entities."""
    reads: tuple[tuple[str, ...], ...] = ()
    """For each index, the columns that it reads. Empty for a table that only cascades into others."""
    referenced: tuple[str, ...] = ()
    """Columns whose updates cascade. An event that shows them unchanged needs no reconcile."""


WatchList = dict[str, WatchedColumns]


def read_watch(db: sqlite3.Connection) -> WatchList | None:
    """Return the watch list, or None if `apply` has not stored one, or it was deleted or damaged."""
    select = f"SELECT +tables FROM main.{TABLE} WHERE rowid = {ROWID}"
    try:
        rows = sqlite3.Cursor(db).execute(select).fetchall()
    except sqlite3.OperationalError as error:
        if is_missing_table(error):
            return None
        raise
    return _decode(rows[0][0]) if rows else None


def write_watch(db: sqlite3.Connection, watch: WatchList) -> None:
    if read_watch(db) != watch:
        # Recreate the table to change the schema version, which is all that open connections check.
        db.execute(f"DROP TABLE IF EXISTS {TABLE}")
        db.execute(f"CREATE TABLE {TABLE} (id INTEGER PRIMARY KEY, tables BLOB)")
        db.execute(f"INSERT INTO {TABLE} VALUES (?, ?)", (ROWID, msgspec.json.encode(watch)))


@lru_cache(maxsize=16)
def _decode(stored: bytes) -> WatchList | None:
    try:
        return msgspec.json.decode(stored, type=WatchList)
    except (msgspec.DecodeError, TypeError, ValueError):
        return None
