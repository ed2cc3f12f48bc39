"""Which of a SELECT's outputs meet a barrier in its GROUP BY, windows or LIMIT."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from functools import cache

import sqlglot
from sqlglot import exp

from ftsync.plan.reading.lineage import Lineage, Occurrence, Term
from ftsync.plan.reading.obstacles import Cause, Obstacle
from ftsync.plan.reading.scope import Scope
from ftsync.plan.reading.syntax import UntraceableError, excerpt
from ftsync_producers.shared.sqlite.sqltext import fold_name

Output = tuple[str, Term | None]


def own_nodes(select: exp.Expr) -> Iterator[exp.Expr]:
    """The nodes of a SELECT, down to and including the top of each query inside it."""
    return select.walk(prune=lambda node: node is not select and isinstance(node, exp.Query))


def mixes_rows(select: exp.Select, scope: Scope) -> bool:
    """Whether the SELECT aggregates, so that a result row does not need a matching input row."""
    calls = [node for node in own_nodes(select) if _is_aggregate(node)]
    for call in calls:
        columns = [c for c in call.find_all(exp.Column) if scope.outer and scope.outer.knows(c)]
        if columns and not any(map(scope.source_of, call.find_all(exp.Column))):
            raise UntraceableError(
                f"`{excerpt(call)}` belongs to the query around its subquery. Move it there"
            )
    return bool(calls)


def confine(
    select: exp.Select, scope: Scope, outputs: list[Output], lineage: Lineage
) -> list[Output]:
    partitions = list(_partitions(select, scope, outputs))
    merges = bool(select.args.get("distinct")) or any(terms for terms, _ in partitions)
    # An aggregate over no rows gives NULL even for a NOT NULL column.
    may_be_empty = any(obstacle.cause is Cause.AGGREGATE for _, obstacle in partitions)

    def keep(term: Term) -> Term:
        barriers = (
            obstacle
            for terms, obstacle in partitions
            if not _is_fixed_by(term, list(filter(None, terms)), lineage)
        )
        return replace(
            term,
            barrier=term.barrier or next(barriers, None),
            nullable=term.nullable or may_be_empty,
            optional=term.optional or may_be_empty,
            merged=term.merged or merges,
        )

    return [(name, term and keep(term)) for name, term in outputs]


def _partitions(
    select: exp.Select, scope: Scope, outputs: list[Output]
) -> Iterator[tuple[list[Term | None], Obstacle]]:
    """For each clause that mixes rows, the terms on which those rows agree."""
    if group := select.args.get("group"):
        terms = [_grouped(node, scope, outputs) for node in group.expressions]
        yield terms, Obstacle(group, Cause.GROUP)
    elif mixes_rows(select, scope):
        yield [], Obstacle(next(filter(_is_aggregate, own_nodes(select))), Cause.AGGREGATE)
    if limit := select.args.get("limit") or select.args.get("offset"):
        yield [], Obstacle(limit, Cause.LIMIT)
    named = {fold_name(window.name): window for window in select.args.get("windows") or []}
    for node in own_nodes(select):
        if isinstance(node, exp.Window) and node.arg_key != "windows":
            window = named.get(fold_name(node.alias), node)
            terms = [scope.term(part) for part in window.args.get("partition_by") or []]
            yield terms, Obstacle(node, Cause.WINDOW)


def _grouped(node: exp.Expr, scope: Scope, outputs: list[Output]) -> Term | None:
    node = node.unnest() if isinstance(node, exp.Paren) else node
    if isinstance(node, exp.Literal):
        return outputs[int(node.name) - 1][1] if node.is_int else None
    return scope.term(node)


def _is_fixed_by(term: Term, partition: list[Term], lineage: Lineage) -> bool:
    """Whether all rows that agree on `partition` also agree on `term`."""
    if term.united:
        return any(term is member for member in partition)
    members = [member for member in partition if not (member.barrier or member.united)]
    if any(term.parts == member.parts for member in members):
        return True
    fixed = {twin for member in members if member.cell for twin in lineage.twins(member.cell)}

    def is_identified(occurrence: Occurrence) -> bool:
        names = {c.column.name for c in fixed if c.occurrence is occurrence and c.column.not_null}
        return any(key <= names for key in occurrence.table.unique)

    return not term.elements and all(
        (cell in fixed and (term.cell or not Term.of(cell).has_spellings))
        or is_identified(cell.occurrence)
        for cell in term.cells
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
