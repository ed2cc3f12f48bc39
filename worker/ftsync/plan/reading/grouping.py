"""Finds the barriers that GROUP BY, aggregates, windows and LIMIT put on a SELECT's outputs.

In `SELECT recipe_id, tag_id FROM recipe_tags GROUP BY recipe_id`, a row affects only the result
with its own `recipe_id`, so a change can be traced through that column. The row can affect a result
with another `tag_id`, so that column gets a barrier.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from functools import cache

import sqlglot
from sqlglot import exp

from ftsync.plan.reading.lineage import Expression, Lineage, TableUse
from ftsync.plan.reading.obstacles import Cause, Obstacle
from ftsync.plan.reading.scope import Scope
from ftsync.plan.reading.syntax import UntraceableError, excerpt
from ftsync_producers.shared.sqlite.sqltext import fold_name

Output = tuple[str, Expression | None]


def local_nodes(select: exp.Expr) -> Iterator[exp.Expr]:
    """Yield the nodes of a SELECT. A subquery's top node is included, but not its contents."""
    return select.walk(prune=lambda node: node is not select and isinstance(node, exp.Query))


def is_aggregate_query(select: exp.Select, scope: Scope) -> bool:
    """Return whether the SELECT aggregates, so that it may give a row for no input rows."""
    calls = [node for node in local_nodes(select) if _is_aggregate(node)]
    for call in calls:
        columns = [c for c in call.find_all(exp.Column) if scope.outer and scope.outer.knows(c)]
        if columns and not any(map(scope.item_of, call.find_all(exp.Column))):
            raise UntraceableError(
                f"`{excerpt(call)}` aggregates the outer query's rows. Move it to that query"
            )
    return bool(calls)


def add_barriers(
    select: exp.Select, scope: Scope, outputs: list[Output], lineage: Lineage
) -> list[Output]:
    """Return `outputs`, with a barrier on each one that can vary among rows that are combined."""
    partitions = list(_partitions(select, scope, outputs))
    merges = bool(select.args.get("distinct")) or any(exprs for exprs, _ in partitions)
    # An aggregate over no rows gives NULL even for a NOT NULL column.
    may_be_empty = any(obstacle.cause is Cause.AGGREGATE for _, obstacle in partitions)

    def keep(expr: Expression) -> Expression:
        barriers = (
            obstacle
            for exprs, obstacle in partitions
            if not _is_fixed_by(expr, list(filter(None, exprs)), lineage)
        )
        return replace(
            expr,
            barrier=expr.barrier or next(barriers, None),
            nullable=expr.nullable or may_be_empty,
            optional=expr.optional or may_be_empty,
            merged=expr.merged or merges,
        )

    return [(name, expr and keep(expr)) for name, expr in outputs]


def _partitions(
    select: exp.Select, scope: Scope, outputs: list[Output]
) -> Iterator[tuple[list[Expression | None], Obstacle]]:
    """Yield, for each clause that combines rows, the expressions on which those rows agree."""
    if group := select.args.get("group"):
        exprs = [_grouped(node, scope, outputs) for node in group.expressions]
        yield exprs, Obstacle(group, Cause.GROUP)
    elif is_aggregate_query(select, scope):
        yield [], Obstacle(next(filter(_is_aggregate, local_nodes(select))), Cause.AGGREGATE)
    if limit := select.args.get("limit") or select.args.get("offset"):
        yield [], Obstacle(limit, Cause.LIMIT)
    named = {fold_name(window.name): window for window in select.args.get("windows") or []}
    for node in local_nodes(select):
        if isinstance(node, exp.Window) and node.arg_key != "windows":
            window = named.get(fold_name(node.alias), node)
            exprs = [scope.resolve(part) for part in window.args.get("partition_by") or []]
            yield exprs, Obstacle(node, Cause.WINDOW)


def _grouped(node: exp.Expr, scope: Scope, outputs: list[Output]) -> Expression | None:
    """Resolve one item of a GROUP BY, which may be the position of an output."""
    node = node.unnest() if isinstance(node, exp.Paren) else node
    if isinstance(node, exp.Literal):
        return outputs[int(node.name) - 1][1] if node.is_int else None
    return scope.resolve(node)


def _is_fixed_by(expr: Expression, partition: list[Expression], lineage: Lineage) -> bool:
    """Return whether all rows that agree on `partition` also agree on `expr`."""
    if expr.from_compound:
        return any(expr is member for member in partition)
    members = [member for member in partition if not (member.barrier or member.from_compound)]
    if any(expr.parts == member.parts for member in members):
        return True
    fixed = {ref for member in members if member.ref for ref in lineage.equal_columns(member.ref)}

    def is_identified(use: TableUse) -> bool:
        names = {c.column.name for c in fixed if c.use is use and c.column.not_null}
        return any(key <= names for key in use.table.unique)

    return not expr.elements and all(
        (ref in fixed and (expr.ref or not Expression.of(ref).has_spellings))
        or is_identified(ref.use)
        for ref in expr.refs
    )


def _is_aggregate(node: exp.Expr) -> bool:
    call = node.parent if isinstance(node.parent, exp.Filter) and node.arg_key == "this" else node
    if isinstance(call.parent, exp.Window) and call.arg_key == "this":
        return False
    return isinstance(node, exp.Func) and _identity(node) in _aggregates()


def _identity(call: exp.Expr) -> object:
    return call.name.lower() if isinstance(call, exp.Anonymous) else type(call)


@cache
def _aggregates() -> frozenset[object]:
    """How the parser represents each of the functions that this SQLite treats as aggregates."""
    with closing(sqlite3.connect(":memory:")) as db:
        rows = db.execute("SELECT name, narg FROM pragma_function_list WHERE type != 's'")
        calls = [f"{name}({', '.join('a' * max(count, 0))})" for name, count in rows]
    return frozenset(_identity(sqlglot.parse_one(call, read="sqlite")) for call in calls)
