"""The header of a source's wal-index (its `-shm` file), and how far the workers have followed it."""

import os
import sqlite3
import struct
import threading
import weakref
from pathlib import Path
from typing import NamedTuple

from msgspec import Struct

from ftsync_producers.shared.access import companions

_VERSION = 3007000
_HEADER = struct.Struct("=I4xI?3xI4xII8s8x")
_HEADER_COPIES = 2 * _HEADER.size
# Frames copied to the main file, and then frames that a checkpoint has set out to copy.
_CHECKPOINT = struct.Struct("=I28xI")
_CHECKPOINT_LOCK = 121


class Mark(NamedTuple):
    """The end of one commit in the WAL."""

    salt: int = 0
    """Changes whenever the WAL is restarted."""
    frames: int = 0
    checksum: int = 0
    """Of that last frame, and so of all before it."""
    commits: int = 0
    """Counts across restarts, but only for as long as some connection stays open."""


class Header(NamedTuple):
    mark: Mark = Mark()
    backfilled: int = 0
    attempted: int = 0

    @property
    def checkpoint(self) -> tuple[int, int, int]:
        """Changes whenever SQLite writes to the main file."""
        return self.mark.salt, self.backfilled, self.attempted


class Stamp(NamedTuple):
    """Changes whenever anything writes to the main file."""

    inode: int = 0
    size: int = 0
    changed_ns: int = 0

    @classmethod
    def of(cls, source: Path) -> "Stamp":
        found = source.stat()
        return cls(found.st_ino, found.st_size, found.st_ctime_ns)


class Position(Struct):
    """The state of the source that the shadows describe. Times are Unix milliseconds."""

    turn: int = 0
    seen_at: int = 0
    """All that was committed before this is included."""
    mark: Mark = Mark()
    stamp: Stamp = Stamp()
    checkpoint: tuple[int, int, int] = (0, 0, 0)
    """As it was when the stamp was taken."""
    settled: bool = False
    """The main file alone, with that stamp, holds this state."""
    scanned_stamp: Stamp = Stamp()
    scanned_at: int = 0

    def is_current(self, header: Header | None, stamp: Stamp) -> bool:
        if header is None or stamp.inode != self.stamp.inode:
            return False
        if not header.mark.frames:
            return self.settled and stamp == self.stamp
        only_checkpointed = stamp == self.stamp or header.checkpoint != self.checkpoint
        return header.mark[:3] == self.mark[:3] and only_checkpointed


class WalIndex:
    """Valid while the connection that it was made with stays open."""

    def __init__(self, source: Path, db: sqlite3.Connection) -> None:
        db.execute("PRAGMA schema_version").fetchall()  # a first read sets the wal-index up
        in_wal_mode = db.execute("PRAGMA journal_mode").fetchone()[0] == "wal"
        self._file = kept_open(companions(source)[1]) if in_wal_mode else None

    @property
    def exists(self) -> bool:
        return self._file is not None

    def raw(self) -> bytes:
        return b"" if self._file is None else self._file.read(_HEADER_COPIES, 0)

    def header(self, earlier: bytes | None = None) -> Header | None:
        """None if it has changed since `raw` gave `earlier`, is half written, or is of another version.

        A source that is not in WAL mode has the header of an empty WAL.
        """
        if self._file is None:
            return Header()
        raw = self.raw() if earlier is None else earlier
        checkpoint = self._file.read(_CHECKPOINT.size, _HEADER_COPIES)
        # A restart changes the header before it clears the checkpoint's figures.
        return parse_header(raw, checkpoint) if self.raw() == raw else None

    def is_checkpointing(self) -> bool:
        """Whether another process is writing to the main file at this moment."""
        if self._file is None:
            return False
        try:
            os.lseek(self._file.descriptor, _CHECKPOINT_LOCK, os.SEEK_SET)
            os.lockf(self._file.descriptor, os.F_TEST, 1)
        except OSError:
            return True
        return False


def parse_header(raw: bytes, checkpoint: bytes) -> Header | None:
    first, second = raw[: _HEADER.size], raw[_HEADER.size :]
    if len(raw) != _HEADER_COPIES or len(checkpoint) != _CHECKPOINT.size or first != second:
        return None
    version, commits, is_set_up, frames, high, low, salt = _HEADER.unpack(first)
    if version != _VERSION or not is_set_up:
        return None
    mark = Mark(int.from_bytes(salt), frames, high << 32 | low, commits)
    return Header(mark, *_CHECKPOINT.unpack(checkpoint))


_open_files: list["KeptFile"] = []
_opening = threading.Lock()
os.register_at_fork(
    before=_opening.acquire, after_in_parent=_opening.release, after_in_child=_opening.release
)


def kept_open(path: Path) -> "KeptFile":
    """A file that SQLite locks, for reading.

    Closing any descriptor of a file drops all of this process's locks on it, SQLite's included. So
    each stays open until its file has been deleted, and then closes when its last user lets go.
    """
    with _opening:
        wanted = path.stat()
        for file in _open_files:
            if os.path.samestat(file.identity, wanted):
                return file
        _open_files[:] = [file for file in _open_files if os.fstat(file.descriptor).st_nlink]
        _open_files.append(KeptFile(path))
        return _open_files[-1]


class KeptFile:
    def __init__(self, path: Path) -> None:
        self.descriptor = os.open(path, os.O_RDONLY)
        self.identity = os.fstat(self.descriptor)
        # Not at exit, when a connection may still be in use.
        weakref.finalize(self, os.close, self.descriptor).atexit = False

    def read(self, size: int, offset: int) -> bytes:
        return os.pread(self.descriptor, size, offset)
