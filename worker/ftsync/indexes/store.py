"""What every kind of index provides, so that syncing need not know one from another."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from ftsync.errors import EntityError
from ftsync_producers.shared.values import Value

Record = Any
"""A document in the form in which a store keeps it. Equal records need no write."""


class Store(Protocol):
    """The tables of one generation. Entities are known here by their number in `Entities`."""

    def create(self) -> None: ...

    def publish(self) -> None:
        """Take the index's public table names."""

    def drop(self) -> None: ...

    def prepare(self, values: Sequence[Value]) -> Record:
        """Turn a document's fields into a record, or raise EntityError. Writes nothing."""

    def read(self, ids: Sequence[int]) -> dict[int, Record]: ...

    def write(self, records: Mapping[int, Record], old: Mapping[int, Record]) -> None: ...

    def delete(self, ids: Sequence[int]) -> None: ...

    def reindex(self) -> None:
        """Build the FTS5 indexes and the vocabulary afresh from the stored text."""

    def ids_sql(self) -> str:
        """A SELECT of the entity numbers that have rows here."""

    def fts_tables(self) -> list[str]:
        """The FTS5 tables, for merging and integrity checks."""


def as_text(value: Value, field: str) -> str:
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:
            raise EntityError(f"{field} is a BLOB that is not UTF-8 text") from None
    return "" if value is None else str(value)
