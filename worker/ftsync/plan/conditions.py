"""Drawing links from the equalities that a row must satisfy to matter."""

from collections.abc import Iterator

from sqlglot import exp

from ftsync.plan.lineage import Lineage, Link, Occurrence, Term
from ftsync.plan.scope import Scope

Operand = tuple[Term | None, str]
"""One side of an equality, and its explicit collation, if any."""

_BUILT_IN_COLLATIONS = {"BINARY", "NOCASE", "RTRIM"}


def conjuncts(condition: exp.Expr) -> Iterator[exp.Expr]:
    stack = [condition]
    while stack:
        node = stack.pop()
        if isinstance(node, exp.And):
            stack += [node.expression, node.this]
        elif isinstance(node, exp.Paren):
            stack.append(node.this)
        else:
            yield node


def operands(node: exp.Expr, scope: Scope) -> list[Operand]:
    """The parts of a row value, or the one value."""
    if isinstance(node, exp.Tuple):
        return [operand for part in node.expressions for operand in operands(part, scope)]
    if isinstance(node, exp.Collate):
        return [(scope.term(node.this), node.expression.name.upper())]
    return [(scope.term(node), "")]


def equate(
    lineage: Lineage, left: Operand, right: Operand, filtered: frozenset[Occurrence]
) -> None:
    """Record an equality without which rows of `filtered` have no effect."""
    link(lineage, left, right, filtered)
    link(lineage, right, left, filtered)


def link(lineage: Lineage, start: Operand, end: Operand, filtered: frozenset[Occurrence]) -> None:
    (source, one), (target, other) = start, end
    if not (source and target and source.cell and target.cell):
        return
    if not (source.confined and source.comparable and target.comparable):
        return
    # GROUP BY and DISTINCT merge values by a column's own collation, whichever one the equality
    # uses. So compare by the most generous collation in sight, which finds every row and then some.
    generous = {one, other, source.cell.column.collation, target.cell.column.collation} - {
        "",
        "BINARY",
    }
    if (
        source.cell.occurrence in filtered
        and len(generous) < 2
        and generous <= _BUILT_IN_COLLATIONS
    ):
        lineage.links.append(Link(source.cell, target.cell, min(generous, default="BINARY")))


def null_is_false(membership: exp.In) -> bool:
    """Whether nothing can tell this IN giving NULL from it giving false."""
    node: exp.Expr = membership
    while isinstance(node.parent, exp.And | exp.Or | exp.Paren):
        node = node.parent
    parent = node.parent
    if isinstance(parent, exp.If):
        simple_case = isinstance(parent.parent, exp.Case) and parent.parent.this is not None
        return node.arg_key == "this" and not simple_case
    return isinstance(parent, exp.Where | exp.Having | exp.Join)


def binds_as_parsed(membership: exp.In) -> bool:
    """SQLite reads `a = b IN (...)` as `(a = b) IN (...)`, and the parser does not."""
    node = membership.parent if isinstance(membership.parent, exp.Not) else membership
    return isinstance(node.parent, exp.Connector) or not isinstance(
        node.parent, exp.Binary | exp.Predicate | exp.Neg | exp.BitwiseNot
    )
