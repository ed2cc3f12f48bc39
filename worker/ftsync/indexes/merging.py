"""Merges FTS5's segments a little in each turn.

Left to itself, FTS5 merges hundreds of pages in every 64th commit, and edits wait for that.
"""

import sqlite3

from ftsync.indexes import levels
from ftsync_producers.shared.sqlite.sqltext import quote, unquote

PAGE_BYTES = 2000
# A level is merged once it has 8 segments. At 16, FTS5 merges it whole, whatever is set here.
_SETTINGS = {"pgsz": PAGE_BYTES, "automerge": 0, "usermerge": 8}
# Even the smallest edit makes a page, which is merged once for each of about this many levels.
LEVELS = 5
# Pages to merge for each page written. This is less than LEVELS because the pages of a large write
# shrink as their terms are merged. With a lower value, levels fill faster than they are merged.
# With a higher one, turns are longer than they need be.
MERGES_PER_PAGE = 3


def tune(db: sqlite3.Connection, table: str) -> None:
    config = quote(f"{unquote(table)}_config")
    stored = dict(db.execute(f"SELECT k, v FROM {config}").fetchall())
    for setting in _SETTINGS.items() - stored.items():
        db.execute(f"INSERT INTO {table} ({table}, rank) VALUES (?, ?)", setting)


def keep_up(db: sqlite3.Connection, table: str, written_bytes: int) -> None:
    """Merge enough pages to keep pace with a turn that wrote this many bytes."""
    merge(db, table, LEVELS + MERGES_PER_PAGE * written_bytes // PAGE_BYTES)


def merge(db: sqlite3.Connection, table: str, pages: int) -> bool:
    """Merge about this many pages, and return whether there was anything to merge.

    A negative number starts a merge of all the segments into one.
    """
    if pages < 0:
        levels.drop_empty(db, table)
    before = db.total_changes
    db.execute(f"INSERT INTO {table} ({table}, rank) VALUES ('merge', ?)", (pages,))
    return db.total_changes - before > 1
