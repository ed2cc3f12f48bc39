"""Choosing, for each occurrence, the chain of links that leads from its rows to entity keys."""

import hashlib
import heapq
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count

from ftsync.plan.lineage import Cell, Lineage, Link, Occurrence, Term
from ftsync.plan.schema import Column, Table
from ftsync_producers.shared.sqltext import quote, quote_text

Hop = tuple[Link, ...]
"""All the links from one occurrence to another."""


@dataclass(frozen=True)
class Images:
    """A temporary table for the changed rows' link values.

    Its columns have the affinities of the real ones, so SQLite compares them as the query does.
    """

    name: str
    create: str
    stored: tuple[Column, ...]

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.stored)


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


@dataclass(frozen=True)
class Root:
    """The occurrence whose rows give the key, and the key in terms of its columns."""

    occurrence: Occurrence
    key: tuple[Term, ...]

    @property
    def cells(self) -> list[Cell]:
        return list(dict.fromkeys(cell for term in self.key for cell in term.cells))

    def key_sql(self, alias: str) -> list[str]:
        return [
            "".join(p if isinstance(p, str) else f"{alias}.{quote(p.column.name)}" for p in t.parts)
            for t in self.key
        ]


def find_root(lineage: Lineage, key: Sequence[Term | None]) -> Root | None:
    terms = [term for term in key if term]
    cells = [cell for term in terms for cell in term.cells]
    if len(terms) < len(key) or not cells or any(cell.json_path for cell in cells):
        return None
    twins = {cell: {twin.occurrence: twin for twin in lineage.twins(cell)[::-1]} for cell in cells}
    for occurrence in (twin.occurrence for twin in lineage.twins(cells[0])):
        if all(occurrence in twins[cell] for cell in cells):
            moved = [
                Term(
                    tuple(p if isinstance(p, str) else twins[p][occurrence] for p in t.parts),
                    t.confined,
                )
                for t in terms
            ]
            return Root(occurrence, tuple(moved))
    return None


def find_routes(lineage: Lineage, root: Root) -> dict[Occurrence, Route]:
    """The routes form a tree: where a row on the way has changed too, its own event goes on."""
    arriving: dict[Occurrence, dict[Occurrence, list[Link]]] = defaultdict(
        lambda: defaultdict(list)
    )
    for link in dict.fromkeys(lineage.links):
        arriving[link.target.occurrence][link.source.occurrence].append(link)
    routes: dict[Occurrence, Route] = {}
    tie_breaker = count()
    frontier: list[tuple[int, int, Occurrence, tuple[Hop, ...]]] = [(0, -1, root.occurrence, ())]
    while frontier:
        cost, _, occurrence, hops = heapq.heappop(frontier)
        if occurrence not in routes:
            routes[occurrence] = _route(occurrence, hops, root)
            for source, links in arriving[occurrence].items():
                hop = tuple(links)
                heapq.heappush(
                    frontier, (cost + _cost(hop), next(tie_breaker), source, (hop, *hops))
                )
    return routes


def _cost(hop: Hop) -> int:
    """Every chain is correct, but one through a column such as `tenant` reaches far too many."""

    def identifies(cells: list[Cell]) -> bool:
        names = {cell.column.name for cell in cells if not cell.json_path}
        return any(key <= names for key in cells[0].occurrence.table.unique)

    if identifies([link.target for link in hop]):
        return 1
    return 2 if identifies([link.source for link in hop]) else 20


def images_for(columns: Sequence[Column], table: Table | None = None) -> Images:
    stored = [column for column in columns if column.formula is None]
    computed = []
    if table:
        # A row does not store a VIRTUAL column, so the event carries what it is computed from.
        virtual = {column.name for column in columns if column.formula is not None}
        inputs = [table.columns[name] for name in sorted(table.with_inputs(virtual))]
        stored += [column for column in inputs if column.formula is None and column not in stored]
        computed = [column for column in inputs if column.formula is not None]
    definitions = ", ".join(
        f"{quote(c.name)} {c.affinity}"
        + (f" COLLATE {c.collation}" if c.collation in ("NOCASE", "RTRIM") and computed else "")
        + (f" AS ({c.formula}\n)" if c.formula else "")
        for c in stored + computed
    )
    name = f"temp._ftsync_{hashlib.sha256(definitions.encode()).hexdigest()[:16]}"
    create = f"CREATE TABLE IF NOT EXISTS {name} ({definitions})"
    return Images(name, create, tuple(stored))


def _route(start: Occurrence, hops: tuple[Hop, ...], root: Root) -> Route:
    cells = [link.source for link in hops[0]] if hops else root.cells
    images = images_for(list(dict.fromkeys(cell.column for cell in cells)), start.table)
    aliases = {start: "t0"} | {hop[0].target.occurrence: f"t{n}" for n, hop in enumerate(hops, 1)}
    # CROSS JOIN fixes the order: SQLite has no statistics to tell it that the images are few.
    joins = "".join(
        f" CROSS JOIN main.{quote(hop[0].target.occurrence.table.name)} AS t{n}"
        f" ON {' AND '.join(_equality(link, aliases) for link in hop)}"
        for n, hop in enumerate(hops, 1)
    )
    key = ", ".join(f"{part} COLLATE BINARY" for part in root.key_sql(aliases[root.occurrence]))
    sql = f"SELECT DISTINCT {key} FROM {images.name} AS t0{joins}"
    direct = not hops and [t.cell and t.cell.column.name for t in root.key] == list(images.columns)
    return Route(start.table.name, images, sql, direct, " → ".join(_steps(hops, root)), hops)


def _equality(link: Link, aliases: Mapping[Occurrence, str]) -> str:
    def column(cell: Cell) -> str:
        return f"{aliases[cell.occurrence]}.{quote(cell.column.name)}"

    def elements(cell: Cell) -> str:
        return f"json_each({column(cell)}, {quote_text(cell.json_path or '')})"

    one, other = sorted((link.target, link.source), key=lambda cell: cell.json_path is not None)
    collate = f"COLLATE {link.collation}"
    if other.json_path is None:
        return f"{column(one)} = {column(other)} {collate}"
    members = f"{collate} IN (SELECT value FROM {elements(other)})"
    if one.json_path is None:
        return f"{column(one)} {members}"
    return f"EXISTS (SELECT 1 FROM {elements(one)} AS e WHERE e.value {members})"


def _steps(hops: tuple[Hop, ...], root: Root) -> Iterator[str]:
    previous = None
    for cells in [
        *(side for hop in hops for side in ([k.source for k in hop], [k.target for k in hop])),
        root.cells,
    ]:
        names = ", ".join(cell.column.name + ("[]" if cell.json_path else "") for cell in cells)
        if cells != previous:
            yield f"{cells[0].occurrence.table.name}({names})"
        previous = cells
