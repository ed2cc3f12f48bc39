"""Reads a table's SQL indexes, including the expressions and WHERE clauses that no pragma gives."""

from collections.abc import Iterator
from dataclasses import dataclass

from ftsync.plan.schema import Schema, Table
from ftsync_producers.shared.sqlite.sqltext import fold_name, quote, tokens, unquote


@dataclass(frozen=True)
class Expression:
    sql: str
    columns: frozenset[str]
    """The columns that the expression mentions."""
    descending: bool
    is_column: bool


@dataclass(frozen=True)
class SqlIndex:
    name: str
    expressions: list[Expression]
    where: Expression
    unique: bool
    is_primary_key: bool

    @property
    def columns(self) -> frozenset[str]:
        return self.where.columns.union(*(x.columns for x in self.expressions))


def sql_indexes(schema: Schema, table: Table) -> Iterator[SqlIndex]:
    indexes = schema.db.execute(
        """SELECT i.name, i."unique", i.origin, m.sql
           FROM pragma_index_list(?) i LEFT JOIN sqlite_master m ON m.name = i.name ORDER BY i.name""",
        (table.name,),
    ).fetchall()
    for name, unique, origin, sql in indexes:
        written, where = _clauses(sql) if sql else ([], "")
        parts = schema.db.execute(
            'SELECT name, coll, "desc" FROM pragma_index_xinfo(?) WHERE key ORDER BY seqno', (name,)
        ).fetchall()
        expressions = []
        for n, (column, collation, descending) in enumerate(parts):
            text = _collated(table, column, collation) if column else written[n]
            expressions.append(_expression(table, text, bool(descending), bool(column)))
        condition = _expression(table, where or "1", descending=False, is_column=False)
        yield SqlIndex(name, expressions, condition, bool(unique), origin == "pk")


def _collated(table: Table, column: str, collation: str) -> str:
    """Return SQL for a column.

    A needless COLLATE is left out, as it can keep an index from being used.
    """
    declared = table.columns[fold_name(column)].collation
    return quote(column) + ("" if collation.upper() == declared else f" COLLATE {quote(collation)}")


def _expression(table: Table, sql: str, descending: bool, is_column: bool) -> Expression:
    words = {fold_name(unquote(token[0])) for token in tokens(sql) if token[0][0] != "'"}
    return Expression(sql, frozenset(words & table.columns.keys()), descending, is_column)


def _clauses(create_index: str) -> tuple[list[str], str]:
    """Return the text of each indexed expression, without ASC or DESC, and of the WHERE condition."""
    spans: list[list[tuple[int, int]]] = []
    depth, stream = 0, tokens(create_index)
    for token in stream:
        depth += (token[0] == "(") - (token[0] == ")")
        if depth == 1 and token[0] in "(,":
            spans.append([])
        elif depth == 0 and spans:
            break
        elif depth > 1 or (depth and token[0].upper() not in ("ASC", "DESC")):
            spans[-1].append(token.span())
    spans.append([token.span() for token in stream][1:])
    *expressions, where = (create_index[s[0][0] : s[-1][1]] if s else "" for s in spans)
    return expressions, where
