"""Builds the SQL that lists all of a query's keys, page by page."""

from collections.abc import Sequence
from dataclasses import dataclass

from ftsync.plan.routing.chains import Root
from ftsync_producers.shared.sqlite.sqltext import marks, quote


@dataclass(frozen=True)
class KeyList:
    """A table or subquery that contains every key of the query, and perhaps other keys too."""

    relation: str
    order: tuple[str, ...]
    key: tuple[str, ...]
    table: str | None = None
    """The table's name, or None if the relation is the query itself."""

    @classmethod
    def of_root(cls, root: Root) -> "KeyList":
        order = tuple(f"t.{quote(ref.column.name)}" for ref in root.refs)
        if any(ref.column.collation != "BINARY" for ref in root.refs):
            # Break ties by BINARY, or under NOCASE the cursor at 'a' would skip 'A'.
            order += tuple(f"{column} COLLATE BINARY" for column in order)
        table, key = root.use.table.name, tuple(expr.sql("t") for expr in root.key)
        return cls(f"main.{quote(table)}", order, key, table)

    @classmethod
    def of_query(cls, relation: str, key: Sequence[str], mixed: bool) -> "KeyList":
        """List keys from the query itself. `mixed` means that a key's affinity may vary by row."""
        # Such a column would not compare in the order that it sorts. A unary plus removes the
        # affinity, at the cost of ruling out any SQL index.
        columns = tuple(f"t.{quote(name)}" for name in key)
        order = tuple(f"{'+' * mixed}{column} COLLATE BINARY" for column in columns)
        return cls(relation, order, columns)

    def page(self, first: bool) -> str:
        """Return SQL that selects one page: the cursor's columns, then the key's.

        Its parameters are the previous cursor (except on the first page) and the page size.
        """
        order = ", ".join(self.order)
        tests = [f"{column} IS NOT NULL" for column in self.order]
        if not first:
            tests.append(f"({order}) > ({marks(len(self.order))})")
        return (
            f"SELECT DISTINCT {order}, {', '.join(self.key)} FROM {self.relation} AS t "
            f"WHERE {' AND '.join(tests)} ORDER BY {order} LIMIT ?"
        )

    def count(self) -> str:
        return f"SELECT count(*) FROM (SELECT DISTINCT {', '.join(self.order)} FROM {self.relation} AS t)"
