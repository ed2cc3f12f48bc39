"""The tables and views of a source, as SQLite reports them."""

import sqlite3
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

from ftsync_producers.shared.sqlite.sqltext import (
    affinity_of,
    fold_name,
    quote,
    table_options,
    tokens,
    unquote,
)

ROWID_NAMES = ("rowid", "_rowid_", "oid")
_VIRTUAL, _STORED = 2, 3  # `hidden` in table_xinfo


@dataclass(frozen=True)
class Column:
    name: str
    """The name, case-folded. All names of the rowid share one: its declared alias, or "rowid"."""
    affinity: str
    collation: str = "BINARY"
    not_null: bool = False
    formula: str | None = None
    """The expression of a VIRTUAL generated column, which no row stores."""
    inputs: tuple[str, ...] = ()
    """The columns that a generated column is computed from."""
    declared: str = ""
    """The declared type, in upper case."""


@dataclass(frozen=True)
class ForeignKey:
    parent: str
    pairs: frozenset[tuple[str, str]]
    """(child column, parent column)"""
    on_delete: str
    on_update: str


@dataclass(frozen=True)
class Table:
    name: str
    columns: Mapping[str, Column]
    rowid: Column | None
    primary_key: tuple[str, ...]
    unique: tuple[frozenset[str], ...]
    """Sets of columns that identify a row."""

    def column(self, name: str) -> Column | None:
        return self.columns.get(name) or (self.rowid if name in ROWID_NAMES else None)

    def is_implicit_rowid(self, column: Column) -> bool:
        return column is self.rowid and column.name not in self.columns

    def with_inputs(self, names: set[str]) -> set[str]:
        """Return `names` plus every column that the generated columns among them depend on."""
        inputs = {i for name in names if name in self.columns for i in self.columns[name].inputs}
        return names if inputs <= names else self.with_inputs(names | inputs)


def collation_of(db: sqlite3.Connection, column: str, relation: str) -> str:
    """Return the collation of a column of a table or subquery.

    No pragma reports a column's collation. But a compound SELECT takes the collation of its
    leftmost branch, so comparing 'a' with 'A' and 'a ' through a compound reveals it.
    """
    try:
        nocase, rtrim = db.execute(
            f"SELECT c = 'A', c = 'a ' FROM "
            f"(SELECT {quote(column)} AS c FROM (SELECT * FROM {relation} LIMIT 0) "
            "UNION ALL SELECT 'a' LIMIT 1)"
        ).fetchone()
    except sqlite3.OperationalError as error:
        if "collation" not in str(error) and "function" not in str(error):
            raise
        return "CUSTOM"  # a collation that only the application registers
    return "NOCASE" if nocase else "RTRIM" if rtrim else "BINARY"


class Schema:
    """A source's schema. Each table is read on first use, and names are case-folded."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self.db = db
        rows = db.execute(
            "SELECT type, name, tbl_name, rootpage, sql FROM sqlite_master"
        ).fetchall()
        self.views = {fold_name(name): sql for kind, name, _, _, sql in rows if kind == "view"}
        self.table_sql = {
            fold_name(name): sql
            for kind, name, _, page, sql in rows
            if kind == "table" and page and not name.startswith(("sqlite_", "_ftsync_"))
        }
        self.spelling = {fold_name(row[1]): row[1] for row in rows if row[0] in ("table", "view")}
        self.by_root_page = {row[3]: (fold_name(row[2]), row[1]) for row in rows if row[3]}
        self._tables: dict[str, Table] = {}

    def table(self, name: str) -> Table:
        if name not in self._tables:
            self._tables[name] = self._read_table(name)
        return self._tables[name]

    def column_names(self, name: str) -> list[str]:
        """Return the column names of a table or view as declared, not case-folded."""
        rows = self.db.execute("SELECT name FROM pragma_table_xinfo(?)", (name,))
        return [column for (column,) in rows]

    def index_columns(self, index: str) -> list[str | None]:
        """Return the columns of an SQL index, with None for each expression."""
        rows = self.db.execute("SELECT name FROM pragma_index_info(?) ORDER BY seqno", (index,))
        return [name and fold_name(name) for (name,) in rows]

    @cached_property
    def foreign_keys(self) -> dict[str, list[ForeignKey]]:
        return {name: list(self._read_foreign_keys(name)) for name in self.table_sql}

    def _read_foreign_keys(self, table: str) -> Iterator[ForeignKey]:
        rows = self.db.execute(
            'SELECT id, "table", on_delete, on_update, "from", "to" '
            "FROM pragma_foreign_key_list(?) ORDER BY id, seq",
            (table,),
        ).fetchall()
        for (_, parent, on_delete, on_update), group in groupby(rows, lambda row: row[:4]):
            children, parents = zip(*(row[4:] for row in group), strict=True)
            if fold_name(parent) in self.table_sql:
                if None in parents:
                    parents = self.table(fold_name(parent)).primary_key
                pairs = zip(map(fold_name, children), map(fold_name, parents), strict=False)
                yield ForeignKey(fold_name(parent), frozenset(pairs), on_delete, on_update)

    def _read_table(self, name: str) -> Table:
        rows = self.db.execute(
            'SELECT name, type, "notnull", pk, hidden FROM pragma_table_xinfo(?)', (name,)
        ).fetchall()
        sql = self.table_sql[name]
        options, has_collations = table_options(sql), "collate" in sql.lower()
        names = [fold_name(row[0]) for row in rows]
        columns = {}
        for folded, (_, declared, not_null, _, hidden) in zip(names, rows, strict=True):
            formula = _formula(sql, folded) if hidden in (_VIRTUAL, _STORED) else ""
            mentioned = {fold_name(unquote(token[0])) for token in tokens(formula)}
            columns[folded] = Column(
                folded,
                affinity_of(declared, strict="STRICT" in options),
                collation_of(self.db, folded, quote(name)) if has_collations else "BINARY",
                bool(not_null),
                formula if hidden == _VIRTUAL else None,
                tuple(n for n in names if n in mentioned and n != folded),
                declared.upper(),
            )
        primary_key = tuple(fold_name(r[0]) for r in sorted(rows, key=lambda r: r[3]) if r[3])
        indexes = self.db.execute(
            'SELECT name, origin FROM pragma_index_list(?) WHERE "unique" AND NOT partial', (name,)
        ).fetchall()
        unique = [self._identifying(index, columns) for index, _ in indexes]
        rowid = None
        if "WITHOUT" not in options:
            if len(primary_key) == 1 and all(origin != "pk" for _, origin in indexes):
                rowid = columns[primary_key[0]] = replace(columns[primary_key[0]], not_null=True)
            else:
                free = next((n for n in ROWID_NAMES if n not in columns), "rowid")
                rowid = Column(free, "INTEGER", not_null=True)
            unique.append(frozenset([rowid.name]))
        return Table(name, columns, rowid, primary_key, tuple(filter(None, unique)))

    def _identifying(self, index: str, columns: Mapping[str, Column]) -> frozenset[str]:
        """Return a unique index's columns if they identify a row, or else the empty set.

        They do not if the index has an expression, or may tell apart values that the table's own
        collation treats as equal.
        """
        rows = self.db.execute("SELECT name, coll FROM pragma_index_xinfo(?) WHERE key", (index,))
        parts = [(name and columns[fold_name(name)], coll.upper()) for name, coll in rows]
        if all(column and column.collation in ("BINARY", coll) for column, coll in parts):
            return frozenset(column.name for column, _ in parts)
        return frozenset()


def _formula(create_table: str, column: str) -> str:
    """Return the expression in a generated column's `AS (...)`."""
    depth, current, previous, start = 0, None, "", None
    for token in tokens(create_table):
        text = token[0]
        if depth == 1 and previous in ("(", ","):
            current = fold_name(unquote(text))
        if text == "(":
            if depth == 1 and previous.upper() == "AS" and current == column:
                start = token.end()
            depth += 1
        elif text == ")":
            depth -= 1
            if depth == 1 and start is not None:
                return create_table[start : token.start()]
        previous = text
    return ""
