"""Where the hook finds each watched column of a table."""

import sqlite3
from dataclasses import dataclass

from ftsync_producers.capture.mode import SIDES, Quirks
from ftsync_producers.shared.changes.watch import WatchedTable, read_watch
from ftsync_producers.shared.sqlite.database import added_value, plain_text
from ftsync_producers.shared.sqlite.sqltext import affinity_of, fold_name, quote, table_options

_VIRTUAL = 2  # `hidden` in table_xinfo


@dataclass(frozen=True, slots=True)
class Place:
    name: str
    positions: tuple[int, ...] | None
    """The column's number on each side of a change. None for the rowid."""
    affinity: str = "INTEGER"
    default: object = None


@dataclass(frozen=True, slots=True)
class CapturedTable:
    """A watched table, with the places in which the hook finds its columns."""

    name: str
    sql: str
    link_names: tuple[str, ...]
    links: tuple[Place, ...] | None
    """None where a link cannot be read."""
    reads: tuple[tuple[Place, ...], ...]
    """For each index, the columns to compare in an update."""
    opaque: frozenset[str]
    """Watched columns that cannot be read, and so count as changed by every update."""


def load(db: sqlite3.Connection, quirks: Quirks) -> dict[bytes, CapturedTable]:
    """By each table's name as the hook spells it."""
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
    cursor: sqlite3.Cursor, table: str, sql: str, watched: WatchedTable, quirks: Quirks
) -> CapturedTable:
    columns = cursor.execute(f"PRAGMA main.table_xinfo({quote(table)})").fetchall()
    indexes = cursor.execute(f"PRAGMA main.index_list({quote(table)})").fetchall()
    # Only a WITHOUT ROWID table can be described as an index.
    has_rowid = not cursor.execute(f"PRAGMA main.index_info({quote(table)})").fetchall()
    primary = [number for number, *_, pk, _ in columns if pk]
    aliased = has_rowid and len(primary) == 1 and all(index[3] != "pk" for index in indexes)
    alias = primary[0] if aliased else None
    places = {name: Place(name, None) for name in ("rowid", "_rowid_", "oid") if has_rowid}
    strict = "STRICT" in table_options(sql)
    opaque = set()
    stored = 0
    for number, declared_name, declared_type, _, default, _, hidden in columns:
        name = fold_name(declared_name)
        places.pop(name, None)
        if hidden == _VIRTUAL:
            continue  # its inputs are watched in its place
        positions = [
            stored if (has_rowid, side) in quirks.skips_virtual else number for side in SIDES
        ]
        stored += 1
        if number == alias:
            places[name] = Place(name, None)
        elif alias in positions:
            opaque.add(name)  # the shifted number is the rowid's, and SQLite answers with that
        else:
            affinity = affinity_of(declared_type, strict=strict)
            places[name] = Place(name, tuple(positions), affinity, added_value(affinity, default))
    reads = tuple(tuple(places[name] for name in read if name in places) for read in watched.reads)
    traceable = all(name in places for name in watched.links)
    return CapturedTable(
        fold_name(table),
        sql,
        watched.links,
        tuple(places[name] for name in watched.links) if traceable else None,
        reads,
        frozenset(name for read in watched.reads for name in read if name in opaque),
    )
