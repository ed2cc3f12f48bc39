"""For capture from the WAL: a connection that installs no hooks, and only announces its commits."""

import sqlite3
from collections.abc import Callable
from functools import wraps
from typing import Any, ClassVar

from ftsync_producers.publish.publisher import Publisher, attached_files
from ftsync_producers.publish.subclasses import cursor_factory


class AnnouncingCursor(sqlite3.Cursor):
    connection: "AnnouncingConnection"


class AnnouncingConnection(sqlite3.Connection):
    _ftsync_publisher: ClassVar[Publisher]

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        file = attached_files(self)["main"]
        if not (shard := self._ftsync_publisher.shard_of(file)):
            self._ftsync_publisher.warn_not_a_source(file)
        self._ftsync_shard = shard.number if shard else None
        self._ftsync_changes = 0

    def cursor(self, factory: Any = sqlite3.Cursor) -> Any:
        return super().cursor(cursor_factory(AnnouncingCursor, factory))

    def execute(self, sql: str, parameters: Any = (), /) -> sqlite3.Cursor:
        return super().cursor(AnnouncingCursor).execute(sql, parameters)

    def executemany(self, sql: str, rows: Any, /) -> sqlite3.Cursor:
        return super().cursor(AnnouncingCursor).executemany(sql, rows)

    def executescript(self, script: str, /) -> sqlite3.Cursor:
        return super().cursor(AnnouncingCursor).executescript(script)

    def commit(self) -> None:
        super().commit()
        self._ftsync_ended(committed=True)

    def rollback(self) -> None:
        super().rollback()
        self._ftsync_ended(committed=False)

    def __exit__(self, error_type: Any, error: Any, traceback: Any, /) -> Any:
        result = super().__exit__(error_type, error, traceback)
        self._ftsync_ended(committed=error_type is None)
        return result

    def _ftsync_ended(self, committed: bool) -> None:
        """Announce the transaction that has just ended, if it committed and changed any rows."""
        if (changes := self.total_changes) != self._ftsync_changes:
            self._ftsync_changes = changes
            if committed and self._ftsync_shard is not None:
                self._ftsync_publisher.announcer.committed(self._ftsync_shard)


def _then_announce(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def run(cursor: AnnouncingCursor, sql: str, /, *arguments: Any) -> Any:
        result = method(cursor, sql, *arguments)
        if not cursor.connection.in_transaction:
            cursor.connection._ftsync_ended(committed=sql.lstrip()[:8].upper() != "ROLLBACK")
        return result

    return run


for _name in ("execute", "executemany", "executescript"):
    setattr(AnnouncingCursor, _name, _then_announce(getattr(sqlite3.Cursor, _name)))
