"""Subclasses of `sqlite3.Connection` and `sqlite3.Cursor` that run each statement through `Capture`."""

import sqlite3
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial, wraps
from typing import Any, ClassVar, Self

from ftsync_producers.capture.observers import total_changes
from ftsync_producers.capture.statements import Effect, classify
from ftsync_producers.capture.transactions import Capture
from ftsync_producers.publish.publisher import Publisher
from ftsync_producers.publish.subclasses import cursor_factory
from ftsync_producers.shared.sqlite.database import plain_text
from ftsync_producers.shared.sqlite.sqltext import split_statements

_execute, _cursor, _WRITE = sqlite3.Cursor.execute, sqlite3.Connection.cursor, Effect.WRITE


class CapturingCursor(sqlite3.Cursor):
    connection: "CapturingConnection"
    _buffered: deque[Any] | None = None
    """RETURNING rows that were read early, so that an autocommit statement could commit."""

    def execute(self, sql: str, parameters: Any = (), /) -> Self:
        db, effect = self.connection, classify(sql)
        capture = db._ftsync
        with capture.lock:
            if self._buffered is not None:
                self._buffered = None
            if effect is _WRITE and (db.in_transaction or capture.opens_transaction(db)):
                capture.writing += 1  # the commonest case of `Capture.run`, inlined for speed
                try:
                    return _execute(self, sql, parameters)
                finally:
                    capture.after_write(db, False)
            return capture.run(db, effect, partial(_execute, self, sql, parameters), self._buffer)

    def executemany(self, sql: str, rows: Iterable[Any], /) -> Self:
        db, effect = self.connection, classify(sql)
        with db._ftsync.lock:
            self._buffered = None
            if effect not in (Effect.WRITE, Effect.UNNOTICED_WRITE):
                return super().executemany(sql, rows)
            return db._ftsync.run_many(db, effect, partial(super().executemany, sql), rows)

    def executescript(self, script: str, /) -> Self:
        db = self.connection
        capture = db._ftsync
        with capture.lock:
            # Python's own method raises the right error for an invalid script. Given an empty
            # script instead of a valid one, it only commits any open transaction, where Python
            # would.
            is_valid = isinstance(script, str) and "\0" not in script and script.encode()
            capture.committing(db, partial(super().executescript, "" if is_valid else script))
            cursor = sqlite3.Cursor(db)
            drain = partial(deque[Any], cursor, maxlen=0)
            for sql in split_statements(script):
                effect = Effect.UNNOTICED_WRITE if classify(sql) is Effect.WRITE else classify(sql)
                with plain_text(db):  # the rows are discarded, so invalid UTF-8 must not raise
                    capture.run(db, effect, partial(cursor.execute, sql), drain)
                    drain()
        return self

    def _buffer(self) -> None:
        if self.description:
            self._buffered = deque(super().fetchall())

    def __next__(self) -> Any:
        with self.connection._ftsync.lock:
            return self._buffered.popleft() if self._buffered else super().__next__()

    def fetchone(self) -> Any:
        with self.connection._ftsync.lock:
            return self._buffered.popleft() if self._buffered else super().fetchone()

    def fetchmany(self, size: int | None = None) -> list[Any]:
        size = self.arraysize if size is None else size
        with self.connection._ftsync.lock:
            if rows := self._buffered:
                count = min(size, len(rows)) if size > 0 else len(rows)
                return [rows.popleft() for _ in range(count)]
            return super().fetchmany(size)

    def fetchall(self) -> list[Any]:
        with self.connection._ftsync.lock:
            rows, self._buffered = self._buffered, None
            return list(rows) if rows else super().fetchall()

    def close(self) -> None:
        self._buffered = None
        super().close()


class CapturingConnection(sqlite3.Connection):
    _ftsync_publisher: ClassVar[Publisher]
    _ftsync: Capture

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        self._remove_hooks()
        opening = partial(super().__init__, *arguments, **keywords)
        self._ftsync = Capture(self._ftsync_publisher, self, opening)

    def cursor(self, factory: Any = sqlite3.Cursor) -> Any:
        return super().cursor(cursor_factory(CapturingCursor, factory))

    def execute(self, sql: str, parameters: Any = (), /) -> sqlite3.Cursor:
        return _cursor(self, CapturingCursor).execute(sql, parameters)

    def executemany(self, sql: str, rows: Iterable[Any], /) -> sqlite3.Cursor:
        return _cursor(self, CapturingCursor).executemany(sql, rows)

    def executescript(self, script: str, /) -> sqlite3.Cursor:
        return _cursor(self, CapturingCursor).executescript(script)

    def commit(self) -> None:
        with self._ftsync.lock:
            self._ftsync.committing(self, super().commit)

    def rollback(self) -> None:
        with self._ftsync.lock:
            self._ftsync.observer.check(self)
            super().rollback()
            # With `autocommit=True`, Python's `rollback` does nothing.
            if getattr(self, "autocommit", False) is not True:
                self._ftsync.observer.rolled_back(self)

    def __exit__(self, error_type: Any, error: Any, traceback: Any, /) -> Any:
        if error_type is None:
            try:
                CapturingConnection.commit(self)
            except BaseException:
                CapturingConnection.rollback(self)
                raise
        else:
            CapturingConnection.rollback(self)
        return False

    def __setattr__(self, name: str, value: Any) -> None:
        can_commit = name in ("isolation_level", "autocommit")
        if can_commit and "_ftsync" in vars(self):
            with self._ftsync.lock:
                self._ftsync.committing(self, partial(super().__setattr__, name, value))
        else:
            super().__setattr__(name, value)

    def blobopen(
        self, table: str, column: str, row: int, /, *, readonly: bool = False, name: str = "main"
    ) -> sqlite3.Blob:
        with self._ftsync.lock:
            blob = super().blobopen(table, column, row, readonly=readonly, name=name)
            if not readonly:
                self._ftsync.blob_opened(self, blob, table, name)
            return blob

    @property
    def total_changes(self) -> int:
        count: int = total_changes(self) - self._ftsync.hidden_changes
        return count

    def close(self) -> None:
        with suppress(sqlite3.ProgrammingError, AttributeError):
            self._ftsync.observer.check(self)
        super().close()

    def __del__(self) -> None:
        self._remove_hooks()
        if finalize := getattr(super(), "__del__", None):
            finalize()

    def _remove_hooks(self) -> None:
        """Remove the hooks if the connection is open. A closed connection's handle has been freed."""
        with suppress(sqlite3.ProgrammingError, AttributeError):
            # Reading this attribute raises if the connection is closed.
            self.in_transaction  # noqa: B018
            self._ftsync.finalize(self)


def _locked(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def locked(db: CapturingConnection, /, *arguments: Any, **keywords: Any) -> Any:
        with db._ftsync.lock:
            return method(db, *arguments, **keywords)

    return locked


# These methods take SQLite's mutex while they hold the GIL, so they too need `Capture.lock`.
for _name in vars(sqlite3.Connection):
    if _name.startswith(("create_", "set", "getconfig", "enable_", "load_")):
        setattr(CapturingConnection, _name, _locked(getattr(sqlite3.Connection, _name)))
