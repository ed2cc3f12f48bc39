"""Working out the position at which the pre-update hook finds each watched column of a table."""

import sqlite3
from dataclasses import dataclass

from ftsync_producers.capture.mode import SIDES, Quirks
from ftsync_producers.shared.changes.watch import WatchedColumns, read_watch
from ftsync_producers.shared.sqlite.database import added_column_default, plain_text
from ftsync_producers.shared.sqlite.sqltext import affinity_of, fold_name, quote, table_options

_VIRTUAL = 2  # `hidden` in table_xinfo


@dataclass(frozen=True, slots=True)
class Column:
    name: str
    positions: tuple[int, ...] | None
    """The column's number on each side of a change. None for the rowid."""
    affinity: str = "INTEGER"
    default: object = None


@dataclass(frozen=True, slots=True)
class CapturedTable:
    """A watched table, with what is needed to read its columns from the hook."""

    name: str
    sql: str
    join_names: tuple[str, ...]
    join_columns: tuple[Column, ...] | None
    """None if the hook cannot read one of the join columns."""
    reads: tuple[tuple[Column, ...], ...]
    """For each index, the columns to compare in an update."""
    unreadable: frozenset[str]
    """Watched columns that cannot be read, and so count as changed by every update."""


def load(db: sqlite3.Connection, quirks: Quirks) -> dict[bytes, CapturedTable]:
    """Describe the watched tables, keyed by each table's name as the hook spells it."""
    watch, cursor = read_watch(db) or {}, sqlite3.Cursor(db)
    if not watch:
        return {}
    with plain_text(db):
        tables = cursor.execute(
            "SELECT +name, +sql FROM main.sqlite_master WHERE type = 'table'"
        ).fetchall()
        return {
            name.encode(): _describe(cursor, name, sql, watched, quirks)
            for name, sql in tables
            if (watched := watch.get(fold_name(name))) and watched.reads
        }


def _describe(
    cursor: sqlite3.Cursor, table: str, sql: str, watched: WatchedColumns, quirks: Quirks
) -> CapturedTable:
    columns = cursor.execute(f"PRAGMA main.table_xinfo({quote(table)})").fetchall()
    indexes = cursor.execute(f"PRAGMA main.index_list({quote(table)})").fetchall()
    # `PRAGMA index_info` returns rows for a table only if the table is WITHOUT ROWID.
    has_rowid = not cursor.execute(f"PRAGMA main.index_info({quote(table)})").fetchall()
    primary = [number for number, *_, pk, _ in columns if pk]
    aliased = has_rowid and len(primary) == 1 and all(index[3] != "pk" for index in indexes)
    alias = primary[0] if aliased else None
    readable = {name: Column(name, None) for name in ("rowid", "_rowid_", "oid") if has_rowid}
    strict = "STRICT" in table_options(sql)
    unreadable = set()
    skips_virtual = [(has_rowid, side) in quirks.skips_virtual for side in SIDES]
    stored = 0
    for number, declared_name, declared_type, _, default, _, hidden in columns:
        name = fold_name(declared_name)
        readable.pop(name, None)
        if hidden == _VIRTUAL:
            continue  # the columns that it is computed from are watched instead
        positions = tuple(stored if skips else number for skips in skips_virtual)
        stored += 1
        if number == alias:
            readable[name] = Column(name, None)
        elif alias in positions:
            # Skipping VIRTUAL columns has moved this column to the number of the rowid's alias,
            # and for that number SQLite returns the rowid.
            unreadable.add(name)
        else:
            affinity = affinity_of(declared_type, strict=strict)
            readable[name] = Column(
                name, positions, affinity, added_column_default(affinity, default)
            )
    reads = tuple(tuple(readable[n] for n in names if n in readable) for names in watched.reads)
    traceable = all(name in readable for name in watched.join_columns)
    return CapturedTable(
        fold_name(table),
        sql,
        watched.join_columns,
        tuple(readable[name] for name in watched.join_columns) if traceable else None,
        reads,
        frozenset(name for names in watched.reads for name in names if name in unreadable),
    )
