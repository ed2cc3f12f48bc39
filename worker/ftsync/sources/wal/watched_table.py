"""What a shadow is of: some columns of one table. And reading those from one of its pages."""

import sqlite3
from collections.abc import Collection
from dataclasses import dataclass
from itertools import chain
from operator import itemgetter
from typing import Any

import msgspec
from xxhash import xxh3_64_intdigest, xxh3_128_digest

from ftsync.plan.schema import Schema
from ftsync.sources.wal import records
from ftsync.sources.wal.btree import Page, UnreadableError
from ftsync.sources.wal.pages import Pages
from ftsync.storage.damage import error_code
from ftsync_producers.shared.sqlite.database import added_column_default
from ftsync_producers.shared.sqlite.sqltext import fold_name, quote

Rows = tuple[list[int], list[Any]]
"""A hash of each row's key and watched columns, and each row's link values."""

_encode = msgspec.msgpack.Encoder().encode


@dataclass(frozen=True)
class WatchedTable:
    table: str
    links: tuple[str, ...]
    signature: bytes
    root: int
    select: str | None
    """For a table with a rowid: the links and then the other columns, for a range of rowids."""
    positions: tuple[int, ...] = ()
    """For a table without: where those columns lie in a record."""
    defaults: tuple[object, ...] = ()

    @classmethod
    def of(
        cls, schema: Schema, name: str, reads: Collection[str], links: Collection[str]
    ) -> "WatchedTable":
        table, first = schema.table(name), tuple(sorted(links))
        key = [table.rowid.name] if table.rowid else table.primary_key
        # A VIRTUAL column is not stored, and what it is computed from is among `reads`.
        virtual = {column.name for column in table.columns.values() if column.formula}
        columns = (*first, *sorted({*reads, *key} - {*first, *virtual}))
        signature = xxh3_128_digest(_encode((schema.table_sql[name], first, columns)))
        spelled = schema.spelling[name]
        root = next(page for page, owner in schema.by_root_page.items() if owner == (name, spelled))
        if table.rowid:
            listed, rowid = ", ".join(f"t.{quote(c)}" for c in columns), quote(table.rowid.name)
            select = f"SELECT {listed} FROM main.{quote(name)} AS t WHERE t.{rowid} BETWEEN ? AND ?"
            return cls(name, first, signature, root, select)
        stored = schema.db.execute(
            "SELECT x.name FROM pragma_index_list(?) AS i, pragma_index_xinfo(i.name) AS x "
            "WHERE i.origin = 'pk' ORDER BY x.seqno",
            (name,),
        )
        order = [fold_name(column) for (column,) in stored]
        declared = schema.db.execute("SELECT name, dflt_value FROM pragma_table_xinfo(?)", (name,))
        clauses = {fold_name(column): clause for column, clause in declared}
        defaults = tuple(
            added_column_default(table.columns[c].affinity, clauses[c]) for c in columns
        )
        return cls(name, first, signature, root, None, tuple(map(order.index, columns)), defaults)

    def rows(self, source: sqlite3.Connection, pages: Pages, page: Page) -> Rows:
        """Raises UnreadableError."""
        if self.select and page.rowids:
            found = _select(source, self.select, *page.rowids)
        else:
            whole = chain(page.records, map(pages.record, page.spilled))
            found = records.decode(whole, self.positions, self.defaults, pages.encoding)
        links = itemgetter(slice(len(self.links)))
        return list(map(xxh3_64_intdigest, map(_encode, found))), list(map(links, found))


def _select(source: sqlite3.Connection, sql: str, first: int, last: int, count: int) -> list[Any]:
    """SQLite reads rows several times faster than Python, and knows of defaults and encodings."""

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
        raise UnreadableError("SQLite finds other rows than a page has")
    return rows
