"""Traces a recursive CTE that walks a parent column.

    WITH RECURSIVE up(id) AS (
        SELECT category_id FROM recipes
        UNION SELECT c.parent_id FROM categories c JOIN up ON c.id = up.id
    )

Each step finds a category by `id`, and passes that category's `parent_id` to the next step. The
walk becomes edges that pass through any number of rows of categories.

A row of the CTE comes either from the initial SELECT alone, or from the initial SELECT, some
earlier steps and a last step. The step is therefore read twice: once to stand for all the earlier
steps, and once for the last.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain

from sqlglot import exp

from ftsync.plan.reading.lineage import ColumnRef, Edge, Expression, Lineage, Relation, TableUse
from ftsync.plan.reading.obstacles import Obstacle
from ftsync.plan.schema import Table
from ftsync_producers.shared.sqlite.sqltext import fold_name


@dataclass(frozen=True)
class Walk:
    """A step finds a row by the column `found_by`, and passes on that row's `leads_to`."""

    found_by: ColumnRef
    leads_to: ColumnRef
    collation: str


@dataclass(frozen=True)
class Step:
    result: Relation
    walks: dict[int, Walk]
    """The walks, by the position of the CTE column that carries each one to the next step."""


def walking_union(cte: exp.CTE) -> exp.Union | None:
    """Return the CTE's query if it is a UNION of one initial SELECT and one recursive step."""
    name, union = fold_name(cte.alias), cte.this

    def mentions(node: exp.Expr) -> int:
        return sum(fold_name(t.name) == name and not t.db for t in node.find_all(exp.Table))

    if not isinstance(union, exp.Union) or union.args.get("with_"):
        return None
    is_pair = isinstance(union.this, exp.Select) and isinstance(union.expression, exp.Select)
    return union if is_pair and mentions(union) == mentions(union.expression) == 1 else None


def read_step(
    lineage: Lineage, first: Relation, obstacle: Obstacle, read: Callable[[Relation], Relation]
) -> Step:
    """Read the recursive step once, and find the walks in it.

    `first` is the result of the initial SELECT. `read` reads the step, given the relation that the
    CTE's own name stands for inside the step.
    """
    previous = TableUse(Table("", {}, None, (), ()), obstacle)
    carried = [
        Expression.of(ColumnRef(previous, replace(expr.ref.column, name=str(n), not_null=False)))
        if expr and expr.ref and expr.comparable
        else None
        for n, (_, expr) in enumerate(first.columns)
    ]
    columns = [(name, expr) for (name, _), expr in zip(first.columns, carried, strict=True)]
    result = read(Relation(columns, frozenset([previous])))
    outputs, walks = [], dict[int, Walk]()
    for n, (name, expr) in enumerate(result.columns):
        incoming, start = carried[n], first.columns[n][1]
        if incoming and expr and expr.ref == incoming.ref and not (expr.barrier or expr.optional):
            expr = start  # the step passes this column on unchanged
        elif expr and previous in expr.uses:
            expr = None
        elif incoming and expr and (walk := _walk(lineage, incoming, expr)):
            walks[n] = walk
        outputs.append((name, expr))
    for edges in chain([lineage.edges], *lineage.alternatives):
        edges[:] = [edge for edge in edges if previous not in (edge.start, edge.end)]
    # Only one table is walked, so that no chain passes through the recursion twice.
    walked = [walk.leads_to.use for walk in walks.values()]
    walks = {n: walk for n, walk in walks.items() if walk.leads_to.use is walked[0]}
    return Step(Relation(outputs, (result.uses | first.uses) - {previous}), walks)


def edges(first: Relation, earlier: Step, last: Step) -> Iterator[Edge]:
    """Yield edges forwards to the last step's row, and from each step back to the initial row."""
    for n in earlier.walks.keys() & last.walks.keys():
        start, walks = first.columns[n][1], (earlier.walks[n], last.walks[n])
        if not start or start.optional:
            continue
        found_by, leads_to, collation = walks[1].found_by, walks[1].leads_to, walks[1].collation
        for origin in [Expression.of(walks[0].leads_to), *([] if start.barrier else [start])]:
            yield Edge(origin, Expression.of(found_by), collation, through=(found_by, leads_to))
        for walk in walks:
            yield Edge(Expression.of(walk.found_by), start, collation, through=(leads_to, found_by))


def _walk(lineage: Lineage, carried: Expression, output: Expression) -> Walk | None:
    """Return the walk, if the step joins a row to `carried` and outputs a column of that row."""
    leads_to = output.ref
    is_alike = (output.affinity, output.collation) == (carried.affinity, carried.collation)
    if not (leads_to and is_alike) or output.barrier or output.optional or output.from_compound:
        return None
    pairs = {edge.columns: edge.collation for edge in lineage.edges if edge.columns}
    for (origin, found_by), collation in pairs.items():
        is_inner = origin == carried.ref and (found_by, origin) in pairs
        if is_inner and found_by.use is leads_to.use:
            return Walk(found_by, leads_to, collation)
    return None
