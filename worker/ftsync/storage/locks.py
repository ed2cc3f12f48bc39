"""Locks between the processes of one host. The kernel frees them the moment their holder dies."""

import fcntl
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Literal, get_args

from ftsync.storage.permissions import create_private
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.errors import StorageError

Purpose = Literal["sync", "embed", "setup", "d1"]
PURPOSES: tuple[Purpose, ...] = get_args(Purpose)


def lock_file(shard: Shard, purpose: Purpose) -> Path:
    # Never the database itself: closing any descriptor of a file drops SQLite's locks on it.
    return Path(f"{shard.index_file}-{purpose}.lock")


@contextmanager
def locked(shard: Shard, purpose: Purpose, *, wait: bool = False) -> Iterator[bool]:
    """Yields whether the lock was taken."""
    path = lock_file(shard, purpose)
    try:
        if not path.exists():
            with suppress(FileExistsError):
                # A replica is made under a lock, and with the permissions of its folder.
                create_private(path, path.parent if shard.is_replica else shard.source)
        descriptor = os.open(path, os.O_RDONLY)
    except OSError as error:
        raise StorageError(f"{error.filename}: {error.strerror}.") from error
    try:
        yield try_lock(descriptor, wait=wait)
    finally:
        os.close(descriptor)


def is_free(shard: Shard, purpose: Purpose) -> bool:
    with locked(shard, purpose) as is_mine:
        return is_mine


class SetUpMark:
    """Tells an index file that was lost from one that `remove` has taken away.

    With capture from the WAL, the source holds no sign of ftsync. The setup lock's file is that sign.
    `remove` takes away its permissions before deleting it, which a worker can still see afterwards.
    """

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None

    def note(self, shard: Shard) -> None:
        with suppress(OSError):
            file = lock_file(shard, "setup").open("rb")
            self.close()
            self._file = file

    def holds(self, shard: Shard) -> bool:
        if self._file is None:
            return lock_file(shard, "setup").exists()
        return bool(stat.S_IMODE(os.fstat(self._file.fileno()).st_mode))

    def close(self) -> None:
        if self._file:
            self._file.close()
            self._file = None

    __del__ = close


def revoke_set_up(shard: Shard) -> None:
    with suppress(FileNotFoundError):
        lock_file(shard, "setup").chmod(0)
        lock_file(shard, "setup").unlink()


def try_lock(descriptor: int, *, wait: bool = False) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except BlockingIOError:
        return False
    return True
