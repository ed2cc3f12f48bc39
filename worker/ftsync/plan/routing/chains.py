"""Choosing, for each occurrence, the chain of links that leads from its rows to entity keys."""

import heapq
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count, islice

from ftsync.plan.reading.lineage import Cell, Lineage, Link, Occurrence, Term
from ftsync.plan.reading.obstacles import Obstacle
from ftsync.plan.reading.syntax import UntraceableError

# Each combination of the branches of the ORs that lead to the key has a tree of its own.
MAX_TREES = 256

Hop = tuple[Link, ...]
"""All the links from one occurrence to another."""
Tree = dict[Occurrence, tuple[Hop, ...]]
"""Chains that join up: where a row on the way has changed too, its own event goes on."""


@dataclass(frozen=True)
class Root:
    """The occurrence whose rows give the key, and the key in terms of its columns."""

    occurrence: Occurrence
    key: tuple[Term, ...]

    @property
    def cells(self) -> list[Cell]:
        return list(dict.fromkeys(cell for term in self.key for cell in term.cells))

    @property
    def is_rowid(self) -> bool:
        rowid = self.occurrence.table.rowid
        columns = [term.cell and not term.united and term.cell.column for term in self.key]
        return rowid is not None and columns == [rowid]


def find_root(lineage: Lineage, key: Sequence[Term | None]) -> Root | None:
    terms = [term for term in key if term]
    cells = [cell for term in terms for cell in term.cells]
    if len(terms) < len(key) or not cells or any(term.elements for term in terms):
        return None
    twins = {cell: {twin.occurrence: twin for twin in lineage.twins(cell)[::-1]} for cell in cells}
    for occurrence in (twin.occurrence for twin in lineage.twins(cells[0])):
        if all(occurrence in twins[cell] for cell in cells):
            moved = []
            for term in terms:
                parts = (twins[p][occurrence] if isinstance(p, Cell) else p for p in term.parts)
                moved.append(replace(term, parts=tuple(parts)))
            return Root(occurrence, tuple(moved))
    return None


def find_trees(lineage: Lineage, root: Root) -> list[Tree]:
    """Whatever makes a row matter satisfies the links of at least one of these."""
    trees = list(islice(_trees(lineage.links, lineage.alternatives, root), MAX_TREES + 1))
    if len(trees) > MAX_TREES:
        raise UntraceableError(f"its ORs combine in more than {MAX_TREES} ways")
    return trees


def obstacle_of(occurrence: Occurrence, lineage: Lineage, tree: Tree) -> Obstacle:
    """The clause that stands between an occurrence, or one that it leads to, and the tree."""
    stranded = [occurrence]
    for known in stranded:
        stranded += {k.end: k for k in lineage.links if k.start is known and k.end not in stranded}
    for gap in lineage.gaps:
        if gap.start in stranded and (gap.others is None or gap.others & tree.keys()):
            return gap.obstacle
    return stranded[-1].untied


def _trees(links: list[Link], alternatives: list[list[list[Link]]], root: Root) -> Iterator[Tree]:
    """An OR is followed only if each of its branches gives a better tree."""

    def weight(tree: Tree) -> tuple[int, int]:
        return -len(tree), sum(_cost(hop) for hops in tree.values() for hop in hops)

    tree = _cheapest(links, root)
    for branches in alternatives:
        if all(weight(_cheapest(links + more, root)) < weight(tree) for more in branches):
            others = [other for other in alternatives if other is not branches]
            for more in branches:
                yield from _trees(links + more, others, root)
            return
    yield tree


def _cheapest(links: list[Link], root: Root) -> Tree:
    arriving: dict[Occurrence, dict[Occurrence, list[Link]]] = defaultdict(dict)
    for link in dict.fromkeys(links):
        arriving[link.end].setdefault(link.start, []).append(link)
    tree: Tree = {}
    tie_breaker = count()
    frontier: list[tuple[int, int, Occurrence, tuple[Hop, ...]]] = [(0, -1, root.occurrence, ())]
    while frontier:
        cost, _, occurrence, hops = heapq.heappop(frontier)
        if occurrence not in tree:
            tree[occurrence] = hops
            for source, found in arriving[occurrence].items():
                if hop := _usable(found, hops):
                    entry = cost + _cost(hop), next(tie_breaker), source, (hop, *hops)
                    heapq.heappush(frontier, entry)
    return tree


def _usable(links: list[Link], onward: tuple[Hop, ...]) -> Hop:
    """Those that one row satisfies together, and that can come before these hops."""
    # A chain that walked a recursion twice would need the very row that has changed.
    walked = {link.through[0].occurrence for hop in onward for link in hop if link.through}
    links = [link for link in links if not (link.through and link.through[0].occurrence in walked)]
    if extremes := [link for link in links if link.target.is_aggregate]:
        return (extremes[0], *(link for link in links if not link.target.barrier))
    return tuple(links)


def _cost(hop: Hop) -> int:
    """Every chain is correct, but one through a column such as `tenant` reaches far too many."""

    def identifies(occurrence: Occurrence, terms: list[Term]) -> bool:
        names = {cell.column.name for term in terms if not term.elements for cell in term.cells}
        return any(key <= names for key in occurrence.table.unique)

    penalty = 0 if any(link.columns for link in hop) else 2  # columns tend to be indexed already
    if identifies(hop[0].end, [link.target for link in hop]):
        return 1 + penalty
    return 2 + penalty if identifies(hop[0].start, [link.source for link in hop]) else 20
