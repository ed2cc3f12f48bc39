"""Asks SQLite itself whether a query is acceptable, and which tables and columns it reads.

The answers come from SQLite's authorizer and bytecode, so they do not depend on the SQL parser.
"""

import re
import sqlite3
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass

from ftsync.errors import QueryError
from ftsync.plan.schema import Column, Schema, collation_of
from ftsync.plan.volatile import refuse_volatile
from ftsync_producers.shared.config.settings import suggestion
from ftsync_producers.shared.sqlite.source import SourceConnection, unparsed_schema
from ftsync_producers.shared.sqlite.sqltext import affinity_of, fold_name, split_statements, tokens

MAX_QUERY_CHARACTERS = 100_000
ROW_FUNCTIONS = ("json_each", "json_tree", "jsonb_each", "jsonb_tree")

_ORDER_SENSITIVE_OPCODES = {"AggStep", "DecrJumpZero"}
_UNSEEN = "a virtual or internal table whose changes cannot be seen. Use ordinary tables."
_NOT_A_SELECT = "the query must be one read-only SELECT"


@dataclass(frozen=True)
class Statement:
    sql: str
    """The user's own text, without the comments around it and its closing semicolon."""
    columns: tuple[str, ...]
    reads: dict[str, set[str]]
    """The columns read, by table. SQLite leaves out the columns of USING and NATURAL joins."""
    views: frozenset[str]
    reads_rowid: bool
    """The query names an implicit rowid, which VACUUM can renumber."""

    @property
    def relation(self) -> str:
        return f"(\n{self.sql}\n)"


def inspect(schema: Schema, query: str) -> Statement:
    """Check a query, and describe what it reads.

    Raises QueryError unless the query is one valid, read-only SELECT whose rows can change only
    through a write to an ordinary table.
    """
    if len(query) > MAX_QUERY_CHARACTERS:
        raise QueryError(f"the query is longer than {MAX_QUERY_CHARACTERS:,} characters.")
    statements = list(split_statements(query))
    if len(statements) != 1:
        raise QueryError(f"{_NOT_A_SELECT}, but it contains {len(statements)} statements.")
    sql = statements[0]
    if (verb := next(tokens(sql))[0].upper()) not in ("SELECT", "WITH"):
        raise QueryError(f"{_NOT_A_SELECT}, but it begins with {verb}.")
    try:
        program = schema.db.execute(f"EXPLAIN {sql}").fetchall()
        if any(opcode == "Transaction" and writes for _, opcode, _, writes, *_ in program):
            raise QueryError(f"{_NOT_A_SELECT}, but it writes to the database.")
        reads, functions, views = _authorize(schema, sql)
        description = schema.db.execute(f"SELECT * FROM (\n{sql}\n) LIMIT 0").description
    except sqlite3.ProgrammingError:
        raise QueryError("the query has a parameter, such as ?. Write the value instead.") from None
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode != sqlite3.SQLITE_ERROR:
            raise
        raise QueryError(_explain_error(schema, str(error))) from None
    _refuse_virtual_tables(schema, program)
    tables = [schema.table(name) for name in reads]
    reads_rowid = any(reads[table.name] - table.columns.keys() for table in tables)
    _add_opened_tables(schema, program, reads)
    refuse_volatile(schema, sql, views, functions, reads)
    columns = tuple(column[0] for column in description)
    for name in columns:
        repeat = re.fullmatch(r"(.*):\d+", name)
        if repeat and fold_name(repeat[1]) in map(fold_name, columns):
            raise QueryError(f'the query has two columns named "{repeat[1]}". Rename one with AS.')
    return Statement(sql, columns, reads, frozenset(views), reads_rowid)


def output_column(schema: Schema, statement: Statement, name: str) -> Column:
    """Return the affinity and collation with which SQLite compares one of the query's columns."""
    db = schema.db
    db.execute(f"CREATE TEMP TABLE _ftsync_probe AS SELECT * FROM {statement.relation} LIMIT 0")
    try:
        types = {row[1]: row[2] for row in db.execute("PRAGMA temp.table_info(_ftsync_probe)")}
    finally:
        db.execute("DROP TABLE temp._ftsync_probe")
    return Column(name, affinity_of(types[name]), collation_of(db, name, statement.relation))


def _authorize(schema: Schema, sql: str) -> tuple[dict[str, set[str]], set[str], set[str]]:
    """Return the columns by table, the functions and the views that the authorizer reports."""
    reads: dict[str, set[str]] = defaultdict(set)
    functions, views, others = set(), set(), set()

    def note(action: int, arg1: str | None, arg2: str | None, _: object, within: str | None) -> int:
        if within and fold_name(within) in schema.views:
            views.add(fold_name(within))
        if action == sqlite3.SQLITE_FUNCTION and arg2:
            functions.add(arg2.lower())
        elif action == sqlite3.SQLITE_READ and arg1:
            name = fold_name(arg1)
            if name in schema.table_sql:
                reads[name].update([fold_name(arg2)] if arg2 else [])
            elif name in schema.views:
                views.add(name)
            elif name not in ROW_FUNCTIONS and (arg2 or name in schema.spelling):
                others.add(arg1)
        return sqlite3.SQLITE_OK

    schema.db.set_authorizer(note)
    try:
        schema.db.execute(f"EXPLAIN {sql}").fetchall()
    finally:
        schema.db.set_authorizer(None)
    if others:
        raise QueryError(f"the query reads {min(others)}, {_UNSEEN}")
    for name, read in reads.items():
        reads[name] = {c.name for n in read if (c := schema.table(name).column(n))}
    return reads, functions, views


def _refuse_virtual_tables(schema: Schema, program: list[tuple[object, ...]]) -> None:
    """Raise QueryError if the bytecode opens a virtual table other than ROW_FUNCTIONS.

    The authorizer does not report a virtual table that is joined only by USING or NATURAL.
    """
    opened = {row[5] for row in program if row[1] == "VOpen"}
    for function in ROW_FUNCTIONS if opened else ():
        with suppress(sqlite3.OperationalError):  # an old SQLite may lack the function
            opened -= {row[5] for row in schema.db.execute(f"EXPLAIN SELECT * FROM {function}(0)")}
    if opened:
        raise QueryError(f"the query reads {_UNSEEN}")


def _add_opened_tables(
    schema: Schema, program: list[tuple[object, ...]], reads: dict[str, set[str]]
) -> None:
    """Add to `reads` the tables that the bytecode opens, and the columns that order its scans."""
    ordered = any(row[1] in _ORDER_SENSITIVE_OPCODES for row in program)
    for _, opcode, _, page, database, *_ in program:
        if opcode in ("OpenRead", "ReopenIdx") and database == 0 and page in schema.by_root_page:
            name, btree = schema.by_root_page[page]
            if name in schema.table_sql:
                read, table = reads[name], schema.table(name)
                if ordered:
                    # With no ORDER BY, the results of group_concat and LIMIT depend on the order of
                    # the b-tree that is scanned, and so on that b-tree's columns.
                    read.update(filter(None, schema.index_columns(btree)))
                    read.update([table.rowid.name] if table.rowid else table.primary_key)


def _explain_error(schema: Schema, message: str) -> str:
    missing = re.fullmatch(r"no such (column|table): (.+)", message, re.DOTALL)
    if not missing:
        return f"SQLite refuses the query: {message}."
    name = missing[2].rpartition(".")[2]
    is_listed = missing[1] == "table" and fold_name(name) in schema.spelling
    if (
        is_listed
        and isinstance(schema.db, SourceConnection)
        and (why := unparsed_schema(schema.db))
    ):
        return f"the query reads {missing[2]}, but {why}. Run ftsync on a newer SQLite."
    choices = [schema.spelling[table] for table in (*schema.table_sql, *schema.views)]
    if missing[1] == "column":
        choices = [column for table in schema.table_sql for column in schema.column_names(table)]
    return f"the query reads {missing[2]}, which does not exist.{suggestion(name, choices)}"
