"""Writing the outbox row in the same transaction as the change, however the transaction ends.

The row is written just before each commit, so a transaction of many statements pays for one row. A
row is also written before each SAVEPOINT, so that rolling back to the savepoint discards only the
events of the changes that it undoes.
"""

import sqlite3
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar
from weakref import WeakSet

from ftsync_producers.capture import mode, observers
from ftsync_producers.capture.observers import total_changes
from ftsync_producers.capture.recorder import SPILL_ROWS
from ftsync_producers.capture.statements import Effect
from ftsync_producers.publish.publisher import Publisher, attached_files
from ftsync_producers.shared.changes import events, outbox
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.sqlite.database import is_missing_table, plain_text
from ftsync_producers.shared.sqlite.sqltext import quote

T = TypeVar("T")
_LEGACY = -1  # sqlite3.LEGACY_TRANSACTION_CONTROL
_set_isolation_level = vars(sqlite3.Connection)["isolation_level"].__set__


class Capture:
    """The capture state of one connection. Callers hold `lock`."""

    def __init__(
        self, publisher: Publisher, db: sqlite3.Connection, open_connection: Callable[[], object]
    ) -> None:
        # SQLite calls back into Python, so without this lock two threads on one connection could
        # deadlock: one holds SQLite's mutex and waits for the GIL, and the other does the reverse.
        self.lock = threading.RLock()
        self.hidden_changes = 0
        """How many rows ftsync itself has written. `total_changes` leaves them out."""
        self.writing = 0
        """How many write statements are running. The outbox is not written during a statement,
        because the statement's failure would undo the outbox row.
        """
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
        self._on_bypass = partial(_report_bypass, publisher, self._shards)
        self.observer: observers.Observer = observers.CoarseObserver(self._on_bypass)
        if handle and quirks:
            self.observer = observers.ExactObserver(db, handle, quirks, self._on_bypass)
        self._cursor = sqlite3.Cursor(db)
        self._find_shards(db)

    def _find_shards(self, db: sqlite3.Connection) -> None:
        """Map each of the connection's schemas that is a source to its shard."""
        files = attached_files(db)
        self._shards.clear()
        for schema, file in files.items():
            if shard := self._publisher.shard_of(file):
                self._shards[schema] = shard
        if "main" not in self._shards:
            self._publisher.warn_not_a_source(files["main"])

    def run(
        self,
        db: sqlite3.Connection,
        effect: Effect,
        statement: Callable[[], T],
        drain: Callable[[], object],
    ) -> T:
        """Run one statement. `drain` fetches its result rows, which must be done before a commit."""
        self.observer.check(db)
        if effect is Effect.BOUNDARY:
            return self.committing(db, statement)
        if effect is Effect.ROLLBACK:
            result = statement()
            self.observer.rolled_back(db)
            return result
        if effect in (Effect.OTHER, Effect.ATTACH):
            result = statement()
            if effect is Effect.ATTACH:
                self._find_shards(db)
            return result
        if effect is Effect.SCHEMA:
            self.flush(db)
        own_transaction = self._begin(db)
        self.writing += 1
        try:
            result = statement()
            if own_transaction:
                drain()
            if effect is Effect.SCHEMA:
                self.observer.schema_changed(self._cursor, self._shards)
            return result
        finally:
            self.after_write(db, own_transaction)

    def run_many(
        self,
        db: sqlite3.Connection,
        effect: Effect,
        statement: Callable[[Iterable[Any]], T],
        rows: Iterable[Any],
    ) -> T:
        """Run an `executemany`, committing or writing the outbox between its rows where needed."""
        own_transaction = False

        def one_by_one(rows: Iterator[Any]) -> Iterator[Any]:
            nonlocal own_transaction
            for row in rows:
                own_transaction = self._begin(db)
                yield row
                if own_transaction or self.observer.is_full():
                    must_commit, own_transaction = own_transaction, False
                    try:
                        self.after_write(db, must_commit)
                    finally:
                        self.writing += 1

        in_transaction = db.in_transaction or (
            self.opens_transaction(db) and effect is Effect.WRITE
        )
        self.writing += 1
        try:
            is_one_batch = (
                in_transaction and isinstance(rows, list | tuple) and len(rows) <= SPILL_ROWS
            )
            return statement(rows if is_one_batch else one_by_one(iter(rows)))
        finally:
            self.after_write(db, own_transaction)

    def opens_transaction(self, db: sqlite3.Connection) -> bool:
        """Whether Python will BEGIN before a plain write. Call this only outside a transaction."""
        self.observer.check(db)
        return db.isolation_level is not None and getattr(db, "autocommit", _LEGACY) == _LEGACY

    def after_write(self, db: sqlite3.Connection, own_transaction: bool) -> None:
        """Finish a write statement, and commit if `_begin` opened the transaction for it.

        This runs after an error too, because `OR FAIL` keeps the rows that it changed before
        failing.
        """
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
        """Write the outbox, then call `commit`, which may end the transaction."""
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
        """Remove the hooks before their callbacks are freed.

        Another object's finalizer may still write through the connection, so coarse capture takes
        over.
        """
        self.observer.close()
        self.observer = observers.CoarseObserver(self._on_bypass)
        if not db.in_transaction:
            self.observer.clear(db)

    def _begin(self, db: sqlite3.Connection) -> bool:
        """Open a transaction for a write that would otherwise autocommit. Returns whether it did."""
        if needed := not db.in_transaction and not self._is_within_blob():
            self._cursor.execute("BEGIN")
        return needed

    def _is_within_blob(self) -> bool:
        """Whether a writable blob is open.

        An open blob delays SQLite's autocommit, so an outbox row written meanwhile commits with it.
        """
        for blob in self._blobs:
            with suppress(sqlite3.ProgrammingError):
                return len(blob) >= 0  # raises if the blob is closed
        return False

    def _flush_within_blob(self, db: sqlite3.Connection) -> None:
        level = db.isolation_level
        if not db.in_transaction:
            _set_isolation_level(db, None)  # otherwise Python would BEGIN, and nobody would commit
        try:
            self.flush(db, within_blob=True)
        finally:
            if level is not None:
                _set_isolation_level(db, level)
        self._publisher.relay.wake()

    def flush(self, db: sqlite3.Connection, within_blob: bool = False) -> None:
        """Write the pending changes to the outbox of each source, in the current transaction."""
        observer = self.observer
        if self.writing or not (observer.is_dirty(db) and (db.in_transaction or within_blob)):
            return
        if not self._shards:
            observer.clear(db)
            return
        cursor, changes_before, written_schema = self._cursor, total_changes(db), None
        counters = observer.counters(cursor)
        for name, shard in self._shards.items():
            if name == "main":
                schema, encoded = name, observer.events(cursor)
            else:
                schema = quote(name)
                encoded = [events.ANYTHING_CHANGED] if observer.wrote_attached(name) else []
            try:
                # Any other event was made from the watch list, which proves that the list exists.
                if events.ANYTHING_CHANGED in encoded:
                    outbox.require_tables(cursor, schema)
                if encoded:
                    self._publisher.append(cursor, shard, encoded, schema)
                    written_schema = schema
            except sqlite3.OperationalError as error:
                # Neither case loses a change. If there is no outbox, `apply` will create one and
                # backfill. If the source is read-only, nothing was written.
                read_only = error.sqlite_errorcode == sqlite3.SQLITE_READONLY
                if not (is_missing_table(error) or read_only):
                    raise
        if written_schema:
            observer.restore(cursor, counters, written_schema)
        self.hidden_changes += total_changes(db) - changes_before
        observer.clear(db)


def _report_bypass(publisher: Publisher, shards: dict[str, Shard]) -> None:
    for shard in shards.values():
        publisher.report_bypass(shard)
