"""The two ways of knowing what a connection has written: exactly, or only that it has."""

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
    """The connection's own methods are committing, and have written the outbox."""

    def is_dirty(self, db: sqlite3.Connection) -> bool:
        """Whether anything may have been written that is not yet in the outbox."""

    def is_full(self) -> bool: ...

    def events(self, cursor: sqlite3.Cursor) -> list[str]:
        """For the main database. The caller holds its write lock."""

    def wrote_attached(self, schema: str) -> bool: ...

    def clear(self, db: sqlite3.Connection) -> None: ...

    def rolled_back(self, db: sqlite3.Connection) -> None: ...

    def schema_changed(self, cursor: sqlite3.Cursor, schemas: Iterable[str]) -> None: ...

    def blob_opened(self, cursor: sqlite3.Cursor, table: str, schema: str) -> None: ...

    def counters(self, cursor: sqlite3.Cursor) -> tuple[int, int]: ...

    def restore(self, cursor: sqlite3.Cursor, counters: tuple[int, int], schema: str) -> None: ...

    def check(self, db: sqlite3.Connection) -> None:
        """Called after each statement."""

    def close(self) -> None: ...


class CoarseObserver:
    """For a Python without the hook: any write is a reconcile."""

    def __init__(self, on_escape: Callable[[], None]) -> None:
        self._on_escape = on_escape
        self.expects_commit = False
        self._reported = 0
        self._uncounted = False

    def is_dirty(self, db: sqlite3.Connection) -> bool:
        return self._uncounted or bool(total_changes(db) != self._reported)

    def is_full(self) -> bool:
        return False

    def events(self, cursor: sqlite3.Cursor) -> list[str]:
        return [events.ANYTHING_CHANGED]

    def wrote_attached(self, schema: str) -> bool:
        return True

    def clear(self, db: sqlite3.Connection) -> None:
        self._reported, self._uncounted = total_changes(db), False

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
            self._on_escape()

    def close(self) -> None:
        """There is nothing to undo."""


class ExactObserver:
    def __init__(
        self,
        db: sqlite3.Connection,
        handle: int,
        quirks: mode.Quirks,
        on_escape: Callable[[], None],
    ) -> None:
        from ftsync_producers.capture.native import Hooks

        self.expects_commit = False
        self._quirks = quirks
        self._on_escape = on_escape
        self._hooks = Hooks(handle)
        self._recorder = Recorder(self._hooks, quirks.absent_value)
        self._version: int | None = None
        self._own_ddl = False
        self._deaf = False
        self._blobs: set[bytes] = set()
        self._hooks.install(self._recorder.record, self._committing)
        # Now, because a read just before the first write could fail that write as a stale snapshot.
        with suppress(sqlite3.Error):
            self._follow_schema(sqlite3.Cursor(db))

    def _committing(self) -> None:
        recorder = self._recorder
        unreported = recorder.touched - self._blobs
        if self.expects_commit:  # a virtual table may still write its own tables at this point
            unreported &= recorder.tables.keys()
        if unreported or recorder.other_schemas or self._deaf or self._hooks.errors:
            self._on_escape()
        recorder.clear()
        self._deaf = self._own_ddl = False
        self._blobs.clear()

    def is_dirty(self, db: sqlite3.Connection) -> bool:
        return bool(
            self._recorder.touched
            or self._recorder.other_schemas
            or self._deaf
            or self._hooks.failed
        )

    def is_full(self) -> bool:
        return self._recorder.size > SPILL_ROWS

    def events(self, cursor: sqlite3.Cursor) -> list[str]:
        if self._deaf or self._hooks.failed:
            return [events.ANYTHING_CHANGED] if self._hooks.is_writing("main") else []
        if self._recorder.touched:
            for table in self._follow_schema(cursor) & self._recorder.touched:
                self._recorder.lose_track_of(table)
        # With no watch list, the workers reconcile at every commit.
        changes = self._recorder.changes() if self._recorder.tables else None
        return list(events.encode_batch(changes)) if changes else []

    def wrote_attached(self, schema: str) -> bool:
        recorded = self._deaf or schema.encode() in self._recorder.other_schemas
        return recorded and self._hooks.is_writing(schema)

    def clear(self, db: sqlite3.Connection) -> None:
        self._recorder.clear()
        self._deaf = False

    def rolled_back(self, db: sqlite3.Connection) -> None:
        self.clear(db)
        self._blobs.clear()
        if self._own_ddl:
            self._version = None  # its number may be given out again, to a different schema

    def schema_changed(self, cursor: sqlite3.Cursor, schemas: Iterable[str]) -> None:
        for schema in filter(self._hooks.is_writing, schemas):
            if schema != "main":
                self._recorder.other_schemas.add(schema.encode())
                continue
            self._own_ddl = True
            for table in self._follow_schema(cursor):
                self._recorder.lose_track_of(table)

    def blob_opened(self, cursor: sqlite3.Cursor, table: str, schema: str) -> None:
        if fold_name(schema) != "main":
            self._deaf = True
            return
        self._follow_schema(cursor)
        found = cursor.execute(
            "SELECT name FROM main.sqlite_master WHERE name = ? COLLATE NOCASE", (table,)
        )
        for (name,) in found.fetchall():
            self._recorder.lose_track_of(name.encode())
            self._blobs.add(name.encode())

    def _follow_schema(self, cursor: sqlite3.Cursor) -> set[bytes]:
        """Reload if the schema has changed, and return the tables whose descriptions then differ."""
        version = cursor.execute("PRAGMA main.schema_version").fetchall()[0][0]
        if version == self._version:
            return set()
        before, after = self._recorder.tables, tables.load(cursor.connection, self._quirks)
        # A list that was wiped can be put back with no change of schema, so it is not remembered.
        self._recorder.tables, self._version = after, version if after else None
        return {
            table for table in before.keys() | after.keys() if before.get(table) != after.get(table)
        }

    def counters(self, cursor: sqlite3.Cursor) -> tuple[int, int]:
        return self._hooks.counters()

    def restore(self, cursor: sqlite3.Cursor, counters: tuple[int, int], schema: str) -> None:
        if self._hooks.counters()[1] != counters[1]:
            outbox.restore_counters(cursor, *counters, schema)
        self._hooks.set_last_insert_rowid(counters[0])

    def check(self, db: sqlite3.Connection) -> None:
        if self._hooks.failed:
            error = next(iter(self._hooks.errors), None)
            self._deaf = db.in_transaction
            self._hooks.install(self._recorder.record, self._committing)
            if error and not isinstance(error, Exception):
                raise error  # Ctrl-C, or an exit from a signal handler
            log.error("Capture failed, so the indexes are reconciled in full.", exc_info=error)

    def close(self) -> None:
        self._hooks.remove()
