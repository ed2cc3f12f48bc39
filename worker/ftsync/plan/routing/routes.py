"""A chain of links as the SQL that follows it."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import groupby

from ftsync.plan.reading.lineage import Cell, Element, Link, Occurrence, Term
from ftsync.plan.routing.chains import Hop, Root
from ftsync.plan.routing.images import Images, images_for
from ftsync_producers.shared.sqlite.sqltext import quote

_NUMERIC = ("INTEGER", "REAL", "NUMERIC")


@dataclass(frozen=True)
class Route:
    table: str
    images: Images
    sql: str
    """Selects the keys that the rows in `images` lead to."""
    direct: bool
    """The images' values are the key itself."""
    path: str = field(compare=False)
    hops: tuple[Hop, ...] = field(compare=False)


def make_route(start: Occurrence, hops: tuple[Hop, ...], root: Root) -> Route:
    cells = [cell for link in hops[0] for cell in link.source.cells] if hops else root.cells
    images = images_for(list(dict.fromkeys(cell.column for cell in cells)), start.table)
    # CROSS JOIN fixes the order: SQLite has no statistics to tell it that the images are few.
    joins = "".join(
        f" CROSS JOIN main.{quote(hop[0].end.table.name)} AS t{n + 1}"
        f" ON {' AND '.join(_test(link, f't{n}', f't{n + 1}') for link in hop)}"
        for n, hop in enumerate(hops)
    )
    key = ", ".join(f"{term.sql(f't{len(hops)}')} COLLATE BINARY" for term in root.key)
    sql = f"SELECT DISTINCT {key} FROM {images.name} AS t0{joins}"
    direct = not hops and [t.cell and t.cell.column.name for t in root.key] == list(images.columns)
    return Route(start.table.name, images, sql, direct, _path(hops, root), hops)


def conversion(sought: Term, given: Term) -> str | None:
    """The type that SQLite converts `sought` to for the comparison. It then cannot use an index on it."""
    if given.affinity in _NUMERIC and sought.affinity not in _NUMERIC:
        return "NUMERIC"
    return "TEXT" if given.affinity == "TEXT" and sought.affinity is None else None


def _test(link: Link, start: str, end: str) -> str:
    source, target = link.source.sql(start, "s.value"), link.target.sql(end, "e.value")
    collate = f"COLLATE {link.collation}"
    sources = [f"{_json_each(element, start)} AS s" for element in link.source.elements]
    targets = [f"{_json_each(element, end)} AS e" for element in link.target.elements]
    equality = f"{target} {link.operator} {source} {collate}"
    if link.through:
        return f"{target} {collate} IN ({_walk(source, *link.through, collate)})"
    if sources and not targets and link.operator == "=":
        return f"{target} {collate} IN (SELECT {source} FROM {sources[0]})"
    if sources or targets:
        return f"EXISTS (SELECT 1 FROM {', '.join(sources + targets)} WHERE {equality})"
    if kind := conversion(link.target, link.source):
        # This follows from the equality, and can be indexed.
        cast = f"CAST({target} AS {kind}) {link.operator} CAST({source} AS {kind})"
        return f"{equality} AND {cast} {collate}"
    return equality


def _json_each(element: Element, alias: str) -> str:
    return f"json_each({', '.join(term.sql(alias) for term in element.arguments)})"


def _walk(start: str, entered: Cell, left: Cell, collate: str) -> str:
    """UNION ends the walk where the rows form a cycle."""
    return (
        f"WITH RECURSIVE walk(value) AS (SELECT {start} UNION SELECT r.{quote(left.column.name)} "
        f"FROM walk CROSS JOIN main.{quote(entered.occurrence.table.name)} AS r "
        f"ON r.{quote(entered.column.name)} = walk.value {collate}) SELECT value FROM walk"
    )


def _path(hops: tuple[Hop, ...], root: Root) -> str:
    def stop(occurrence: Occurrence, terms: Iterable[Term]) -> tuple[Occurrence, str]:
        return occurrence, f"{occurrence.table.name}({', '.join(dict.fromkeys(map(shown, terms)))})"

    stops = []
    for hop in hops:
        stops.append(stop(hop[0].start, [link.source for link in hop]))
        for entered, left in filter(None, (link.through for link in hop)):
            names = f"{entered.column.name} → {left.column.name}"
            stops.append((entered.occurrence, f"{entered.occurrence.table.name}({names})*"))
        stops.append(stop(hop[0].end, [link.target for link in hop]))
    stops.append(stop(root.occurrence, map(Term.of, root.cells)))
    return " → ".join(text for (_, text), _ in groupby(stops))


def shown(term: Term) -> str:
    """A term for people to read."""
    text = term.spelled(lambda cell: cell.column.name, lambda e: f"{shown(e.arguments[0])}[]")
    return " ".join((text[1:-1] if len(term.parts) > 1 else text).split())
