"""A recursive CTE that walks a parent column, as links that pass through any number of rows.

One of its rows comes from the first SELECT alone, or from that, some earlier steps and a last step.
The step is therefore read twice: once for every earlier one, and once for the last.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain

from sqlglot import exp

from ftsync.plan.reading.lineage import Cell, Lineage, Link, Occurrence, Relation, Term
from ftsync.plan.reading.obstacles import Obstacle
from ftsync.plan.schema import Table
from ftsync_producers.shared.sqlite.sqltext import fold_name


@dataclass(frozen=True)
class Walk:
    """A step finds a row by `entered`, and gives the next step that row's `left`."""

    entered: Cell
    left: Cell
    collation: str


@dataclass(frozen=True)
class Step:
    result: Relation
    walks: dict[int, Walk]
    """By the position of the CTE's column that carries each."""


def walking_union(cte: exp.CTE) -> exp.Union | None:
    """The CTE's query, if it is one first SELECT and one step."""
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
    """`read` reads the step, given what the CTE's own name stands for in it."""
    previous = Occurrence(Table("", {}, None, (), ()), obstacle)
    carried = [
        Term.of(Cell(previous, replace(term.cell.column, name=str(n), not_null=False)))
        if term and term.cell and term.comparable
        else None
        for n, (_, term) in enumerate(first.columns)
    ]
    columns = [(name, term) for (name, _), term in zip(first.columns, carried, strict=True)]
    result = read(Relation(columns, frozenset([previous])))
    outputs, walks = [], dict[int, Walk]()
    for n, (name, term) in enumerate(result.columns):
        own, start = carried[n], first.columns[n][1]
        if own and term and term.cell == own.cell and not (term.barrier or term.optional):
            term = start  # handed on unchanged
        elif term and previous in term.occurrences:
            term = None
        elif own and term and (walk := _walk(lineage, own, term)):
            walks[n] = walk
        outputs.append((name, term))
    for links in chain([lineage.links], *lineage.alternatives):
        links[:] = [link for link in links if previous not in (link.start, link.end)]
    # Only one table is walked, so that no chain passes through the recursion twice.
    walked = [walk.left.occurrence for walk in walks.values()]
    walks = {n: walk for n, walk in walks.items() if walk.left.occurrence is walked[0]}
    return Step(Relation(outputs, (result.occurrences | first.occurrences) - {previous}), walks)


def links(first: Relation, earlier: Step, last: Step) -> Iterator[Link]:
    """Forwards to the last step's row, and from each step back to the first SELECT's."""
    for n in earlier.walks.keys() & last.walks.keys():
        start, walks = first.columns[n][1], (earlier.walks[n], last.walks[n])
        if not start or start.optional:
            continue
        entered, left, collation = walks[1].entered, walks[1].left, walks[1].collation
        for source in [Term.of(walks[0].left), *([] if start.barrier else [start])]:
            yield Link(source, Term.of(entered), collation, through=(entered, left))
        for walk in walks:
            yield Link(Term.of(walk.entered), start, collation, through=(left, entered))


def _walk(lineage: Lineage, carried: Term, output: Term) -> Walk | None:
    left = output.cell
    is_alike = (output.affinity, output.collation) == (carried.affinity, carried.collation)
    if not (left and is_alike) or output.barrier or output.optional or output.united:
        return None
    pairs = {link.columns: link.collation for link in lineage.links if link.columns}
    for (source, entered), collation in pairs.items():
        is_inner = source == carried.cell and (entered, source) in pairs
        if is_inner and entered.occurrence is left.occurrence:
            return Walk(entered, left, collation)
    return None
