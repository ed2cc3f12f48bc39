"""Getting the outbox row into the same transaction as the change, however that ends.

The row is written just before each commit, so a transaction of many statements pays for one. It is
also written before each SAVEPOINT, so that a rollback takes back exactly the events it should.
"""

import sqlite3
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar
from weakref import WeakSet

from ftsync_producers.capture import mode
from ftsync_producers.capture.observers import (
    CoarseObserver,
    ExactObserver,
    Observer,
    total_changes,
)
from ftsync_producers.capture.recorder import SPILL_ROWS
from ftsync_producers.capture.statements import Kind
from ftsync_producers.publish.publisher import Publisher, attached_files
from ftsync_producers.shared.changes import events, outbox
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.sqlite.database import is_missing_table, plain_text
from ftsync_producers.shared.sqlite.sqltext import quote

T = TypeVar("T")
_LEGACY = -1  # sqlite3.LEGACY_TRANSACTION_CONTROL
_set_isolation_level = vars(sqlite3.Connection)["isolation_level"].__set__


class Capture:
    """One connection's state."""

    def __init__(
        self, publisher: Publisher, db: sqlite3.Connection, open_connection: Callable[[], object]
    ) -> None:
        # With a Python callback inside SQLite, two threads on one connection could deadlock: one
        # holding SQLite's mutex and wanting the interpreter, the other the reverse.
        self.lock = threading.RLock()
        self.hidden_changes = 0
        self.writing = 0
        """Writes under way. An outbox row made inside one would be undone if that one failed."""
        self._blobs: WeakSet[sqlite3.Blob] = WeakSet()
        self._publisher = publisher
        self._shards: dict[str, Shard] = {}
        handle, quirks = None, None
        if reason := mode.coarse_reason():
            publisher.warn_once(f"Every write publishes a reconcile, because {reason}.")
            open_connection()
        else:
            from ftsync_producers.capture.native import open_with_handle

            handle, quirks = open_with_handle(open_connection), mode.quirks()
        escape = partial(_report_escape, publisher, self._shards)
        self.observer: Observer = (
            ExactObserver(db, handle, quirks, escape)
            if handle and quirks
            else CoarseObserver(escape)
        )
        self._cursor = sqlite3.Cursor(db)
        self.locate(db)

    def locate(self, db: sqlite3.Connection) -> None:
        files = attached_files(db)
        self._shards.clear()
        self._shards |= {
            name: s for name, file in files.items() if (s := self._publisher.shard_of(file))
        }
        if "main" not in self._shards:
            self._publisher.warn_of_stranger(files["main"])

    def run(
        self,
        db: sqlite3.Connection,
        kind: Kind,
        statement: Callable[[], T],
        drain: Callable[[], object],
    ) -> T:
        """Run one statement. `drain` reads its rows, which must happen before it can be committed."""
        self.observer.check(db)
        if kind is Kind.BOUNDARY:
            return self.committing(db, statement)
        if kind is Kind.ROLLBACK:
            result = statement()
            self.observer.rolled_back(db)
            return result
        if kind in (Kind.OTHER, Kind.ATTACH):
            result = statement()
            if kind is Kind.ATTACH:
                self.locate(db)
            return result
        if kind is Kind.SCHEMA:
            self.flush(db)
        own_transaction = self._begin(db)
        self.writing += 1
        try:
            result = statement()
            if own_transaction:
                drain()
            if kind is Kind.SCHEMA:
                self.observer.schema_changed(self._cursor, self._shards)
            return result
        finally:
            self.after_write(db, own_transaction)

    def run_many(
        self,
        db: sqlite3.Connection,
        kind: Kind,
        statement: Callable[[Iterable[Any]], T],
        rows: Iterable[Any],
    ) -> T:
        """Between the rows of an `executemany`, do what is done between statements."""
        own_transaction = False

        def one_by_one(rows: Iterator[Any]) -> Iterator[Any]:
            nonlocal own_transaction
            for row in rows:
                own_transaction = self._begin(db)
                yield row
                if own_transaction or self.observer.is_full():
                    ending, own_transaction = own_transaction, False
                    try:
                        self.after_write(db, ending)
                    finally:
                        self.writing += 1

        joined = db.in_transaction or (self.opens_transaction(db) and kind is Kind.WRITE)
        self.writing += 1
        try:
            few = joined and isinstance(rows, list | tuple) and len(rows) <= SPILL_ROWS
            return statement(rows if few else one_by_one(iter(rows)))
        finally:
            self.after_write(db, own_transaction)

    def opens_transaction(self, db: sqlite3.Connection) -> bool:
        """Whether Python will BEGIN before a plain write. Asked only outside a transaction."""
        self.observer.check(db)
        return db.isolation_level is not None and getattr(db, "autocommit", _LEGACY) == _LEGACY

    def after_write(self, db: sqlite3.Connection, own_transaction: bool) -> None:
        """Also after an error: `OR FAIL` keeps the rows that it changed before failing."""
        self.writing -= 1
        if not db.in_transaction:
            if self._is_within_blob():
                self._flush_within_blob(db)
            else:
                self.observer.rolled_back(db)
        elif own_transaction:
            try:
                self.committing(db, partial(self._cursor.execute, "COMMIT"))
            finally:
                if db.in_transaction:
                    self._cursor.execute("ROLLBACK")
                    self.observer.rolled_back(db)
        elif self.observer.is_full():
            self.flush(db)
        self.observer.check(db)

    def committing(self, db: sqlite3.Connection, commit: Callable[[], T]) -> T:
        self.flush(db)
        self.observer.expects_commit = True
        try:
            return commit()
        finally:
            self.observer.expects_commit = False
            self._publisher.relay.wake()
            self.observer.check(db)

    def blob_opened(
        self, db: sqlite3.Connection, blob: sqlite3.Blob, table: str, schema: str
    ) -> None:
        self._blobs.add(blob)
        with plain_text(db):
            self.observer.blob_opened(self._cursor, table, schema)
        self._flush_within_blob(db)

    def finalize(self, db: sqlite3.Connection) -> None:
        """Remove the hooks before their callbacks are freed. Another finalizer may still write."""
        self.observer.close()
        self.observer = CoarseObserver(partial(_report_escape, self._publisher, self._shards))
        if not db.in_transaction:
            self.observer.clear(db)

    def _begin(self, db: sqlite3.Connection) -> bool:
        """Open a transaction for a write that would have none, and return whether it did."""
        if needed := not db.in_transaction and not self._is_within_blob():
            self._cursor.execute("BEGIN")
        return needed

    def _is_within_blob(self) -> bool:
        """A writable blob holds even an autocommit transaction open, so events can join that."""
        for blob in self._blobs:
            with suppress(sqlite3.ProgrammingError):
                return len(blob) >= 0
        return False

    def _flush_within_blob(self, db: sqlite3.Connection) -> None:
        level = db.isolation_level
        if not db.in_transaction:
            _set_isolation_level(db, None)  # or Python would BEGIN, and nobody would commit
        try:
            self.flush(db, within_blob=True)
        finally:
            if level is not None:
                _set_isolation_level(db, level)
        self._publisher.relay.wake()

    def flush(self, db: sqlite3.Connection, within_blob: bool = False) -> None:
        observer = self.observer
        if self.writing or not (observer.is_dirty(db) and (db.in_transaction or within_blob)):
            return
        if not self._shards:
            observer.clear(db)
            return
        cursor, before, written = self._cursor, total_changes(db), None
        counters = observer.counters(cursor)
        for name, shard in self._shards.items():
            if name == "main":
                schema, encoded = name, observer.events(cursor)
            else:
                schema = quote(name)
                encoded = [events.ANYTHING_CHANGED] if observer.wrote_attached(name) else []
            try:
                if events.ANYTHING_CHANGED in encoded:  # the one event that needs no watch list
                    outbox.require_tables(cursor, schema)
                if encoded:
                    self._publisher.append(cursor, shard, encoded, schema)
                    written = schema
            except sqlite3.OperationalError as error:
                # With no outbox, `apply` has yet to backfill. A read-only source was not written.
                read_only = error.sqlite_errorcode == sqlite3.SQLITE_READONLY
                if not (is_missing_table(error) or read_only):
                    raise
        if written:
            observer.restore(cursor, counters, written)
        self.hidden_changes += total_changes(db) - before
        observer.clear(db)


def _report_escape(publisher: Publisher, shards: dict[str, Shard]) -> None:
    for shard in shards.values():
        publisher.report_escape(shard)
