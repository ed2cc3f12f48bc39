"""The tables in which a kind of index keeps the documents of one generation."""

import sqlite3
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

from ftsync.errors import EntityError
from ftsync.indexes.definition import Definition
from ftsync.indexes.entities import Entities
from ftsync_producers.shared.values import Value

Record = Any
"""A document in the form in which a store keeps it. Equal records need no write."""


class View(NamedTuple):
    name: str
    columns: str
    select: str


class Projection(NamedTuple):
    """One field of one entity in one locale."""

    locale: str
    field: str
    content: str
    folded: str
    updated_at: int


class Store(ABC):
    """One generation's documents, in tables whose names begin with `prefix`.

    A store identifies each entity by its number in `entities`.
    """

    key_is_rowid = False
    """An entity whose key is one integer has that integer as its number."""
    indexes_order = False
    """Searches walk the entities in the order of `order_by`, so that order gets an SQL index."""

    def __init__(
        self, db: sqlite3.Connection, prefix: str, definition: Definition, live: bool
    ) -> None:
        self._db = db
        self._definition = definition
        self._live = live
        self._searched = {definition.fields.index(name): name for name in definition.searched}
        """The searched fields, by their positions in a document."""
        self.entities = Entities(db, prefix, definition, self.key_is_rowid)
        self._configure(prefix)

    def _configure(self, prefix: str) -> None:
        """Set the subclass's own attributes, such as its tables' names. Runs no SQL."""

    @abstractmethod
    def create(self) -> None: ...

    @abstractmethod
    def drop(self) -> None: ...

    @abstractmethod
    def prepare(self, values: Sequence[Value]) -> Record:
        """Turn a document's fields into a record, or raise EntityError. Writes nothing."""

    @abstractmethod
    def read(self, ids: Sequence[int]) -> dict[int, Record]: ...

    @abstractmethod
    def write(self, records: Mapping[int, Record], old: Mapping[int, Record]) -> None:
        """Add or replace records. `old` has the stored record of each entity that already has one."""

    @abstractmethod
    def delete(self, ids: Sequence[int]) -> None: ...

    @abstractmethod
    def ids_sql(self) -> str:
        """Return a SELECT of the entity numbers that have rows here."""

    def activate(self) -> None:
        """Give the tables their public names, as the generation goes live."""

    @classmethod
    def views(cls, stores: Sequence[Self]) -> Iterable[View]:
        """Return the public views over this kind's live stores. `stores` may be empty."""
        return ()

    def fts_tables(self) -> list[str]:
        """Name the FTS5 tables, which workers merge and `verify` checks."""
        return []

    def reindex(self) -> None:
        """Rebuild all that is derived from the stored text, so that no deleted word remains."""

    def locale_sizes(self) -> dict[str, int]:
        """Count the entities that have text in each locale. A locale may have none left."""
        return {}

    def projections(self, number: int) -> list[Projection]:
        return []

    def awaiting_vectors(self, ids: Sequence[int]) -> dict[int, str]:
        """Return the text to embed, for each of these entities that has text and no vector."""
        return {}

    def attach(self, vectors: Mapping[int, bytes]) -> None:
        """Store the vectors of the texts that `awaiting_vectors` gave."""


def as_text(value: Value, field: str) -> str:
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:
            raise EntityError(f"{field} is a BLOB that is not UTF-8 text") from None
    return "" if value is None else str(value)
