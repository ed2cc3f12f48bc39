"""What the indexes need to hear about each table.

`apply` stores this in the source itself, so a writer that holds the write lock cannot be looking at
an outdated list.
"""

import sqlite3
from functools import lru_cache

import msgspec

from ftsync_producers.shared.sqlite.database import is_missing_table

TABLE = "_ftsync_watch"
# Out of the way of the spare row that `outbox.restore_counters` writes.
ROWID = -(2**63) + 1


class WatchedTable(msgspec.Struct, frozen=True):
    """Names are folded to lower case."""

    links: tuple[str, ...] = ()
    """The columns that an event must carry to be traced."""
    reads: tuple[tuple[str, ...], ...] = ()
    """For each index, the columns that it reads. Empty for a table that only cascades into others."""
    referenced: tuple[str, ...] = ()
    """Columns whose updates cascade. An event that shows them unchanged spares a reconcile."""


Watch = dict[str, WatchedTable]


def read_watch(db: sqlite3.Connection) -> Watch | None:
    """Return None where `apply` has not prepared the database, or its list has been wiped."""
    select = f"SELECT +tables FROM main.{TABLE} WHERE rowid = {ROWID}"
    try:
        rows = sqlite3.Cursor(db).execute(select).fetchall()
    except sqlite3.OperationalError as error:
        if is_missing_table(error):
            return None
        raise
    return _decode(rows[0][0]) if rows else None


def write_watch(db: sqlite3.Connection, watch: Watch) -> None:
    if read_watch(db) != watch:
        # Remaking the table changes the schema version, which is all that open connections check.
        db.execute(f"DROP TABLE IF EXISTS {TABLE}")
        db.execute(f"CREATE TABLE {TABLE} (id INTEGER PRIMARY KEY, tables BLOB)")
        db.execute(f"INSERT INTO {TABLE} VALUES (?, ?)", (ROWID, msgspec.json.encode(watch)))


@lru_cache(maxsize=16)
def _decode(stored: bytes) -> Watch | None:
    try:
        return msgspec.json.decode(stored, type=Watch)
    except (msgspec.DecodeError, TypeError, ValueError):
        return None
