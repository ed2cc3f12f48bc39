"""The columns that a table, `json_each`, a compound or a select list gives."""

from collections.abc import Iterator
from dataclasses import replace

from sqlglot import exp

from ftsync.errors import QueryError
from ftsync.plan.grouping import Output
from ftsync.plan.lineage import Cell, Occurrence, Relation, Term, UntraceableError
from ftsync.plan.schema import ROWID_NAMES
from ftsync.plan.scope import Scope
from ftsync.plan.statement import ROW_FUNCTIONS
from ftsync_producers.shared.sqltext import fold_name

_JSON_COLUMNS = ("key", "value", "type", "atom", "id", "parent", "fullkey", "path")


def of_table(occurrence: Occurrence) -> Relation:
    table = occurrence.table
    terms = {
        name: Term((Cell(occurrence, column),), nullable=not column.not_null)
        for name in (*table.columns, *ROWID_NAMES)
        if (column := table.column(name))
    }
    hidden: dict[str, Term | None] = {n: t for n, t in terms.items() if n not in table.columns}
    return Relation([(n, terms[n]) for n in table.columns], frozenset([occurrence]), hidden)


def of_json(call: exp.Func, scope: Scope) -> Relation:
    if call.name.lower() not in ROW_FUNCTIONS or call.find(exp.Query):
        raise UntraceableError("it uses a table-valued function on something other than a column")
    value = None
    document, *path = call.expressions
    term = scope.term(document)
    cell = term.cell if term else None
    simple = call.name.lower() == "json_each" and all(isinstance(p, exp.Literal) for p in path)
    if term and cell and simple and not cell.json_path:
        element = replace(cell, json_path=path[0].name if path else "$")
        value = replace(term, parts=(element,), nullable=True)
    columns = [(name, value if name == "value" else None) for name in _JSON_COLUMNS]
    return Relation(columns, hidden=dict.fromkeys(("json", "root", *ROWID_NAMES)))


def of_compound(results: list[Relation], choice: int, plain: bool, distinct: bool) -> Relation:
    """As the chosen branch gives it. `plain` means that it is all UNIONs, with no LIMIT."""
    columns: list[tuple[str, Term | None]] = []
    for position, (name, _) in enumerate(results[0].columns):
        terms = [result.columns[position][1] for result in results]
        kinds = {_comparison(term) for term in terms}
        alike = len(kinds) == 1 and None not in kinds
        merges = distinct and not alike and not all(t and not t.cells for t in terms)
        if term := terms[choice]:
            term = Term(term.parts, term.confined and plain and not merges, True, True, alike)
            term = replace(term, nullable=any(t is None or t.nullable for t in terms))
        columns.append((name, term))
    return Relation(columns, results[choice].occurrences)


def _comparison(term: Term | None) -> tuple[str, str] | None:
    if term and term.cell and term.comparable:
        return term.cell.column.affinity, term.cell.column.collation
    return None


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
    terms = [term for _, term in relation.columns]
    return replace(relation, columns=list(zip(map(fold_name, names), terms, strict=True)))


def nullable(relation: Relation) -> Relation:
    return Relation(
        [(name, term and replace(term, nullable=True)) for name, term in relation.columns],
        relation.occurrences,
        {name: term and replace(term, nullable=True) for name, term in relation.hidden.items()},
    )
