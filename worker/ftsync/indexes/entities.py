"""The table that gives each entity of a generation a number, and stores its key and attributes.

The attributes are the unindexed and list columns, which filters, facets and `order_by` read. Key
columns are named k0, k1 and so on, and attributes a0, a1 and so on.
"""

import sqlite3
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ftsync.indexes.definition import Definition, Ordering
from ftsync.plan.key_filter import key_filter
from ftsync_producers.shared.sqlite.sqltext import marks, quote
from ftsync_producers.shared.values import Key, Value

# If integer keys are used as entity numbers, any other key gets a number from this range, where an
# integer key is unlikely to be.
_SPARE_IDS = range(-(2**62), -(2**62) + 2**40)
# A searcher that has missed more changes than this loads its facets' columns again.
CHANGES_KEPT = 5000
_JSON_ARRAY = "(SELECT value FROM json_each(?))"


class Entity(NamedTuple):
    id: int
    attributes: tuple[Value, ...]


class Entities:
    def __init__(
        self, db: sqlite3.Connection, prefix: str, definition: Definition, key_is_rowid: bool
    ) -> None:
        self._db = db
        self._definition = definition
        self._view = quote(f"{definition.name}_keys")
        self.table = f"{prefix}_entities"
        self._integer_index = f"{prefix}_by_integer"
        self.changes = f"{prefix}_entity_changes" if definition.vocabulary else None
        """The log of entities that were added or whose attributes changed, for searchers' caches."""
        self.key_columns = [f"k{n}" for n in range(len(definition.key))]
        self.attribute_columns = [f"a{n}" for n in range(len(definition.stored))]
        names = [*(column.name for column in definition.key), *definition.stored]
        self.columns = dict(zip(names, self.key_columns + self.attribute_columns, strict=True))
        may_be_integer = len(definition.key) == 1 and definition.key[0].affinity != "TEXT"
        self.keyed_by_rowid = key_is_rowid and may_be_integer

    def create(self) -> None:
        # The columns have no types, so that SQLite converts no value. Keys have the query's
        # collations, so that they are equal here exactly when they are equal there.
        keys = [
            f"{column} COLLATE {key.collation}"
            for column, key in zip(self.key_columns, self._definition.key, strict=True)
        ]
        self._db.execute(
            f"CREATE TABLE {self.table} (id INTEGER PRIMARY KEY, "
            f"{', '.join(keys + self.attribute_columns)}, UNIQUE ({', '.join(self.key_columns)}))"
        )

        if self.changes:
            # The random token tells this log's rows from rows with the same numbers in another file
            # or generation.
            self._db.execute(
                f"CREATE TABLE {self.changes} "
                "(number INTEGER PRIMARY KEY, id INTEGER NOT NULL, token INTEGER DEFAULT (random()))"
            )

    def last_change(self) -> tuple[int, int]:
        sql = f"SELECT number, token FROM {self.changes} ORDER BY number DESC LIMIT 1"
        return self._db.execute(sql).fetchone() or (0, 0)

    def remembers(self, change: tuple[int, int]) -> bool:
        """Return whether this change, and so every later one, is still in the log."""
        sql = f"SELECT 1 FROM {self.changes} WHERE number = ? AND token = ?"
        return self._db.execute(sql, change).fetchone() is not None

    def ordering(self) -> list[Ordering]:
        """Return `order_by` followed by the key, using this table's column names."""
        chosen = [o._replace(column=self.columns[o.column]) for o in self._definition.ordering()]
        return chosen + [Ordering(column, False, True) for column in self.key_columns]

    def index_ordering(self) -> None:
        """Index `order_by`, so that a search that matches most entities can stop when its page is full."""
        name = f"{self.table}_in_order"
        self._db.execute(f"DROP INDEX IF EXISTS {name}")
        if self._definition.spec.order_by:
            columns = [
                f"{o.column} COLLATE BINARY {'DESC' if o.descending else 'ASC'}"
                for o in self.ordering()
            ]
            self._db.execute(f"CREATE INDEX {name} ON {self.table} ({', '.join(columns)})")

    def activate(self) -> None:
        keys = [f"{self.columns[key.name]} AS {quote(key.name)}" for key in self._definition.key]
        select = f"SELECT id AS rowid, {', '.join(keys)} FROM {self.table}"
        self._db.execute(f"CREATE VIEW {self._view} AS {select}")

    def drop(self, is_live: bool) -> None:
        if is_live:
            self._db.execute(f"DROP VIEW IF EXISTS {self._view}")
        for table in filter(None, (self.table, self.changes)):
            self._db.execute(f"DROP TABLE IF EXISTS {table}")

    def entity_id_sql(self, typed: bool = False) -> str:
        """Return SQL for the public `entity_id` of the row aliased `e`.

        `typed` casts it to INTEGER, which is right only if `has_integer_index` is true.
        """
        sql = entity_id_sql([f"e.{column}" for column in self.key_columns])
        return f"CAST({sql} AS INTEGER)" if typed else sql

    def has_integer_index(self) -> bool:
        sql = "SELECT 1 FROM sqlite_master WHERE name = ?"
        return self._db.execute(sql, (self._integer_index,)).fetchone() is not None

    def set_integer_index(self, wanted: bool) -> None:
        """Create or drop an index on the key cast to INTEGER, for keys that are all integers.

        SQLite cannot use the index of an untyped column for a join with an INTEGER column.
        """
        create = f"CREATE INDEX {self._integer_index} ON {self.table} (CAST(k0 AS INTEGER))"
        if wanted != self.has_integer_index():
            self._db.execute(create if wanted else f"DROP INDEX {self._integer_index}")

    def find(self, keys: Sequence[Key]) -> dict[Key, Entity]:
        """Return these entities by their stored keys, whose spelling may differ under NOCASE or RTRIM."""
        return self._select(*key_filter(self.key_columns, keys)) if keys else {}

    def by_id(self, ids: Sequence[int]) -> dict[Key, Entity]:
        return self._select(f"id IN {_JSON_ARRAY}", [str(list(ids))])

    def page(self, after: Key | None, size: int) -> list[Key]:
        order = ", ".join(self.key_columns)
        where = f"WHERE ({order}) > ({marks(len(after))})" if after else ""
        sql = f"SELECT {order} FROM {self.table} {where} ORDER BY {order} LIMIT ?"
        return self._db.execute(sql, (*(after or ()), size)).fetchall()

    def ends(self) -> list[Key]:
        """Return the keys of the first three entities and the last three."""
        select = f"SELECT {', '.join(self.key_columns)} FROM {self.table} ORDER BY id"
        sql = f"SELECT * FROM ({select} LIMIT 3) UNION SELECT * FROM ({select} DESC LIMIT 3)"
        return self._db.execute(sql).fetchall()

    def add(self, attributes: Mapping[Key, Sequence[Value]]) -> dict[Key, int]:
        numbers = _SPARE_IDS if self.keyed_by_rowid else range(1, 2**62)
        sql = f"SELECT max(id) FROM {self.table} WHERE id >= ? AND id < ?"
        (last,) = self._db.execute(sql, (numbers.start, numbers.stop)).fetchone()
        free = iter(numbers if last is None else range(last + 1, numbers.stop))
        ids = {
            key: key[0] if self.keyed_by_rowid and isinstance(key[0], int) else next(free)
            for key in attributes
        }
        self._db.executemany(
            f"INSERT INTO {self.table} VALUES ({marks(len(self.columns) + 1)})",
            [(ids[key], *key, *values) for key, values in attributes.items()],
        )
        log_changes(self._db, self.changes, list(ids.values()), CHANGES_KEPT)
        return ids

    def update(self, entities: Sequence[Entity]) -> None:
        if self.attribute_columns:
            assignments = ", ".join(f"{column} = ?" for column in self.attribute_columns)
            self._db.executemany(
                f"UPDATE {self.table} SET {assignments} WHERE id = ?",
                [(*entity.attributes, entity.id) for entity in entities],
            )
            log_changes(self._db, self.changes, [entity.id for entity in entities], CHANGES_KEPT)

    def delete(self, ids: Sequence[int]) -> None:
        self._db.executemany(f"DELETE FROM {self.table} WHERE id = ?", [(n,) for n in ids])

    def _select(self, condition: str, values: Sequence[Value]) -> dict[Key, Entity]:
        end = len(self.key_columns) + 1
        rows = self._db.execute(f"SELECT * FROM {self.table} WHERE {condition}", values)
        return {row[1:end]: Entity(row[0], row[end:]) for row in rows}


def log_changes(db: sqlite3.Connection, log: str | None, ids: list[int], keep: int) -> None:
    """Append entity numbers to the table `log`, if there is one, and keep only its last `keep` rows."""
    if log and ids:
        db.execute(f"INSERT INTO {log} (id) SELECT value FROM json_each(?)", (str(ids),))
        db.execute(f"DELETE FROM {log} WHERE number <= (SELECT max(number) FROM {log}) - {keep}")


def entity_id_sql(key: Sequence[str]) -> str:
    """Return SQL for the public `entity_id`: the key's one column, or a JSON array of its columns."""
    if len(key) == 1:
        return key[0]
    parts = [
        f"json(iif(typeof({k}) = 'blob', json_object('hex', lower(hex({k}))), json_quote({k})))"
        for k in key
    ]
    return f"json_array({', '.join(parts)})"


def rows_by_id(
    db: sqlite3.Connection, select: str, column: str, ids: Sequence[int]
) -> dict[int, tuple[Value, ...]]:
    """Run `select` for these values of `column`, its first column. Return the other columns by id."""
    rows = db.execute(f"{select} WHERE {column} IN {_JSON_ARRAY}", (str(list(ids)),)) if ids else ()
    return {row[0]: row[1:] for row in rows}
