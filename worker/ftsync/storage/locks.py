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
    # Never lock the database file itself: closing any descriptor of a file drops SQLite's locks on
    # it.
    return Path(f"{shard.index_file}-{purpose}.lock")


@contextmanager
def locked(shard: Shard, purpose: Purpose, *, wait: bool = False) -> Iterator[bool]:
    """Try to take one of the shard's locks, and yield whether it was taken."""
    path = lock_file(shard, purpose)
    try:
        if not path.exists():
            with suppress(FileExistsError):
                # A replica is created under a lock, so it may not exist yet. Use its folder's
                # permissions.
                create_private(path, path.parent if shard.is_replica else shard.source)
        descriptor = os.open(path, os.O_RDONLY)
    except OSError as error:
        raise StorageError(f"{error.filename}: {error.strerror}.") from error
    try:
        yield try_lock(descriptor, wait=wait)
    finally:
        os.close(descriptor)


def is_free(shard: Shard, purpose: Purpose) -> bool:
    with locked(shard, purpose) as is_taken:
        return is_taken


class SetUpMark:
    """Tells whether a missing index file was lost, or was deleted on purpose by `remove`.

    With capture from the WAL, nothing in the source shows that `apply` has run, so the setup lock's
    file serves as the sign. `remove` clears that file's permissions before deleting it. A worker
    that has the file open can therefore tell `remove` from any other deletion.
    """

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None

    def note(self, shard: Shard) -> None:
        """Open the setup lock's file, if it exists, and keep it open."""
        with suppress(OSError):
            file = lock_file(shard, "setup").open("rb")
            self.close()
            self._file = file

    def holds(self, shard: Shard) -> bool:
        """Whether the shard is still set up."""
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
