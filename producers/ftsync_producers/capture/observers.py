"""The two ways to detect a connection's writes: row by row, or only that there were some.

Each observer calls `on_bypass` when it finds that changes were committed without an outbox row, as
when the application commits through a plain `sqlite3.Cursor`.
"""

import sqlite3
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Protocol

from ftsync_producers.capture import mode, tables
from ftsync_producers.capture.recorder import SPILL_ROWS, Recorder
from ftsync_producers.publish.publisher import log
from ftsync_producers.shared.changes import events, outbox
from ftsync_producers.shared.sqlite.sqltext import fold_name

total_changes = sqlite3.Connection.total_changes.__get__


class Observer(Protocol):
    expects_commit: bool
    """True while `Capture` is committing, after it has written the outbox."""

    def is_dirty(self, db: sqlite3.Connection) -> bool:
        """Whether anything may have been written that is not yet in the outbox."""

    def is_full(self) -> bool:
        """Whether so many changes are pending that the outbox should be written before the commit."""

    def events(self, cursor: sqlite3.Cursor) -> list[str]:
        """Encode the main database's pending changes. The caller holds its write lock."""

    def wrote_attached(self, schema: str) -> bool: ...

    def clear(self, db: sqlite3.Connection) -> None:
        """Forget the pending changes."""

    def rolled_back(self, db: sqlite3.Connection) -> None: ...

    def schema_changed(self, cursor: sqlite3.Cursor, schemas: Iterable[str]) -> None: ...

    def blob_opened(self, cursor: sqlite3.Cursor, table: str, schema: str) -> None: ...

    def counters(self, cursor: sqlite3.Cursor) -> tuple[int, int]:
        """Return `last_insert_rowid()` and `changes()`, which writing the outbox overwrites."""

    def restore(self, cursor: sqlite3.Cursor, counters: tuple[int, int], schema: str) -> None:
        """Put back the values that `counters` returned."""

    def check(self, db: sqlite3.Connection) -> None:
        """Between statements, handle a commit that bypassed capture or an error in a hook."""

    def close(self) -> None: ...


class CoarseObserver:
    """The fallback for a Python without the pre-update hook. Every write causes a reconcile."""

    def __init__(self, on_bypass: Callable[[], None]) -> None:
        self._on_bypass = on_bypass
        self.expects_commit = False
        self._reported_changes = 0
        self._uncounted = False
        """Whether there was a write that `total_changes` does not count: DDL, or a blob write."""

    def is_dirty(self, db: sqlite3.Connection) -> bool:
        return self._uncounted or bool(total_changes(db) != self._reported_changes)

    def is_full(self) -> bool:
        return False

    def events(self, cursor: sqlite3.Cursor) -> list[str]:
        return [events.ANYTHING_CHANGED]

    def wrote_attached(self, schema: str) -> bool:
        return True

    def clear(self, db: sqlite3.Connection) -> None:
        self._reported_changes, self._uncounted = total_changes(db), False

    rolled_back = clear

    def schema_changed(self, cursor: sqlite3.Cursor, schemas: Iterable[str]) -> None:
        self._uncounted = True

    def blob_opened(self, cursor: sqlite3.Cursor, table: str, schema: str) -> None:
        self._uncounted = True

    def counters(self, cursor: sqlite3.Cursor) -> tuple[int, int]:
        return outbox.read_counters(cursor)

    def restore(self, cursor: sqlite3.Cursor, counters: tuple[int, int], schema: str) -> None:
        outbox.restore_counters(cursor, *counters, schema)

    def check(self, db: sqlite3.Connection) -> None:
        if not db.in_transaction and self.is_dirty(db):
            self.clear(db)
            self._on_bypass()

    def close(self) -> None:
        """Do nothing, since this observer installs no hooks."""


class ExactObserver:
    """Records each changed row through the pre-update hook."""

    def __init__(
        self,
        db: sqlite3.Connection,
        handle: int,
        quirks: mode.Quirks,
        on_bypass: Callable[[], None],
    ) -> None:
        from ftsync_producers.capture.native import Hooks

        self.expects_commit = False
        self._quirks = quirks
        self._on_bypass = on_bypass
        self._hooks = Hooks(handle)
        self._recorder = Recorder(self._hooks, quirks.absent_value)
        self._schema_version: int | None = None
        self._ran_ddl = False
        self._missed_changes = False
        self._blobs: set[bytes] = set()
        self._hooks.install(self._recorder.record, self._on_commit)
        # Load the watch list at once. A read just before the first write would start a snapshot,
        # and the write would fail if another connection committed in between.
        with suppress(sqlite3.Error):
            self._follow_schema(sqlite3.Cursor(db))

    def _on_commit(self) -> None:
        """The commit hook. Reports a bypass if some of the changes are not in the outbox."""
        recorder = self._recorder
        unreported = recorder.touched - self._blobs
        if self.expects_commit:  # a virtual table may write its backing tables during the commit
            unreported &= recorder.tables.keys()
        if unreported or recorder.other_schemas or self._missed_changes or self._hooks.errors:
            self._on_bypass()
        recorder.clear()
        self._missed_changes = self._ran_ddl = False
        self._blobs.clear()

    def is_dirty(self, db: sqlite3.Connection) -> bool:
        recorded = self._recorder.touched or self._recorder.other_schemas
        return bool(recorded or self._missed_changes or self._hooks.failed)

    def is_full(self) -> bool:
        return self._recorder.size > SPILL_ROWS

    def events(self, cursor: sqlite3.Cursor) -> list[str]:
        if self._missed_changes or self._hooks.failed:
            return [events.ANYTHING_CHANGED] if self._hooks.is_writing("main") else []
        if self._recorder.touched:
            for table in self._follow_schema(cursor) & self._recorder.touched:
                self._recorder.lose_track_of(table)
        # With no watch list, the workers reconcile at every commit.
        changes = self._recorder.changes() if self._recorder.tables else None
        return list(events.encode_batch(changes)) if changes else []

    def wrote_attached(self, schema: str) -> bool:
        recorded = self._missed_changes or schema.encode() in self._recorder.other_schemas
        return recorded and self._hooks.is_writing(schema)

    def clear(self, db: sqlite3.Connection) -> None:
        self._recorder.clear()
        self._missed_changes = False

    def rolled_back(self, db: sqlite3.Connection) -> None:
        self.clear(db)
        self._blobs.clear()
        if self._ran_ddl:
            # SQLite may reuse the version number that was rolled back for a different schema.
            self._schema_version = None

    def schema_changed(self, cursor: sqlite3.Cursor, schemas: Iterable[str]) -> None:
        for schema in filter(self._hooks.is_writing, schemas):
            if schema != "main":
                self._recorder.other_schemas.add(schema.encode())
                continue
            self._ran_ddl = True
            for table in self._follow_schema(cursor):
                self._recorder.lose_track_of(table)

    def blob_opened(self, cursor: sqlite3.Cursor, table: str, schema: str) -> None:
        if fold_name(schema) != "main":
            self._missed_changes = True
            return
        self._follow_schema(cursor)
        select = "SELECT name FROM main.sqlite_master WHERE name = ? COLLATE NOCASE"
        for (name,) in cursor.execute(select, (table,)).fetchall():
            self._recorder.lose_track_of(name.encode())
            self._blobs.add(name.encode())

    def _follow_schema(self, cursor: sqlite3.Cursor) -> set[bytes]:
        """Reload the watched tables after a schema change, and return the names of those that differ."""
        version = cursor.execute("PRAGMA main.schema_version").fetchall()[0][0]
        if version == self._schema_version:
            return set()
        before, after = self._recorder.tables, tables.load(cursor.connection, self._quirks)
        # Do not cache an empty result: a deleted watch list can return with no schema change.
        self._recorder.tables, self._schema_version = after, version if after else None
        return {name for name in before | after if before.get(name) != after.get(name)}

    def counters(self, cursor: sqlite3.Cursor) -> tuple[int, int]:
        return self._hooks.counters()

    def restore(self, cursor: sqlite3.Cursor, counters: tuple[int, int], schema: str) -> None:
        if self._hooks.counters()[1] != counters[1]:
            outbox.restore_counters(cursor, *counters, schema)
        self._hooks.set_last_insert_rowid(counters[0])

    def check(self, db: sqlite3.Connection) -> None:
        if self._hooks.failed:
            error = next(iter(self._hooks.errors), None)
            self._missed_changes = db.in_transaction
            self._hooks.install(self._recorder.record, self._on_commit)
            if error and not isinstance(error, Exception):
                raise error  # Ctrl-C, or an exit from a signal handler
            log.error("Capture failed, so the indexes are reconciled in full.", exc_info=error)

    def close(self) -> None:
        self._hooks.remove()
