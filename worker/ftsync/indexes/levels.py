"""Keeps the number of levels in an FTS5 index bounded.

Before SQLite 3.41, each merge of a whole index adds up to two levels, and no command short of a
rebuild removes one. FTS5 reads an index of more than 2,000 levels as corrupt. Nearly all of those
levels are empty, so this module takes them out of the index's structure record, whose format is
described under "FTS5 Data Structures" in SQLite's documentation.
"""

import sqlite3
from collections.abc import Iterator
from itertools import chain, islice

from ftsync_producers.shared.sqlite.sqltext import quote, unquote

# The lowest levels stay even when empty, so that new segments are not merged with the largest one.
KEPT_LEVELS = 32
# Newer versions of SQLite stay within this by themselves, so their records are never rewritten.
MAX_LEVELS = 65

_STRUCTURE_ROWID = 10
_COOKIE_BYTES = 4
_VARINTS_PER_SEGMENT = 3


def drop_empty(db: sqlite3.Connection, table: str) -> None:
    """Remove the empty levels, if there are too many. Call this inside a write transaction.

    Only the structure record changes. No segment's pages are read or written.
    """
    data = quote(f"{unquote(table)}_data")
    if _stored_levels(db, data) <= MAX_LEVELS:
        return
    # A savepoint makes FTS5 write out its pending rows, and a merge makes it forget its cached record.
    db.execute("SAVEPOINT flush")
    db.execute("RELEASE flush")
    db.execute(f"INSERT INTO {table} ({table}, rank) VALUES ('merge', 0)")
    record = _record(db, data)
    numbers = _varints(record[_COOKIE_BYTES:])
    count, segments, pages_written = islice(numbers, 3)
    levels = []
    for level in range(count):
        merging, size = islice(numbers, 2)
        if size or level < KEPT_LEVELS:
            levels.append([merging, size, *islice(numbers, size * _VARINTS_PER_SEGMENT)])
    encoded = b"".join(map(_varint, chain([len(levels), segments, pages_written], *levels)))
    sql = f"UPDATE {data} SET block = ? WHERE id = {_STRUCTURE_ROWID}"
    db.execute(sql, (record[:_COOKIE_BYTES] + encoded,))


def _stored_levels(db: sqlite3.Connection, data: str) -> int:
    return next(_varints(_record(db, data)[_COOKIE_BYTES:]))


def _record(db: sqlite3.Connection, data: str) -> bytes:
    sql = f"SELECT block FROM {data} WHERE id = {_STRUCTURE_ROWID}"
    record: bytes = db.execute(sql).fetchone()[0]
    return record


def _varints(encoded: bytes) -> Iterator[int]:
    """Decode SQLite's variable-length integers. None here is large enough for the nine-byte form."""
    number = 0
    for byte in encoded:
        number = number << 7 | byte & 0x7F
        if byte < 0x80:
            yield number
            number = 0


def _varint(number: int) -> bytes:
    groups = [number & 0x7F]
    while number := number >> 7:
        groups.append(number & 0x7F | 0x80)
    return bytes(reversed(groups))
