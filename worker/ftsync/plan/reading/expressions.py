"""Builds an Expression from a parsed node, given the Expressions of the columns in that node.

The SQL is cut from the user's own text. In `lower(t.name) || '!'`, only `t.name` is replaced, by a
reference to its column, so a route can evaluate the same expression on a changed row.
"""

import sqlite3
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import lru_cache

from sqlglot import exp

from ftsync.plan.reading import syntax
from ftsync.plan.reading.lineage import ColumnRef, Expression, JsonElement
from ftsync.plan.reading.obstacles import Cause, Obstacle
from ftsync_producers.shared.sqlite.sqltext import affinity_of, tokens

# Limits the size of an expression, which each CTE can double.
MAX_PARTS = 1000

_INPUTS = (exp.Column, exp.Subquery)
_NEVER_NULL = (exp.DPipe, exp.Cast, exp.Paren, exp.Literal, exp.DataType, exp.DataTypeParam)
_PLAIN = (*_NEVER_NULL, exp.Add, exp.Sub, exp.Mul, exp.Neg, exp.Pos)


def build(node: exp.Expr, resolve: Callable[[exp.Expr], Expression | None]) -> Expression | None:
    """Return the Expression for a node, or None if the node cannot be traced.

    A node can be traced only if its text, evaluated on the table rows alone, gives the value that
    the query sees.
    """
    nodes = list(node.walk(prune=lambda part: isinstance(part, (*_INPUTS, exp.Query))))
    operations = [part for part in nodes if not isinstance(part, _INPUTS)]
    if any(isinstance(part, exp.Query | exp.Values | exp.Collate) for part in operations):
        return None
    input_nodes = [part for part in nodes if isinstance(part, _INPUTS)]
    inputs = [expr for part in input_nodes if (expr := resolve(part))]
    is_plain = all(isinstance(part, _PLAIN) for part in operations)
    if len(inputs) < len(input_nodes) or not (is_plain or _can_be_recomputed(inputs)):
        return None
    replacements = list(zip(input_nodes, inputs, strict=True))
    if mixes_aggregates(inputs) or not (pieces := syntax.substitute(node, replacements)):
        return None
    gives_null = _null_gives_null("".join(p if isinstance(p, str) else "NULL" for p in pieces))
    is_optional = any(expr.optional for expr in inputs)
    if gives_null is None or (is_optional and not gives_null):
        return None
    parts = [part for p in pieces for part in ((p,) if isinstance(p, str) else p.parts)]
    if len(parts) > MAX_PARTS:
        return None
    inner = node
    while isinstance(inner, exp.Cast | exp.Pos | exp.Paren):  # these keep a column's collation
        inner = inner.this
    return replace(
        derived(("(", *parts, ")"), inputs, node),
        affinity=_cast_affinity(str(pieces[-1])) if isinstance(node, exp.Cast) else None,
        collation=inputs[0].collation if isinstance(inner, exp.Column) else "BINARY",
        nullable=any(expr.nullable for expr in inputs)
        or not all(isinstance(part, _NEVER_NULL) for part in operations),
        plain=is_plain and all(expr.plain for expr in inputs),
    )


def derived(
    parts: tuple[str | ColumnRef | JsonElement, ...], inputs: Sequence[Expression], node: exp.Expr
) -> Expression:
    """Return an expression that is computed from `inputs`, and inherits their restrictions."""
    barriers = [expr.barrier for expr in inputs if expr.barrier]
    if any(expr.merged and expr.has_spellings for expr in inputs):
        barriers.append(Obstacle(node, Cause.SPELLING))
    return Expression(
        parts,
        barrier=barriers[0] if barriers else None,
        optional=any(expr.optional for expr in inputs),
        from_compound=any(expr.from_compound for expr in inputs),
        comparable=all(expr.comparable or not expr.refs for expr in inputs),
    )


def mixes_aggregates(inputs: Sequence[Expression]) -> bool:
    """Return whether an aggregate is combined with another input, which may be from another row."""
    return any(expr.is_aggregate for expr in inputs) and sum(bool(t.refs) for t in inputs) > 1


def without_affinity(expr: Expression) -> Expression:
    return replace(expr, parts=("(", "+", *expr.parts, ")"), affinity=None)


def _can_be_recomputed(inputs: Sequence[Expression]) -> bool:
    """Return whether these inputs are safe in an expression that is not plain.

    Such an expression may compare its inputs, or turn a NULL into a value.
    """
    if any(expr.optional for expr in inputs):
        # All the inputs must then be present or missing together.
        rows = {(expr.uses, *expr.elements) for expr in inputs}
        if len(rows) > 1 or any(expr.barrier or not expr.optional for expr in inputs):
            return False
    # A subquery's column has a collation, but the expression that is substituted for it has none.
    has_collation = any(expr.collation != "BINARY" for expr in inputs)
    return all(expr.comparable and (expr.ref or not has_collation) for expr in inputs)


@lru_cache(maxsize=1024)
def _null_gives_null(sql: str) -> bool | None:
    """Return whether `sql`, in which every input has been replaced by NULL, evaluates to NULL.

    Return None if SQLite refuses the SQL because it contains an aggregate, a window or a name that
    was not replaced.
    """
    with closing(sqlite3.connect(":memory:")) as db:
        try:
            return bool(db.execute(f"SELECT 1 WHERE ({sql}) IS NULL").fetchall())
        except sqlite3.Error:
            return None


def _cast_affinity(ending: str) -> str:
    words = " ".join(token[0].upper() for token in tokens(ending))
    return affinity_of(f" {words}".rpartition(" AS ")[2])
