"""A connection that is reopened when its database file is replaced."""

import sqlite3
from collections.abc import Callable
from pathlib import Path
from typing import Generic, TypeVar

from ftsync_producers.shared.errors import StorageError

Connection = TypeVar("Connection", bound=sqlite3.Connection)


class FollowedFile(Generic[Connection]):
    def __init__(self, path: Path, connect: Callable[[], Connection]) -> None:
        self._path = path
        self._connect = connect
        self.current: Connection | None = None
        """None while the file is closed."""
        self._seen = (0, 0)
        """The file's inode and mtime when it was opened."""
        self._size = 0

    @property
    def inode(self) -> int:
        return self._seen[0]

    def connection(self, *, if_modified: bool = False) -> Connection:
        """Return the connection, reopened if the file was replaced or has shrunk.

        With `if_modified`, any write to the file reopens it too. SQLite does not notice a backup
        that is copied over a database in WAL mode, and reading a memory-mapped file beyond its end
        kills the process.
        """
        try:
            info = self._path.stat()
            now, size = (info.st_ino % 2**63, info.st_mtime_ns), info.st_size
        except FileNotFoundError:
            now, size = (0, 0), 0
        except OSError as error:
            raise StorageError(f"{self._path}: {error.strerror}.") from error
        replaced = now[0] != self._seen[0] or size < self._size
        self._size = size
        if self.current is None or replaced or (if_modified and now != self._seen):
            self.close()
            self.current, self._seen = self._connect(), now
        return self.current

    def close(self) -> None:
        if self.current:
            self.current.close()
            self.current = None
