"""Where the hook finds each watched column of a table."""

import sqlite3
from contextlib import suppress
from dataclasses import dataclass

from ftsync_producers.capture.mode import SIDES, Quirks
from ftsync_producers.database import plain_text
from ftsync_producers.sqltext import fold_name, quote
from ftsync_producers.watch import WatchedTable, read_watch

_VIRTUAL = 2  # `hidden` in table_xinfo


@dataclass(frozen=True, slots=True)
class Place:
    name: str
    positions: tuple[int, ...] | None
    """The column's number on each side of a change. None for the rowid."""
    default: object = None


@dataclass(frozen=True, slots=True)
class TableLayout:
    name: str
    sql: str
    link_names: tuple[str, ...]
    links: tuple[Place, ...] | None
    """None where a link cannot be read."""
    reads: tuple[tuple[Place, ...], ...]
    """For each index, the columns to compare in an update."""
    opaque: frozenset[str]
    """Watched columns that cannot be read, and so count as changed by every update."""


def load(db: sqlite3.Connection, quirks: Quirks) -> dict[bytes, TableLayout]:
    """By each table's name as the hook spells it."""
    watch, cursor = read_watch(db) or {}, sqlite3.Cursor(db)
    if not watch:
        return {}
    with plain_text(db):
        tables = cursor.execute(
            "SELECT +name, +sql FROM main.sqlite_master WHERE type = 'table'"
        ).fetchall()
        return {
            name.encode(): _layout(cursor, name, sql, watched, quirks)
            for name, sql in tables
            if (watched := watch.get(fold_name(name))) and watched.reads
        }


def _layout(
    cursor: sqlite3.Cursor, table: str, sql: str, watched: WatchedTable, quirks: Quirks
) -> TableLayout:
    columns = cursor.execute(f"PRAGMA main.table_xinfo({quote(table)})").fetchall()
    indexes = cursor.execute(f"PRAGMA main.index_list({quote(table)})").fetchall()
    # Only a WITHOUT ROWID table can be described as an index.
    has_rowid = not cursor.execute(f"PRAGMA main.index_info({quote(table)})").fetchall()
    primary = [number for number, *_, pk, _ in columns if pk]
    aliased = has_rowid and len(primary) == 1 and all(index[3] != "pk" for index in indexes)
    alias = primary[0] if aliased else None
    places = {name: Place(name, None) for name in ("rowid", "_rowid_", "oid") if has_rowid}
    opaque = set()
    stored = 0
    for number, declared_name, _, _, default, _, hidden in columns:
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
            places[name] = Place(name, tuple(positions), _constant(cursor, default))
    reads = tuple(tuple(places[name] for name in read if name in places) for read in watched.reads)
    traceable = all(name in places for name in watched.links)
    return TableLayout(
        fold_name(table),
        sql,
        watched.links,
        tuple(places[name] for name in watched.links) if traceable else None,
        reads,
        frozenset(name for read in watched.reads for name in read if name in opaque),
    )


def _constant(cursor: sqlite3.Cursor, default: str | None) -> object:
    """The value of a default such as ADD COLUMN allows."""
    if default is None or (
        default[0] != "'" and "(" in default and not default.upper().startswith("CAST")
    ):
        return None
    if default.upper().startswith("CURRENT_"):
        return None
    with suppress(sqlite3.Error):
        return cursor.execute(f"SELECT {default}").fetchall()[0][0]
    return default  # a bare word, which SQLite takes for text
