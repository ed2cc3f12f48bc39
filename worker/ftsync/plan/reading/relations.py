"""Builds the Relation of a table, a `json_each` call, a compound SELECT or a select list."""

from collections.abc import Iterator
from dataclasses import replace

from sqlglot import exp

from ftsync.errors import QueryError
from ftsync.plan.reading import expressions
from ftsync.plan.reading.grouping import Output
from ftsync.plan.reading.lineage import ColumnRef, Expression, JsonElement, Relation, TableUse
from ftsync.plan.reading.obstacles import Cause, Obstacle
from ftsync.plan.reading.scope import Scope
from ftsync.plan.reading.syntax import UntraceableError, excerpt
from ftsync.plan.schema import ROWID_NAMES
from ftsync.plan.statement import ROW_FUNCTIONS
from ftsync_producers.shared.sqlite.sqltext import fold_name

_JSON_COLUMNS = ("key", "value", "type", "atom", "id", "parent", "fullkey", "path")


def of_table(use: TableUse) -> Relation:
    table = use.table
    exprs: dict[str, Expression | None] = {
        name: Expression.of(ColumnRef(use, column))
        for name in (*table.columns, *ROWID_NAMES)
        if (column := table.column(name))
    }
    hidden = {name: expr for name, expr in exprs.items() if name not in table.columns}
    return Relation([(n, exprs[n]) for n in table.columns], frozenset([use]), hidden)


def of_json(call: exp.Func, scope: Scope) -> Relation:
    if call.name.lower() not in ROW_FUNCTIONS or call.find(exp.Query):
        raise UntraceableError(
            f"`{excerpt(call)}` is given a subquery. Join that table and pass its column"
        )
    value = None
    arguments = [expr for node in call.expressions if (expr := scope.resolve(node))]
    is_followed = len(arguments) == len(call.expressions) and not any(t.elements for t in arguments)
    is_each = call.name.lower() == "json_each"
    if is_each and is_followed and not expressions.mixes_aggregates(arguments):
        value = expressions.derived((JsonElement(tuple(arguments)),), arguments, call)
        # A missing row has no JSON document and so no elements, so the value is not optional.
        value = replace(value, affinity="BLOB", optional=False, plain=False)
    columns = [(name, value if name == "value" else None) for name in _JSON_COLUMNS]
    return Relation(columns, hidden=dict.fromkeys(("json", "root", *ROWID_NAMES)))


def of_compound(node: exp.SetOperation, results: list[Relation], choice: int) -> Relation:
    """Return the result of a compound SELECT as its branch number `choice` produces it.

    INTERSECT and EXCEPT are treated like UNION, because in all three a branch's row affects only a
    result that is equal to that row.
    """
    operators = [node]
    while isinstance(operators[-1].this, exp.SetOperation):
        operators.append(operators[-1].this)
    is_distinct = any(operator.args.get("distinct") for operator in operators)
    limit = node.args.get("limit")
    columns: list[tuple[str, Expression | None]] = []
    for position, (name, _) in enumerate(results[0].columns):
        exprs = [result.columns[position][1] for result in results]
        kinds = {_comparison(expr) for expr in exprs}
        alike = len(kinds) == 1 and None not in kinds
        barrier = Obstacle(limit, Cause.LIMIT) if limit else None
        if is_distinct and not alike and not all(t and not t.refs for t in exprs):
            barrier = Obstacle(node, Cause.MIXED)
        if expr := exprs[choice]:
            expr = replace(
                expr,
                barrier=expr.barrier or barrier,
                nullable=any(t is None or t.nullable for t in exprs),
                from_compound=True,
                comparable=alike,
                merged=expr.merged or is_distinct,
            )
        columns.append((name, expr))
    return Relation(columns, results[choice].uses)


def _comparison(expr: Expression | None) -> tuple[str | None, str] | None:
    return (expr.affinity, expr.collation) if expr and expr.comparable else None


def of_select_list(select: exp.Select, scope: Scope) -> Iterator[Output]:
    for selected in select.expressions:
        if isinstance(selected, exp.Star):
            for item in scope.from_items:
                yield from (c for c in item.relation.columns if c[0] not in item.merged)
        elif isinstance(selected, exp.Column) and selected.is_star:
            for item in scope.from_items:
                yield from item.relation.columns if item.name == fold_name(selected.table) else []
        else:
            value = selected.unalias()
            quoted = isinstance(value, exp.Column) and value.this.args.get("quoted")
            if quoted and not scope.knows(value) and value.name.isidentifier():
                raise QueryError(
                    f'the query selects "{value.name}", which is not a column, so SQLite would '
                    "take it for text. Correct the name, or put text in single quotes."
                )
            while isinstance(value, exp.Paren | exp.Collate):
                value = value.this
            name = selected.alias or (value.name if isinstance(value, exp.Column) else "")
            yield fold_name(name), scope.resolve(selected)


def renamed(relation: Relation, names: list[str]) -> Relation:
    """Return the relation with these column names. If `names` is empty, the names stay."""
    names = names or [name for name, _ in relation.columns]
    exprs = [expr for _, expr in relation.columns]
    return replace(relation, columns=list(zip(map(fold_name, names), exprs, strict=True)))


def optional(relation: Relation) -> Relation:
    """Return the relation as seen after an outer join, which may have found no row in it."""

    def after(expr: Expression | None) -> Expression | None:
        return expr and replace(expr, nullable=True, optional=True)

    return Relation(
        [(name, after(expr)) for name, expr in relation.columns],
        relation.uses,
        {name: after(expr) for name, expr in relation.hidden.items()},
    )
