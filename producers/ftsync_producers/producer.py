"""The one object that a writing application needs."""

import sqlite3
from functools import cached_property
from typing import Any, Self

from ftsync_producers import events, progress, sharding
from ftsync_producers.capture.connection import bind
from ftsync_producers.describe import Row, to_image
from ftsync_producers.project import ConfigPath, load_project
from ftsync_producers.publisher import Publisher

_UNKNOWN: Row = {}


class Producer:
    """Publishes the changes made to a project's sources. Safe across threads and `fork`."""

    def __init__(self, config: ConfigPath = None) -> None:
        self._project = load_project(config)
        self._publisher = Publisher(self._project)

    @cached_property
    def connection_factory(self) -> type[sqlite3.Connection]:
        """A `factory` for `sqlite3.connect` whose connections capture every change."""
        return bind(self._publisher, sqlite3.Connection)

    def connect(self, shard: int = 0, **keywords: Any) -> sqlite3.Connection:
        """Open a shard's source, capturing every change. Takes the keywords of `sqlite3.connect`."""
        own_class = keywords.pop("factory", None)
        factory = bind(self._publisher, own_class) if own_class else self.connection_factory
        source = self._project.shard(shard).source
        db: sqlite3.Connection = sqlite3.connect(source, factory=factory, **keywords)
        return db

    def publish(
        self,
        db: sqlite3.Connection,
        table: str,
        before: Row | None = _UNKNOWN,
        after: Row | None = _UNKNOWN,
    ) -> None:
        """Report one changed row, inside the transaction that changes it.

        `before=None` is an insert and `after=None` a delete. With neither, any row may have changed.
        """
        if before is None and after is None:
            before = after = _UNKNOWN
        self._publisher.publish(db, [events.RowChange(table, to_image(before), to_image(after))])

    def touch(self, db: sqlite3.Connection, index: str, key: object) -> None:
        """Have one entity recomputed, inside the transaction that changes it."""
        self._publisher.publish(db, [events.touch(index, key)])

    def shard_for(self, key: object) -> int:
        return sharding.shard_for(key, len(self._project.databases))

    def wait(self, timeout: float | None = None) -> int:
        """Block until all that is committed is searchable, and return the number of failures.

        Raises TimeoutError.
        """
        self._publisher.flush()
        return progress.wait(self._project, self._project.local_shards(), timeout)

    def close(self) -> None:
        """Flush the relay. Connections stay usable, and their events reach the workers' relay."""
        self._publisher.flush()
        self._publisher.relay.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
