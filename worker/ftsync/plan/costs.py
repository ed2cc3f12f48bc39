"""What SQLite's query planner says a recompute will cost, and the SQL indexes that would help."""

import re
import sqlite3
from collections.abc import Iterable, Sequence

from ftsync.plan.lineage import Cell
from ftsync.plan.routes import Route
from ftsync.plan.schema import Schema
from ftsync_producers.shared.sqltext import quote

_SUBQUERY = re.compile(r"(?:CO-ROUTINE|MATERIALIZE) (.+)")
_SCAN = re.compile(r"(?:SCAN|SEARCH(?=.* AUTOMATIC)) (.+?)(?: USING .*| LEFT-JOIN)?")
_NO_TABLE = re.compile(r"CONSTANT ROW|VIRTUAL TABLE|VALUES CLAUSE| SUBQUERY | \(subquery")


def scans_a_table(db: sqlite3.Connection, sql: str, values: Sequence[object]) -> bool:
    """Whether a statement reads a whole table once, however few keys it is given."""
    rows = db.execute(f"EXPLAIN QUERY PLAN {sql}", values).fetchall()
    subqueries = {found[1] for *_, step in rows if (found := _SUBQUERY.fullmatch(step))}
    per_entity: set[int] = set()
    for node, parent, _, step in rows:
        if step.startswith("CORRELATED") or parent in per_entity:
            per_entity.add(node)
        elif (
            (scan := _SCAN.fullmatch(step))
            and scan[1] not in subqueries
            and not _NO_TABLE.search(step)
        ):
            return True
    return False


def missing_indexes(schema: Schema, routes: Iterable[Route]) -> list[str]:
    """Tracing looks up each hop's target, and recomputing goes the other way."""
    wanted: list[list[Cell]] = []
    for route in routes:
        for hop in route.hops:
            wanted += [[link.source for link in hop], [link.target for link in hop]]
    found = {}
    for cells in wanted:
        table = cells[0].occurrence.table
        columns = list(dict.fromkeys(cell.column.name for cell in cells if not cell.json_path))
        indexes = schema.db.execute(
            "SELECT name FROM pragma_index_list(?) WHERE NOT partial", (table.name,)
        ).fetchall()
        leading = {schema.index_columns(index)[0] for (index,) in indexes}
        if (
            columns
            and leading.isdisjoint(columns)
            and not (table.rowid and table.rowid.name in columns)
        ):
            name, listed = quote("_".join([table.name, *columns])), ", ".join(map(quote, columns))
            found[name] = f"CREATE INDEX {name} ON {quote(schema.spelling[table.name])} ({listed});"
    return list(found.values())
