"""Turns the equalities in ON and WHERE clauses into join edges.

An equality gives an edge from one side to the other only if rows on the first side are dropped when
they fail it. So `tags t JOIN recipe_tags rt ON rt.tag_id = t.id` gives edges both ways, but with
LEFT JOIN it gives only recipe_tags → tags.
"""

from collections.abc import Iterator
from dataclasses import replace

from sqlglot import exp

from ftsync.plan.reading.expressions import without_affinity
from ftsync.plan.reading.grouping import local_nodes
from ftsync.plan.reading.lineage import Edge, Expression, Gap, Lineage, TableUse
from ftsync.plan.reading.obstacles import Cause, Obstacle
from ftsync.plan.reading.scope import Scope
from ftsync.plan.reading.syntax import UntraceableError, excerpt

Operand = tuple[Expression | None, str]
"""One side of an equality, and its explicit collation, if any."""
Filtered = frozenset[TableUse]
"""The table uses whose rows have no effect unless they satisfy a condition."""

_BUILT_IN_COLLATIONS = {"BINARY", "NOCASE", "RTRIM"}


def conjuncts(condition: exp.Expr) -> Iterator[exp.Expr]:
    return _split(condition, exp.And)


def record(lineage: Lineage, test: exp.Expr, scope: Scope, filtered: Filtered) -> None:
    """Add to `lineage` the edges and gaps of one conjunct of an ON or a WHERE."""
    branches = list(_branches(lineage, test, scope, filtered))
    if len(branches) == 1:
        lineage.edges += branches[0]
    elif branches and all(branches):
        lineage.alternatives.append(branches)
    exprs = (scope.resolve(node) for node in local_nodes(test) if isinstance(node, exp.Column))
    named = frozenset(use for expr in exprs if expr for use in expr.uses)
    cause = Cause.EXPRESSION if isinstance(test, exp.EQ | exp.NullSafeEQ) else Cause.INEQUALITY
    for use in named:
        reason = Cause.OUTER if use not in filtered else Cause.OR if branches[1:] else cause
        lineage.gaps.append(Gap(use, named - {use}, Obstacle(test, reason)))


def record_membership(
    lineage: Lineage, test: exp.In, scope: Scope, filtered: Filtered, non_null: list[Expression]
) -> None:
    """Add to `lineage` the edges of an `IN (SELECT ...)`, which may be in any clause.

    `non_null` lists the expressions that the WHERE guarantees are not NULL.
    """
    if test.args.get("field") or test.args.get("unnest"):
        raise UntraceableError(f"`{excerpt(test)}` names a table. Write IN (SELECT … FROM …)")
    query = test.args.get("query")
    # In a second pair of parentheses, a subquery may be read as one value.
    if not query or isinstance(query.this, exp.Subquery) or not _binds_as_parsed(test):
        return
    result = scope.subquery(query, scope)
    operands = _operands(test.this, scope)
    sought = [(mark_non_null(expr, non_null), collation) for expr, collation in operands]
    pairs = list(zip(sought, [(expr, "") for _, expr in result.columns], strict=False))
    # A NULL on either side makes the result of IN depend on rows that are equal to nothing, which
    # no edge can lead to.
    has_no_nulls = all(expr and not expr.nullable for pair in pairs for expr, _ in pair)
    is_exact = has_no_nulls or _null_is_false(test)
    for value, member in pairs:
        lineage.edges += _edge(lineage, value, member, filtered)
        if is_exact:
            lineage.edges += _edge(lineage, member, value, result.uses)
        elif value[0]:
            clause = test.parent if isinstance(test.parent, exp.Not) else test
            obstacle = Obstacle(clause, Cause.NULL_IN)
            lineage.gaps += [Gap(use, value[0].uses, obstacle) for use in result.uses]


def never_null(where: exp.Expr, scope: Scope) -> list[Expression]:
    """Return the expressions that a WHERE guards with IS NOT NULL."""
    negated = [test.this.unnest() for test in conjuncts(where) if isinstance(test, exp.Not)]
    tests = [t for t in negated if isinstance(t, exp.Is) and isinstance(t.expression, exp.Null)]
    return [expr for test in tests if (expr := scope.resolve(test.this)) and not expr.from_compound]


def mark_non_null(expr: Expression | None, non_null: list[Expression]) -> Expression | None:
    return replace(expr, nullable=False) if expr and expr in non_null else expr


def equate(
    lineage: Lineage, left: Operand, right: Operand, filtered: Filtered, operator: str = "="
) -> list[Edge]:
    """Return the edges of one equality, in each direction that it allows."""
    forwards = _edge(lineage, left, right, filtered, operator)
    return forwards + _edge(lineage, right, left, filtered, operator)


def _split(condition: exp.Expr, connector: type[exp.Connector]) -> Iterator[exp.Expr]:
    stack = [condition]
    while stack:
        node = stack.pop()
        if isinstance(node, connector):
            stack += [node.expression, node.this]
        elif isinstance(node, exp.Paren):
            stack.append(node.this)
        else:
            yield node


def _branches(
    lineage: Lineage, test: exp.Expr, scope: Scope, filtered: Filtered
) -> Iterator[list[Edge]]:
    """Yield the edges of each branch of an OR. `x IN (a, b)` counts as `x = a OR x = b`."""
    for branch in _split(test, exp.Or):
        if isinstance(branch, exp.In) and branch.expressions:
            sought = _operands(branch.this, scope)
            for item in branch.expressions if len(sought) == 1 else []:
                expr, collation = _operands(item, scope)[0]
                # SQLite ignores the affinity of the items of an IN list.
                member = expr and without_affinity(expr), collation
                yield equate(lineage, sought[0], member, filtered)
            if len(sought) > 1:
                yield []
        else:
            parts = conjuncts(branch)
            yield [edge for part in parts for edge in _equality(lineage, part, scope, filtered)]


def _equality(lineage: Lineage, test: exp.Expr, scope: Scope, filtered: Filtered) -> Iterator[Edge]:
    if isinstance(test, exp.EQ | exp.NullSafeEQ):
        operator = "=" if isinstance(test, exp.EQ) else "IS"
        sides = _operands(test.this, scope), _operands(test.expression, scope)
        for left, right in zip(*sides, strict=False):
            yield from equate(lineage, left, right, filtered, operator)


def _operands(node: exp.Expr, scope: Scope) -> list[Operand]:
    """Return the parts of a row value such as `(a, b)`, or else the single value."""
    if isinstance(node, exp.Tuple):
        return [operand for part in node.expressions for operand in _operands(part, scope)]
    if isinstance(node, exp.Collate):
        return [(scope.resolve(node.this), node.expression.name.upper())]
    # The parser may bind these operators more tightly than SQLite does.
    if isinstance(node, exp.Predicate | exp.Not | exp.Escape):
        return [(None, "")]
    return [(scope.resolve(node), "")]


def _edge(
    lineage: Lineage, start: Operand, end: Operand, filtered: Filtered, operator: str = "="
) -> list[Edge]:
    """Return the edge from `start` to `end` in a list, or [] if following it could miss a row."""
    (origin, origin_collation), (target, target_collation) = start, end
    if not (origin and target and origin.is_of_one_row and target.is_of_one_row):
        return []
    if origin.barrier:
        lineage.gaps += [Gap(use, target.uses, origin.barrier) for use in origin.uses]
        return []
    is_cast_to_text = origin.affinity is None and target.affinity == "TEXT"
    if origin.merged and origin.has_spellings and is_cast_to_text:
        return []  # 2 and 2.0 may have been merged, but they differ as text
    if not (origin.nullable and target.nullable):
        operator = "="
    # With IS, a missing row can match, and no edge can lead to a missing row.
    if operator == "IS" and (origin.optional or target.optional):
        return []
    # GROUP BY and DISTINCT merge values by a column's own collation, whichever collation the
    # equality uses. So compare by the loosest collation involved. That may find too many rows, but
    # never too few.
    collations = {origin_collation, target_collation, origin.collation, target.collation} - {
        "",
        "BINARY",
    }
    if len(collations) > 1 or not collations <= _BUILT_IN_COLLATIONS:
        return []
    if not (origin.comparable and target.comparable and origin.uses <= filtered):
        return []
    origin = _with_affinity(origin, target)
    collation = min(collations, default="BINARY")
    return [Edge(origin, _with_affinity(target, origin), collation, operator)]


def _with_affinity(expr: Expression, other: Expression) -> Expression:
    """Replace `+column` with the bare column, which can use an SQL index, if no match is lost."""
    if len(expr.parts) == 4 and expr.parts[1] == "+" and expr.refs and not expr.elements:
        column = replace(Expression.of(expr.refs[0]), barrier=expr.barrier)
        if other.affinity != "TEXT" or column.affinity == "TEXT":
            return column
    return expr


def _null_is_false(membership: exp.In) -> bool:
    """Return whether this IN is placed where a NULL result has the same effect as false."""
    node: exp.Expr = membership
    while isinstance(node.parent, exp.And | exp.Or | exp.Paren):
        node = node.parent
    parent = node.parent
    if isinstance(parent, exp.If):
        simple_case = isinstance(parent.parent, exp.Case) and parent.parent.this is not None
        return node.arg_key == "this" and not simple_case
    return isinstance(parent, exp.Where | exp.Having | exp.Join)


def _binds_as_parsed(membership: exp.In) -> bool:
    """Return whether the parser and SQLite are sure to agree on the left operand of this IN.

    SQLite reads `a = b IN (...)` as `(a = b) IN (...)`, and the parser may not.
    """
    node = membership.parent if isinstance(membership.parent, exp.Not) else membership
    return isinstance(node.parent, exp.Connector) or not isinstance(
        node.parent, exp.Binary | exp.Predicate | exp.Neg | exp.BitwiseNot
    )
