"""Whether this Python can capture exactly, and how its SQLite numbers columns for the hook."""

import os
import sqlite3
from contextlib import closing
from dataclasses import dataclass
from functools import cache

from ftsync_producers.shared.errors import ConfigError

# The three ways in which the hook shows a row.
SIDES = OLD, INSERTED, UPDATED = range(3)


@dataclass(frozen=True)
class Quirks:
    skips_virtual: frozenset[tuple[bool, int]]
    """Where VIRTUAL columns take no number, by whether the table has a rowid."""
    absent_value: int | None
    """The address of the NULL given for a column that an old row predates, in place of its default."""


def coarse_reason() -> str | None:
    """Why any write must publish a reconcile, or None where capture is exact."""
    wanted = os.environ.get("FTSYNC_CAPTURE") or "exact"
    if wanted not in ("exact", "coarse"):
        raise ConfigError('FTSYNC_CAPTURE: write "exact" or "coarse".')
    if wanted == "coarse":
        return "FTSYNC_CAPTURE is coarse"
    return None if quirks() else "this Python's SQLite has no usable pre-update hook"


@cache
def quirks() -> Quirks | None:
    """Found by experiment, since both differ between versions of SQLite."""
    try:
        from ftsync_producers.capture import native
    except (ImportError, AttributeError, OSError):
        return None
    opened: list[sqlite3.Connection] = []
    handle = native.open_with_handle(lambda: opened.append(sqlite3.Connection(":memory:")))
    with closing(opened[0]) as db:
        if handle is None:
            return None  # the library that was found is not the one that Python uses
        hooks = native.Hooks(handle)
        seen: dict[tuple[bool, int], object] = {}
        absent = []

        def look(operation: int, _schema: bytes, table: bytes, _old: int, _new: int) -> None:
            if table in (b"widened", b"copy"):
                if hooks.read(table == b"copy", 1) is None:
                    absent.append(hooks.last_address)
            elif operation == sqlite3.SQLITE_INSERT:
                seen[table == b"plain", INSERTED] = hooks.read(True, 2)
            else:
                seen[table == b"plain", OLD] = hooks.read(False, 2)
                seen[table == b"plain", UPDATED] = hooks.read(True, 2)

        db.executescript(
            "CREATE TABLE widened (a); INSERT INTO widened VALUES (1); ALTER TABLE widened ADD b DEFAULT 2"
        )
        db.execute("CREATE TABLE copy (a, b DEFAULT 2)")
        hooks.install(look, lambda: None)
        db.execute("INSERT INTO copy SELECT * FROM widened")  # which copies the short record
        db.execute("DELETE FROM widened WHERE a")
        for table, options in (("plain", ""), ("clustered", "WITHOUT ROWID")):
            db.execute(f"CREATE TABLE {table} (k PRIMARY KEY, v AS (0), a, b, c) {options}")
            db.execute(f"INSERT INTO {table} VALUES (0, 'a', 'b', 'c')")
            db.execute(f"UPDATE {table} SET c = 0")
        hooks.remove()
    if hooks.errors or len(seen) != 6 or not set(seen.values()) <= {"a", "b"}:
        return None
    skips_virtual = frozenset(where for where, value in seen.items() if value == "b")
    return Quirks(skips_virtual, absent[0] if absent else None)
