"""Reading all of a query's keys, page by page."""

from collections.abc import Sequence
from dataclasses import dataclass

from ftsync.plan.routing.chains import Root
from ftsync_producers.shared.sqlite.sqltext import marks, quote


@dataclass(frozen=True)
class KeyList:
    """A relation that holds every key of the query, and perhaps more, readable page by page."""

    relation: str
    order: tuple[str, ...]
    key: tuple[str, ...]
    table: str | None = None
    """Where the relation is a table."""

    @classmethod
    def of_root(cls, root: Root) -> "KeyList":
        order = tuple(f"t.{quote(ref.column.name)}" for ref in root.refs)
        if any(ref.column.collation != "BINARY" for ref in root.refs):
            order += tuple(f"{column} COLLATE BINARY" for column in order)  # or 'a' hides 'A'
        table, key = root.use.table.name, tuple(expr.sql("t") for expr in root.key)
        return cls(f"main.{quote(table)}", order, key, table)

    @classmethod
    def of_query(cls, relation: str, key: Sequence[str], mixed: bool) -> "KeyList":
        """`mixed` says that a key column may have another affinity in some of its rows."""
        # It would then not compare as it sorts. The unary plus drops it, and rules out any index.
        columns = tuple(f"t.{quote(name)}" for name in key)
        order = tuple(f"{'+' * mixed}{column} COLLATE BINARY" for column in columns)
        return cls(relation, order, columns)

    def page(self, first: bool) -> str:
        """Selects the cursor's columns, then the key's. Binds the previous cursor and a size."""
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
