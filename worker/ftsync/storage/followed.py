"""A connection that follows its file when another takes its place."""

import sqlite3
from collections.abc import Callable
from pathlib import Path

from ftsync_producers.errors import StorageError


class FollowedFile:
    def __init__(self, path: Path, connect: Callable[[], sqlite3.Connection]) -> None:
        self._path = path
        self._connect = connect
        self._db: sqlite3.Connection | None = None
        self._seen = (0, 0)

    @property
    def inode(self) -> int:
        return self._seen[0]

    def connection(self, *, if_modified: bool = False) -> sqlite3.Connection:
        """Reconnect if another file has taken the name or, on request, if this one was written.

        SQLite does not notice a backup that is copied over a file in WAL mode.
        """
        try:
            found = self._path.stat()
            now = found.st_ino % 2**63, found.st_mtime_ns
        except FileNotFoundError:
            now = 0, 0
        except OSError as error:
            raise StorageError(f"{self._path}: {error.strerror}.") from error
        if self._db is None or now[0] != self._seen[0] or (if_modified and now != self._seen):
            self.close()
            self._db, self._seen = self._connect(), now
        return self._db

    def close(self) -> None:
        if self._db:
            self._db.close()
            self._db = None
