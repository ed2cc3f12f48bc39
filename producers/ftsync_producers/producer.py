"""The one object that a writing application needs."""

import sqlite3
from functools import cached_property
from typing import Any, Self

from ftsync_producers.capture.connection import CapturingConnection
from ftsync_producers.publish import sharding, waiting
from ftsync_producers.publish.announcing import AnnouncingConnection
from ftsync_producers.publish.describe import Row, to_image
from ftsync_producers.publish.publisher import Publisher
from ftsync_producers.publish.subclasses import bind
from ftsync_producers.shared.changes import events
from ftsync_producers.shared.config.origin import ConfigLike
from ftsync_producers.shared.config.project import load_project

_UNKNOWN: Row = {}


class Producer:
    """Publishes the changes made to a project's sources. Safe across threads and `fork`.

    `config` is the path of the project's config, by default `$FTSYNC_CONFIG` or `./ftsync.toml`, or
    a mapping with the same keys. Raises ConfigError if that cannot be used. Leaving a `with` block
    calls `close`.
    """

    def __init__(self, config: ConfigLike = None) -> None:
        self._project = load_project(config)
        self._publisher = Publisher(self._project)
        self._connection = (
            CapturingConnection if self._project.writers_report else AnnouncingConnection
        )

    @cached_property
    def connection_factory(self) -> type[sqlite3.Connection]:
        """A `factory` for `sqlite3.connect` whose connections capture every change."""
        return bind(self._connection, self._publisher, sqlite3.Connection)

    def connect(self, shard: int = 0, **keywords: Any) -> sqlite3.Connection:
        """Open the source of shard number `shard`, capturing every change.

        The `keywords` are those of `sqlite3.connect`. A `factory` among them keeps its behaviour.
        """
        own_class = keywords.pop("factory", None)
        factory = (
            bind(self._connection, self._publisher, own_class)
            if own_class
            else self.connection_factory
        )
        chosen = self._project.shard(shard)
        chosen.refuse_replica(
            "Write to it from a Worker, with `changed` of the JavaScript package."
        )
        db: sqlite3.Connection = sqlite3.connect(chosen.source, factory=factory, **keywords)
        return db

    def publish(
        self,
        db: sqlite3.Connection,
        table: str,
        before: Row | None = _UNKNOWN,
        after: Row | None = _UNKNOWN,
    ) -> None:
        """Report one changed row, inside the transaction that changes it.

        `db` is the connection that changed a row of `table`. `before` and `after` map column names
        to the row's old and new values. `before=None` is an insert and `after=None` a delete. With
        neither, any row of the table may have changed. Raises EventError for a row that is not a
        mapping, and ConfigError if `db` is not one of the project's sources.
        """
        if before is None and after is None:
            before = after = _UNKNOWN
        self._publisher.publish(db, [events.RowChange(table, to_image(before), to_image(after))])

    def touch(self, db: sqlite3.Connection, index: str, key: object) -> None:
        """Have one entity recomputed, inside the transaction of `db` that changes it.

        `index` is the index's name, and `key` the entity's key, as a list if it is composite.
        Raises EventError for a key that is null or not an SQLite value.
        """
        self._publisher.publish(db, [events.touch(index, key)])

    def shard_for(self, key: object) -> int:
        """The number of the shard that djb2 picks for `key`, a value or a list of them."""
        return sharding.shard_for(key, len(self._project.databases))

    def wait(self, timeout: float | None = None) -> int:
        """Block until all that is committed is searchable, and return the number of failures.

        For a shard on D1, that includes publishing back to D1. Failures are entities, paused
        indexes and malformed events. Raises TimeoutError after `timeout` seconds; with None, it
        waits without end.
        """
        self._publisher.flush()
        return waiting.wait(self._project, self._project.local_shards(), timeout)

    def close(self) -> None:
        """Flush the relay. Connections stay usable, and their events reach the workers' relay."""
        self._publisher.flush()
        self._publisher.relay.close()
        self._publisher.announcer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
