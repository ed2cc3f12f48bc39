"""The tables of a `vector` index: each entity's text and, once it is embedded, its vector."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Self

from ftsync.indexes.entities import log_changes, rows_by_id
from ftsync.indexes.store import Record, Store, View, as_text
from ftsync_producers.shared.sqlite.sqltext import marks, quote
from ftsync_producers.shared.values import Value

# A searcher that has missed more changes than this reloads its matrix.
CHANGES_KEPT = 20_000


class VectorStore(Store):
    """A record is the searched fields. Writing a record deletes the vector of the old text."""

    def _configure(self, prefix: str) -> None:
        self.view = quote(f"{self._definition.name}_embeddings")
        self._texts = f"{prefix}_texts"
        self.vectors = f"{prefix}_vectors"
        self.changes = f"{prefix}_changes"

    def create(self) -> None:
        fields = ", ".join(f"f{n} TEXT NOT NULL" for n in range(len(self._searched)))
        for table in (
            f"{self._texts} (id INTEGER PRIMARY KEY, {fields})",
            f"{self.vectors} (id INTEGER PRIMARY KEY, embedding BLOB NOT NULL)",
            f"{self.changes} (number INTEGER PRIMARY KEY, id INTEGER NOT NULL)",
        ):
            self._db.execute(f"CREATE TABLE {table}")

    @classmethod
    def views(cls, stores: Sequence[Self]) -> Iterable[View]:
        return [View(store.view, "entity_id, embedding", store._view_sql()) for store in stores]

    def _view_sql(self) -> str:
        # A join here would make SQLite copy the whole view for any LEFT JOIN to it.
        vector = f"FROM {self.vectors} v WHERE v.id = e.id"
        return (
            f"SELECT {self.entities.entity_id_sql(self.entities.has_integer_index())}, "
            f"(SELECT embedding {vector}) FROM {self.entities.table} e WHERE EXISTS (SELECT 1 {vector})"
        )

    def drop(self) -> None:
        if self._live:
            self._db.execute(f"DROP VIEW IF EXISTS {self.view}")
        for table in (self._texts, self.vectors, self.changes):
            self._db.execute(f"DROP TABLE IF EXISTS {table}")

    def prepare(self, values: Sequence[Value]) -> Record:
        return tuple(as_text(values[position], name) for position, name in self._searched.items())

    def read(self, ids: Sequence[int]) -> dict[int, Record]:
        return rows_by_id(self._db, f"SELECT * FROM {self._texts}", "id", ids)

    def write(self, records: Mapping[int, Record], old: Mapping[int, Record]) -> None:
        sql = f"REPLACE INTO {self._texts} VALUES ({marks(len(self._searched) + 1)})"
        self._db.executemany(sql, [(number, *record) for number, record in records.items()])
        self._remove_vectors(list(records))

    def delete(self, ids: Sequence[int]) -> None:
        self._db.executemany(f"DELETE FROM {self._texts} WHERE id = ?", [(n,) for n in ids])
        self._remove_vectors(ids)

    def ids_sql(self) -> str:
        return f"SELECT id FROM {self._texts} UNION SELECT id FROM {self.vectors}"

    def awaiting_vectors(self, ids: Sequence[int]) -> dict[int, str]:
        embedded = self._embedded(ids)
        records = self.read([number for number in ids if number not in embedded])
        texts = {number: "\n".join(filter(None, record)) for number, record in records.items()}
        return {number: text for number, text in texts.items() if text.strip()}

    def attach(self, vectors: Mapping[int, bytes]) -> None:
        self._db.executemany(f"REPLACE INTO {self.vectors} VALUES (?, ?)", vectors.items())
        log_changes(self._db, self.changes, list(vectors), CHANGES_KEPT)

    def _embedded(self, ids: Sequence[int]) -> set[int]:
        return set(rows_by_id(self._db, f"SELECT id FROM {self.vectors}", "id", ids))

    def _remove_vectors(self, ids: Sequence[int]) -> None:
        embedded = self._embedded(ids)
        self._db.executemany(f"DELETE FROM {self.vectors} WHERE id = ?", [(n,) for n in embedded])
        log_changes(self._db, self.changes, list(embedded), CHANGES_KEPT)
