"""Detecting whether this Python can capture exactly, and how its pre-update hook numbers columns.

Exact capture reads each changed row through the hook. Coarse capture knows only that something was
written, so every write causes a reconcile.
"""

import os
import sqlite3
from contextlib import closing
from dataclasses import dataclass
from functools import cache

from ftsync_producers.shared.errors import ConfigError

# The row images that the hook offers: the before image, and the after image of an insert or of an
# update. SQLite may number the columns differently on each of these sides.
SIDES = OLD, INSERTED, UPDATED = range(3)


@dataclass(frozen=True)
class Quirks:
    """Behaviour of the pre-update hook that differs between versions of SQLite."""

    skips_virtual: frozenset[tuple[bool, int]]
    """The (has_rowid, side) pairs for which the hook skips VIRTUAL columns when it numbers columns."""
    absent_value: int | None
    """For a column that was added after a row was written, SQLite may return a shared NULL instead
    of the column's default. This is the address of that NULL, or None if SQLite returns the
    default.
    """


def coarse_reason() -> str | None:
    """Return why capture is coarse, or None if it is exact."""
    setting = os.environ.get("FTSYNC_CAPTURE") or "exact"
    if setting not in ("exact", "coarse"):
        raise ConfigError('FTSYNC_CAPTURE: write "exact" or "coarse".')
    if setting == "coarse":
        return "FTSYNC_CAPTURE is coarse"
    return None if quirks() else "this Python's SQLite has no usable pre-update hook"


@cache
def quirks() -> Quirks | None:
    """Probe the hook on an in-memory database. Returns None if the hook is missing or unusable."""
    try:
        from ftsync_producers.capture import native
    except (ImportError, AttributeError, OSError):
        return None
    opened: list[sqlite3.Connection] = []
    handle = native.open_with_handle(lambda: opened.append(sqlite3.Connection(":memory:")))
    with closing(opened[0]) as db:
        if handle is None:
            return None  # ctypes found a different SQLite library from the one that Python uses
        hooks = native.Hooks(handle)
        # Column 2 is `a` if the hook counts the VIRTUAL column `v`, and `b` if it skips `v`.
        third_values: dict[tuple[bool, int], object] = {}
        absent = []

        def probe(operation: int, _schema: bytes, table: bytes, _old: int, _new: int) -> None:
            if table in (b"widened", b"copy"):
                if hooks.read(table == b"copy", 1) is None:
                    absent.append(hooks.last_address)
            elif operation == sqlite3.SQLITE_INSERT:
                third_values[table == b"plain", INSERTED] = hooks.read(True, 2)
            else:
                third_values[table == b"plain", OLD] = hooks.read(False, 2)
                third_values[table == b"plain", UPDATED] = hooks.read(True, 2)

        db.executescript(
            "CREATE TABLE widened (a); INSERT INTO widened VALUES (1); ALTER TABLE widened ADD b DEFAULT 2"
        )
        db.execute("CREATE TABLE copy (a, b DEFAULT 2)")
        hooks.install(probe, lambda: None)
        db.execute("INSERT INTO copy SELECT * FROM widened")  # copies the record, which lacks b
        db.execute("DELETE FROM widened WHERE a")
        for table, options in (("plain", ""), ("clustered", "WITHOUT ROWID")):
            db.execute(f"CREATE TABLE {table} (k PRIMARY KEY, v AS (0), a, b, c) {options}")
            db.execute(f"INSERT INTO {table} VALUES (0, 'a', 'b', 'c')")
            db.execute(f"UPDATE {table} SET c = 0")
        hooks.remove()
    if hooks.errors or len(third_values) != 6 or not set(third_values.values()) <= {"a", "b"}:
        return None
    skips_virtual = frozenset(case for case, value in third_values.items() if value == "b")
    return Quirks(skips_virtual, absent[0] if absent else None)
