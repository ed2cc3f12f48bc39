"""The columns that a table, `json_each`, a compound or a select list gives."""

from collections.abc import Iterator
from dataclasses import replace

from sqlglot import exp

from ftsync.errors import QueryError
from ftsync.plan.reading import expressions
from ftsync.plan.reading.grouping import Output
from ftsync.plan.reading.lineage import Cell, Element, Occurrence, Relation, Term
from ftsync.plan.reading.obstacles import Cause, Obstacle
from ftsync.plan.reading.scope import Scope
from ftsync.plan.reading.syntax import UntraceableError, excerpt
from ftsync.plan.schema import ROWID_NAMES
from ftsync.plan.statement import ROW_FUNCTIONS
from ftsync_producers.shared.sqlite.sqltext import fold_name

_JSON_COLUMNS = ("key", "value", "type", "atom", "id", "parent", "fullkey", "path")


def of_table(occurrence: Occurrence) -> Relation:
    table = occurrence.table
    terms = {
        name: Term.of(Cell(occurrence, column))
        for name in (*table.columns, *ROWID_NAMES)
        if (column := table.column(name))
    }
    hidden: dict[str, Term | None] = {n: t for n, t in terms.items() if n not in table.columns}
    return Relation([(n, terms[n]) for n in table.columns], frozenset([occurrence]), hidden)


def of_json(call: exp.Func, scope: Scope) -> Relation:
    if call.name.lower() not in ROW_FUNCTIONS or call.find(exp.Query):
        raise UntraceableError(
            f"`{excerpt(call)}` is given a subquery. Join its table, and give the column"
        )
    value = None
    arguments = [term for node in call.expressions if (term := scope.term(node))]
    is_followed = len(arguments) == len(call.expressions) and not any(t.elements for t in arguments)
    is_each = call.name.lower() == "json_each"
    if is_each and is_followed and not expressions.mixes_aggregates(arguments):
        value = expressions.derived((Element(tuple(arguments)),), arguments, call)
        # With no row there is no document, and so no element.
        value = replace(value, affinity="BLOB", optional=False, plain=False)
    columns = [(name, value if name == "value" else None) for name in _JSON_COLUMNS]
    return Relation(columns, hidden=dict.fromkeys(("json", "root", *ROWID_NAMES)))


def of_compound(node: exp.SetOperation, results: list[Relation], choice: int) -> Relation:
    """As the chosen branch gives it.

    INTERSECT and EXCEPT are like UNION in this: a branch's row affects only a result equal to it.
    """
    operators = [node]
    while isinstance(operators[-1].this, exp.SetOperation):
        operators.append(operators[-1].this)
    is_distinct = any(operator.args.get("distinct") for operator in operators)
    limit = node.args.get("limit")
    columns: list[tuple[str, Term | None]] = []
    for position, (name, _) in enumerate(results[0].columns):
        terms = [result.columns[position][1] for result in results]
        kinds = {_comparison(term) for term in terms}
        alike = len(kinds) == 1 and None not in kinds
        barrier = Obstacle(limit, Cause.LIMIT) if limit else None
        if is_distinct and not alike and not all(t and not t.cells for t in terms):
            barrier = Obstacle(node, Cause.MIXED)
        if term := terms[choice]:
            term = replace(
                term,
                barrier=term.barrier or barrier,
                nullable=any(t is None or t.nullable for t in terms),
                united=True,
                comparable=alike,
                merged=term.merged or is_distinct,
            )
        columns.append((name, term))
    return Relation(columns, results[choice].occurrences)


def _comparison(term: Term | None) -> tuple[str | None, str] | None:
    return (term.affinity, term.collation) if term and term.comparable else None


def of_select_list(select: exp.Select, scope: Scope) -> Iterator[Output]:
    for item in select.expressions:
        if isinstance(item, exp.Star):
            for source in scope.sources:
                yield from (c for c in source.relation.columns if c[0] not in source.merged)
        elif isinstance(item, exp.Column) and item.is_star:
            for source in scope.sources:
                yield from source.relation.columns if source.name == fold_name(item.table) else []
        else:
            value = item.unalias()
            quoted = isinstance(value, exp.Column) and value.this.args.get("quoted")
            if quoted and not scope.knows(value) and value.name.isidentifier():
                raise QueryError(
                    f'the query selects "{value.name}", which is not a column, so SQLite would '
                    "take it for text. Correct the name, or put text in single quotes."
                )
            while isinstance(value, exp.Paren | exp.Collate):
                value = value.this
            name = item.alias or (value.name if isinstance(value, exp.Column) else "")
            yield fold_name(name), scope.term(item)


def renamed(relation: Relation, names: list[str]) -> Relation:
    """With no `names`, it keeps its own."""
    names = names or [name for name, _ in relation.columns]
    terms = [term for _, term in relation.columns]
    return replace(relation, columns=list(zip(map(fold_name, names), terms, strict=True)))


def optional(relation: Relation) -> Relation:
    """As it is seen after an outer join, which may have found no row of it."""

    def after(term: Term | None) -> Term | None:
        return term and replace(term, nullable=True, optional=True)

    return Relation(
        [(name, after(term)) for name, term in relation.columns],
        relation.occurrences,
        {name: after(term) for name, term in relation.hidden.items()},
    )
