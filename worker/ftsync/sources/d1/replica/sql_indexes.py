"""Reading the terms of a table's SQL indexes, expressions and WHERE clauses included."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from ftsync.plan.schema import Schema, Table
from ftsync_producers.shared.sqlite.sqltext import fold_name, quote, tokens, unquote


@dataclass(frozen=True)
class Expression:
    sql: str
    columns: frozenset[str]
    """Those that it mentions."""
    descending: bool = False
    is_column: bool = False


@dataclass(frozen=True)
class SqlIndex:
    name: str
    expressions: tuple[Expression, ...]
    where: Expression
    unique: bool
    is_primary_key: bool

    @property
    def columns(self) -> frozenset[str]:
        return self.where.columns.union(*(expression.columns for expression in self.expressions))


def sql_indexes(schema: Schema, table: Table) -> Iterator[SqlIndex]:
    listed = schema.db.execute(
        """SELECT i.name, i."unique", i.origin, m.sql
           FROM pragma_index_list(?) i LEFT JOIN sqlite_master m ON m.name = i.name ORDER BY i.name""",
        (table.name,),
    ).fetchall()
    for name, unique, origin, sql in listed:
        written, where = _clauses(sql) if sql else ([], "")
        parts = schema.db.execute(
            'SELECT name, coll, "desc" FROM pragma_index_xinfo(?) WHERE key ORDER BY seqno', (name,)
        ).fetchall()
        expressions = tuple(
            replace(
                _expression(table, _collated(table, column, collation) if column else written[n]),
                descending=bool(descending),
                is_column=bool(column),
            )
            for n, (column, collation, descending) in enumerate(parts)
        )
        yield SqlIndex(
            name, expressions, _expression(table, where or "1"), bool(unique), origin == "pk"
        )


def _collated(table: Table, column: str, collation: str) -> str:
    """With no COLLATE where none is needed, since one can keep SQLite from using the index."""
    own = table.columns[fold_name(column)].collation
    return quote(column) + ("" if collation.upper() == own else f" COLLATE {quote(collation)}")


def _expression(table: Table, sql: str) -> Expression:
    words = {fold_name(unquote(token[0])) for token in tokens(sql) if token[0][0] != "'"}
    return Expression(sql, frozenset(words & table.columns.keys()))


def _clauses(create_index: str) -> tuple[list[str], str]:
    """The text of each term, less its direction, and that of the condition."""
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
    *expressions, where = (create_index[own[0][0] : own[-1][1]] if own else "" for own in spans)
    return expressions, where
