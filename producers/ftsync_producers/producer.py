"""`Producer`, the public interface for applications that write to a source."""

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
    """Reports an application's writes to the workers, which then update the indexes.

        with Producer("ftsync.toml") as producer:
            db = producer.connect()
            db.execute("UPDATE tags SET name = 'speedy' WHERE id = 7")
            db.commit()

    `config` is the path of the config file, or a mapping with the same keys. The default is
    `$FTSYNC_CONFIG`, or else `./ftsync.toml`. Raises ConfigError if the config cannot be used.

    One producer can be shared between threads, and used after a `fork`. Leaving a `with` block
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
        """A class to pass as `factory` to `sqlite3.connect`, so that the connection captures changes."""
        return bind(self._connection, self._publisher, sqlite3.Connection)

    def connect(self, shard: int = 0, **keywords: Any) -> sqlite3.Connection:
        """Open a connection to the source of shard number `shard`, which captures every change.

        The `keywords` are passed to `sqlite3.connect`. If they include a `factory`, the connection
        is an instance of that class too. Raises ConfigError if the shard does not exist or is on
        D1.
        """
        if base := keywords.pop("factory", None):
            factory = bind(self._connection, self._publisher, base)
        else:
            factory = self.connection_factory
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
        """Report one changed row, for a connection that does not capture its own changes.

        Call this inside the transaction in which the connection `db` changes a row of `table`.
        `before` and `after` map column names to the row's old and new values. Pass `before=None`
        for an insert, and `after=None` for a delete. If you pass neither row, any row of the table
        may have changed, so the indexes that read it are reconciled.

        Raises EventError for a row that is not a mapping, and ConfigError if `db` is not connected
        to one of the project's sources.
        """
        if before is None and after is None:
            before = after = _UNKNOWN
        self._publisher.publish(db, [events.RowChange(table, to_image(before), to_image(after))])

    def touch(self, db: sqlite3.Connection, index: str, key: object) -> None:
        """Ask the workers to recompute one entity.

        Call this inside the transaction in which the connection `db` changes the entity. `index` is
        the index's name. `key` is the entity's key, as a list if the key is composite. Raises
        EventError for a key that is null or is not an SQLite value.
        """
        self._publisher.publish(db, [events.touch(index, key)])

    def shard_for(self, key: object) -> int:
        """Return the number of the shard for `key`, a value or a list of values, by its djb2 hash."""
        return sharding.shard_for(key, len(self._project.databases))

    def wait(self, timeout: float | None = None) -> int:
        """Block until every change committed so far is searchable or recorded as failed.

        For a shard on D1, this also waits until the documents have been sent back to D1. Returns
        the number of failures: failed entities, paused indexes and malformed events. Raises
        TimeoutError after `timeout` seconds. If `timeout` is None, there is no limit.
        """
        self._publisher.flush()
        return waiting.wait(self._project, self._project.local_shards(), timeout)

    def close(self) -> None:
        """Send the pending events to Redis, and stop the background threads.

        Open connections stay usable, and the workers still find their changes.
        """
        self._publisher.flush()
        self._publisher.relay.close()
        self._publisher.announcer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
