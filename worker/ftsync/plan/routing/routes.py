"""Turns a chain of join edges into the SQL that follows it.

For tags → recipe_tags → recipes, the ids of the changed tags go into an image table, and the route
is, without its quoting and collations:

    SELECT DISTINCT t2.id FROM images AS t0
    CROSS JOIN recipe_tags AS t1 ON t1.tag_id = t0.id
    CROSS JOIN recipes AS t2 ON t2.id = t1.recipe_id
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import groupby

from ftsync.plan.reading.lineage import ColumnRef, Edge, Expression, JsonElement, TableUse
from ftsync.plan.routing.chains import Hop, Root
from ftsync.plan.routing.images import ImageTable, make_image_table
from ftsync_producers.shared.sqlite.sqltext import quote

_NUMERIC = ("INTEGER", "REAL", "NUMERIC")


@dataclass(frozen=True)
class Route:
    table: str
    images: ImageTable
    sql: str
    """Selects the keys that the rows in `images` lead to."""
    direct: bool
    """The values in `images` are the key itself."""
    path: str = field(compare=False)
    """The route as `ftsync explain` shows it."""
    hops: tuple[Hop, ...] = field(compare=False)


def make_route(start: TableUse, hops: tuple[Hop, ...], root: Root) -> Route:
    refs = [ref for edge in hops[0] for ref in edge.origin.refs] if hops else root.refs
    images = make_image_table(list(dict.fromkeys(ref.column for ref in refs)), start.table)
    # CROSS JOIN fixes the join order. SQLite has no statistics to tell it that the image table is
    # small.
    joins = "".join(
        f" CROSS JOIN main.{quote(hop[0].end.table.name)} AS t{n + 1}"
        f" ON {' AND '.join(_condition(edge, f't{n}', f't{n + 1}') for edge in hop)}"
        for n, hop in enumerate(hops)
    )
    key = ", ".join(f"{expr.sql(f't{len(hops)}')} COLLATE BINARY" for expr in root.key)
    sql = f"SELECT DISTINCT {key} FROM {images.name} AS t0{joins}"
    direct = not hops and [t.ref and t.ref.column.name for t in root.key] == list(images.columns)
    return Route(start.table.name, images, sql, direct, _path(hops, root), hops)


def conversion(sought: Expression, other: Expression) -> str | None:
    """Return the type, if any, that SQLite converts `sought` to when comparing it with `other`.

    After such a conversion, SQLite cannot use an ordinary SQL index on `sought`.
    """
    if other.affinity in _NUMERIC and sought.affinity not in _NUMERIC:
        return "NUMERIC"
    return "TEXT" if other.affinity == "TEXT" and sought.affinity is None else None


def _condition(edge: Edge, start: str, end: str) -> str:
    """Return the ON condition for an edge between the tables with the aliases `start` and `end`."""
    origin, target = edge.origin.sql(start, "s.value"), edge.target.sql(end, "e.value")
    collate = f"COLLATE {edge.collation}"
    origins = [f"{_json_each(element, start)} AS s" for element in edge.origin.elements]
    targets = [f"{_json_each(element, end)} AS e" for element in edge.target.elements]
    equality = f"{target} {edge.operator} {origin} {collate}"
    if edge.through:
        return f"{target} {collate} IN ({_walk(origin, *edge.through, collate)})"
    if origins and not targets and edge.operator == "=":
        return f"{target} {collate} IN (SELECT {origin} FROM {origins[0]})"
    if origins or targets:
        return f"EXISTS (SELECT 1 FROM {', '.join(origins + targets)} WHERE {equality})"
    if kind := conversion(edge.target, edge.origin):
        # The equality implies this extra test, which an SQL index on the CAST can serve.
        cast = f"CAST({target} AS {kind}) {edge.operator} CAST({origin} AS {kind})"
        return f"{equality} AND {cast} {collate}"
    return equality


def _json_each(element: JsonElement, alias: str) -> str:
    return f"json_each({', '.join(expr.sql(alias) for expr in element.arguments)})"


def _walk(start: str, found_by: ColumnRef, leads_to: ColumnRef, collate: str) -> str:
    """Return SQL that selects each value reachable from `start`. UNION ends the walk at a cycle."""
    return (
        f"WITH RECURSIVE walk(value) AS (SELECT {start} UNION SELECT r.{quote(leads_to.column.name)} "
        f"FROM walk CROSS JOIN main.{quote(found_by.use.table.name)} AS r "
        f"ON r.{quote(found_by.column.name)} = walk.value {collate}) SELECT value FROM walk"
    )


def _path(hops: tuple[Hop, ...], root: Root) -> str:
    def stop(use: TableUse, exprs: Iterable[Expression]) -> tuple[TableUse, str]:
        return use, f"{use.table.name}({', '.join(dict.fromkeys(map(describe, exprs)))})"

    stops = []
    for hop in hops:
        stops.append(stop(hop[0].start, [edge.origin for edge in hop]))
        for found_by, leads_to in filter(None, (edge.through for edge in hop)):
            names = f"{found_by.column.name} → {leads_to.column.name}"
            stops.append((found_by.use, f"{found_by.use.table.name}({names})*"))
        stops.append(stop(hop[0].end, [edge.target for edge in hop]))
    stops.append(stop(root.use, map(Expression.of, root.refs)))
    return " → ".join(text for (_, text), _ in groupby(stops))


def describe(expr: Expression) -> str:
    """Return an expression as text for people to read."""
    text = expr.render(lambda ref: ref.column.name, lambda e: f"{describe(e.arguments[0])}[]")
    return " ".join((text[1:-1] if len(expr.parts) > 1 else text).split())
