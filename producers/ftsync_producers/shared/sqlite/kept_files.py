"""Reading the files that SQLite locks, without dropping SQLite's locks.

Closing any descriptor of a file drops all of this process's locks on that file. So a descriptor
stays open until its file has been deleted, or until the process has no connection to the database.
"""

import fcntl
import os
import struct
import sys
import threading
import weakref
from contextlib import suppress
from pathlib import Path

opening = threading.RLock()
"""Held while a connection to a source is opened, so that no descriptor is closed meanwhile."""

_open_files: list["KeptFile"] = []
_may_close = threading.Event()
os.register_at_fork(
    before=opening.acquire, after_in_parent=opening.release, after_in_child=opening.release
)


class KeptFile:
    """A read-only descriptor that is kept open for as long as closing it could drop a lock."""

    def __init__(self, path: Path) -> None:
        self.descriptor = os.open(path, os.O_RDONLY)
        self.identity = os.fstat(self.descriptor)
        self._finalizer = weakref.finalize(self, os.close, self.descriptor)
        self._finalizer.atexit = False  # a connection may still be in use at exit

    def read(self, size: int, offset: int) -> bytes:
        return os.pread(self.descriptor, size, offset)

    def is_locked(self, offset: int) -> bool:
        """Whether another process holds a read or write lock on this byte."""
        # The fields of `struct flock` have a different order on Linux than on macOS and BSD.
        if sys.platform == "linux":
            layout, fields, type_at = "hhqqi4x", (fcntl.F_WRLCK, os.SEEK_SET, offset, 1, 0), 0
        else:
            layout, fields, type_at = "qqihh4x", (offset, 1, 0, fcntl.F_WRLCK, os.SEEK_SET), 3
        answer = fcntl.fcntl(self.descriptor, fcntl.F_GETLK, struct.pack(layout, *fields))
        return bool(struct.unpack(layout, answer)[type_at] != fcntl.F_UNLCK)

    def is_open_elsewhere(self) -> bool:
        """Whether this process has another descriptor of the file, such as an SQLite connection's."""
        for name in os.listdir("/dev/fd"):  # noqa: PTH208
            with suppress(OSError):
                info = os.fstat(int(name))
                if int(name) != self.descriptor and os.path.samestat(info, self.identity):
                    return True
        return False

    def is_at(self, path: Path) -> bool:
        try:
            return os.path.samestat(self.identity, path.stat())
        except OSError:
            return False

    def is_deleted(self) -> bool:
        return not os.fstat(self.descriptor).st_nlink

    def current_path(self) -> Path | None:
        """Return the file's path after any rename, or None if it is deleted or there is no /proc."""
        with suppress(OSError):
            if self.is_at(path := Path(f"/proc/self/fd/{self.descriptor}").readlink()):
                return path
        return None

    def close(self) -> None:
        self._finalizer()
        self.descriptor = -1


def kept_open(path: Path) -> KeptFile:
    """Return the process's shared descriptor of this file, and open it on first use."""
    with opening:
        # Forget deleted files. The finalizer closes each when the last reference to it goes.
        _open_files[:] = [file for file in _open_files if not file.is_deleted()]
        info = path.stat()
        for file in _open_files:
            if os.path.samestat(file.identity, info):
                return file
        _open_files.append(KeptFile(path))
        return _open_files[-1]


def allow_closing() -> None:
    """Let `close_if_unused` close files. Call this only in ftsync's own processes.

    In an application, any thread may be opening the database at the moment a file is closed.
    """
    _may_close.set()


def close_if_unused(*files: KeptFile) -> None:
    """Close the files of one database, unless some connection of this process has it open."""
    if not _may_close.is_set():
        return
    with opening, suppress(OSError):
        if not any(file.is_open_elsewhere() for file in files):
            for file in files:
                file.close()
            _open_files[:] = [file for file in _open_files if file.descriptor >= 0]
