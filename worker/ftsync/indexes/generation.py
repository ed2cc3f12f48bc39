"""One build of an index."""

import sqlite3
from collections.abc import Sequence
from dataclasses import dataclass

from ftsync.indexes.columns import Columns
from ftsync.indexes.definition import Definition
from ftsync.indexes.entities import Entities
from ftsync.indexes.store import Record, Store
from ftsync.storage.damage import error_code
from ftsync_producers.shared.values import Value


@dataclass(frozen=True)
class Generation:
    """One build of an index. Searches use the live generation, while a rebuild fills a second one."""

    id: int
    live: bool
    ready: bool
    """Its backfill is complete."""
    definition: Definition
    entities: Entities
    store: Store
    columns: Columns

    @property
    def name(self) -> str:
        return self.definition.name

    def prepare(self, values: Sequence[Value]) -> tuple[tuple[Value, ...], Record]:
        """Return a document's attributes and its record, or raise EntityError. Writes nothing."""
        attributes, fields = self.columns.read(values)
        return attributes, self.store.prepare(fields)

    def damage(self) -> str | None:
        """Return why the generation's tables cannot be read, as when one was dropped, or else None."""
        try:
            self.entities.by_id([0])
            self.store.read([0])
        except sqlite3.OperationalError as error:
            if error_code(error) != sqlite3.SQLITE_ERROR:
                raise
            return f"its tables are damaged ({error}). Run `ftsync rebuild {self.name}`."
        return None
