"""Chooses, for each table use, the chain of join edges that leads from its rows to entity keys.

The root is the table use whose columns give the key. A shortest-path search from the root,
backwards along the edges, gives a tree:

    recipes      the root, whose chain is empty
    recipe_tags  recipe_tags → recipes
    tags         tags → recipe_tags → recipes

Each arrow is a hop. A table use that the search does not reach cannot be traced.
"""

import heapq
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count, islice

from ftsync.plan.reading.lineage import ColumnRef, Edge, Expression, Lineage, TableUse
from ftsync.plan.reading.obstacles import Obstacle
from ftsync.plan.reading.syntax import UntraceableError

# Each combination of the branches of the ORs that lead to the key has a tree of its own.
MAX_TREES = 256

Hop = tuple[Edge, ...]
"""The edges from one table use to the next, such as one for each column of a composite key."""
Tree = dict[TableUse, tuple[Hop, ...]]
"""The chain of hops from each table use to the root.

Chains that meet continue along the same hops. So if a row in the middle of a chain has changed too,
that row's own event covers the rest of the chain.
"""


@dataclass(frozen=True)
class Root:
    """The table use whose rows give the key, and the key as expressions over its columns."""

    use: TableUse
    key: tuple[Expression, ...]

    @property
    def refs(self) -> list[ColumnRef]:
        return list(dict.fromkeys(ref for expr in self.key for ref in expr.refs))

    @property
    def is_rowid(self) -> bool:
        rowid = self.use.table.rowid
        columns = [expr.ref and not expr.from_compound and expr.ref.column for expr in self.key]
        return rowid is not None and columns == [rowid]


def find_root(lineage: Lineage, key: Sequence[Expression | None]) -> Root | None:
    """Return the root, or None if the key cannot be computed from the columns of one table use.

    A key that names several tables has a root if the joins make its columns equal to those of one.
    """
    exprs = [expr for expr in key if expr]
    refs = [ref for expr in exprs for ref in expr.refs]
    if len(exprs) < len(key) or not refs or any(expr.elements for expr in exprs):
        return None
    # For each column of the key, the first equal column in each table use.
    by_use = {ref: {c.use: c for c in lineage.equal_columns(ref)[::-1]} for ref in refs}
    for use in (equal.use for equal in lineage.equal_columns(refs[0])):
        if all(use in by_use[ref] for ref in refs):
            moved = []
            for expr in exprs:
                parts = (by_use[p][use] if isinstance(p, ColumnRef) else p for p in expr.parts)
                moved.append(replace(expr, parts=tuple(parts)))
            return Root(use, tuple(moved))
    return None


def find_trees(lineage: Lineage, root: Root) -> list[Tree]:
    """Return a tree for each combination of OR branches that is worth following.

    Any row that affects a document satisfies the edges of at least one of the trees.
    """
    trees = list(islice(_trees(lineage.edges, lineage.alternatives, root), MAX_TREES + 1))
    if len(trees) > MAX_TREES:
        raise UntraceableError(f"its ORs combine in more than {MAX_TREES} ways")
    return trees


def obstacle_of(use: TableUse, lineage: Lineage, tree: Tree) -> Obstacle:
    """Return the clause that separates a table use, or any use that it leads to, from the tree."""
    stranded = [use]
    for member in stranded:
        stranded += {
            edge.end: edge
            for edge in lineage.edges
            if edge.start is member and edge.end not in stranded
        }
    for gap in lineage.gaps:
        if gap.start in stranded and (gap.others is None or gap.others & tree.keys()):
            return gap.obstacle
    return stranded[-1].default_obstacle


def _trees(edges: list[Edge], alternatives: list[list[list[Edge]]], root: Root) -> Iterator[Tree]:
    """Yield the trees. An OR is split only if every one of its branches gives a better tree."""

    def weight(tree: Tree) -> tuple[int, int]:
        return -len(tree), sum(_cost(hop) for hops in tree.values() for hop in hops)

    tree = _cheapest(edges, root)
    for branches in alternatives:
        if all(weight(_cheapest(edges + more, root)) < weight(tree) for more in branches):
            others = [other for other in alternatives if other is not branches]
            for more in branches:
                yield from _trees(edges + more, others, root)
            return
    yield tree


def _cheapest(edges: list[Edge], root: Root) -> Tree:
    """Find the cheapest chain from each table use to the root, by Dijkstra's algorithm."""
    arriving: dict[TableUse, dict[TableUse, list[Edge]]] = defaultdict(dict)
    for edge in dict.fromkeys(edges):
        arriving[edge.end].setdefault(edge.start, []).append(edge)
    tree: Tree = {}
    tie_breaker = count()
    frontier: list[tuple[int, int, TableUse, tuple[Hop, ...]]] = [(0, -1, root.use, ())]
    while frontier:
        cost, _, use, hops = heapq.heappop(frontier)
        if use not in tree:
            tree[use] = hops
            for origin, between in arriving[use].items():
                if hop := _usable(between, hops):
                    entry = cost + _cost(hop), next(tie_breaker), origin, (hop, *hops)
                    heapq.heappush(frontier, entry)
    return tree


def _usable(edges: list[Edge], onward: tuple[Hop, ...]) -> Hop:
    """Return the edges that one row satisfies together, and that can precede the `onward` hops."""
    # A chain that walked the same recursion twice would need to read the row that has changed.
    walked = {edge.through[0].use for hop in onward for edge in hop if edge.through}
    edges = [edge for edge in edges if not (edge.through and edge.through[0].use in walked)]
    if extremes := [edge for edge in edges if edge.target.is_aggregate]:
        return (extremes[0], *(edge for edge in edges if not edge.target.barrier))
    return tuple(edges)


def _cost(hop: Hop) -> int:
    """Estimate a hop's fan-out. A hop to or from a unique key is cheap.

    Every chain is correct, but a chain through a column such as `tenant` reaches far too many rows.
    """

    def identifies(use: TableUse, exprs: list[Expression]) -> bool:
        names = {ref.column.name for expr in exprs if not expr.elements for ref in expr.refs}
        return any(key <= names for key in use.table.unique)

    penalty = 0 if any(edge.columns for edge in hop) else 2  # columns tend to be indexed already
    if identifies(hop[0].end, [edge.target for edge in hop]):
        return 1 + penalty
    return 2 + penalty if identifies(hop[0].start, [edge.origin for edge in hop]) else 20
