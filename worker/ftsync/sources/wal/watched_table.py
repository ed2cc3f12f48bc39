"""A watched table is the table and columns that one shadow describes. This module reads its rows by page."""

import sqlite3
from collections.abc import Collection
from dataclasses import dataclass
from itertools import chain
from operator import itemgetter
from typing import Any, Self

import msgspec
from xxhash import xxh3_64_intdigest, xxh3_128_digest

from ftsync.plan.schema import Schema
from ftsync.sources.wal import records
from ftsync.sources.wal.btree import ParsedPage, UnreadableError
from ftsync.sources.wal.pages import Pages
from ftsync.storage.damage import error_code
from ftsync_producers.shared.sqlite.database import added_column_default
from ftsync_producers.shared.sqlite.sqltext import fold_name, quote

Rows = tuple[list[int], list[Any]]
"""Two parallel lists: the hash of each row's key and watched columns, and each row's join values."""

_encode = msgspec.msgpack.Encoder().encode


@dataclass(frozen=True)
class WatchedTable:
    name: str
    join_columns: tuple[str, ...]
    """The columns whose values lead from a changed row to the entities that it affects."""
    signature: bytes
    """Identifies the shadow. It is stored, so a change to how it is computed rebuilds every shadow."""
    root: int
    select: str | None
    """With a rowid: SQL that reads the join columns and then the others, for a range of rowids."""
    fields: records.Wanted = ()
    """Without a rowid: where the same columns are in a record."""

    @classmethod
    def of(cls, schema: Schema, name: str, reads: Collection[str], joins: Collection[str]) -> Self:
        table, join_columns = schema.table(name), tuple(sorted(joins))
        key = [table.rowid.name] if table.rowid else table.primary_key
        # Skip VIRTUAL columns, which are not stored. `reads` includes the columns that they are
        # computed from.
        virtual = {column.name for column in table.columns.values() if column.formula}
        columns = (*join_columns, *sorted({*reads, *key} - {*join_columns, *virtual}))
        signature = xxh3_128_digest(_encode((schema.table_sql[name], join_columns, columns)))
        spelled = schema.spelling[name]
        root = next(page for page, owner in schema.by_root_page.items() if owner == (name, spelled))
        if table.rowid:
            quoted, rowid = ", ".join(f"t.{quote(c)}" for c in columns), quote(table.rowid.name)
            select = f"SELECT {quoted} FROM main.{quote(name)} AS t WHERE t.{rowid} BETWEEN ? AND ?"
            return cls(name, join_columns, signature, root, select)
        stored = schema.db.execute(
            "SELECT x.name FROM pragma_index_list(?) AS i, pragma_index_xinfo(i.name) AS x "
            "WHERE i.origin = 'pk' ORDER BY x.seqno",
            (name,),
        )
        order = [fold_name(column) for (column,) in stored]
        declared = schema.db.execute("SELECT name, dflt_value FROM pragma_table_xinfo(?)", (name,))
        clauses = {fold_name(column): clause for column, clause in declared}
        defaults = [added_column_default(table.columns[c].affinity, clauses[c]) for c in columns]
        fields = tuple(zip(map(order.index, columns), defaults, strict=True))
        return cls(name, join_columns, signature, root, None, fields)

    def rows(self, source: sqlite3.Connection, pages: Pages, page: ParsedPage) -> Rows:
        """Return the hashes and join values of the rows on a page. Raises UnreadableError."""
        if self.select and page.rowids:
            rows = _select(source, self.select, *page.rowids)
        else:
            whole = chain(page.records, map(pages.record, page.spilled))
            rows = records.decode(whole, self.fields, pages.encoding)
        joins = itemgetter(slice(len(self.join_columns)))
        return list(map(xxh3_64_intdigest, map(_encode, rows))), list(map(joins, rows))


def _select(source: sqlite3.Connection, sql: str, first: int, last: int, count: int) -> list[Any]:
    """Read a leaf's rows with SQL, and check that their number equals the page's cell count.

    SQLite reads rows several times faster than Python decodes them, and handles defaults and
    encodings.
    """

    def fetch() -> list[Any]:
        return source.execute(sql, (first, last)).fetchmany(count + 1)

    try:
        try:
            rows = fetch()
        except sqlite3.OperationalError as error:
            if error_code(error) is not None:
                raise
            source.text_factory = records.text  # some text is not UTF-8
            rows = fetch()
    except sqlite3.DatabaseError as error:
        if error_code(error) in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_TOOBIG):
            raise UnreadableError(str(error)) from None
        raise
    finally:
        source.text_factory = str
    if len(rows) != count:
        raise UnreadableError("SQLite's row count differs from a page's cell count")
    return rows
