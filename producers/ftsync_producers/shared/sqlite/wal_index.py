"""The header of a source's wal-index (its `-shm` file), and how far the workers have followed it."""

import sqlite3
import struct
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from msgspec import Struct

from ftsync_producers.shared.sqlite.access import wal_files
from ftsync_producers.shared.sqlite.file_stats import FileStat
from ftsync_producers.shared.sqlite.kept_files import kept_open

_VERSION = 3007000
_HEADER = struct.Struct("=I4xI?3xI4xII8s8x")
_HEADER_COPIES = 2 * _HEADER.size
# Frames copied to the main file, and then frames that a checkpoint has set out to copy.
_CHECKPOINT = struct.Struct("=I28xI")
# The bytes of the file that SQLite locks. Every connected process has a shared lock on the last.
_WRITE_LOCK, _CHECKPOINT_LOCK, _CONNECTED_LOCK = 120, 121, 128
# The file is made of blocks, whose first halves list the page that each frame holds.
_BLOCK_BYTES = 32768
_FIRST_PAGE_LIST = 136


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

    @property
    def is_copied(self) -> bool:
        """Whether the main file holds all that the WAL does."""
        return self.backfilled == self.mark.frames


class Position(Struct):
    """The state of the source that the shadows describe. Times are Unix milliseconds."""

    turn: int = 0
    seen_at: int = 0
    """All that was committed before this is included."""
    mark: Mark = Mark()
    stamp: FileStat = FileStat()
    checkpoint: tuple[int, int, int] = (0, 0, 0)
    """As it was when the stamp was taken."""
    settled: bool = False
    """The main file alone, with that stamp, holds this state."""
    copied_commits: int | None = None
    """The count of commits when the stamp was taken, if the WAL was fully checkpointed then."""
    stamp_is_stale: bool = False
    """A checkpoint kept the last turn from looking at the main file."""
    scanned_stamp: FileStat = FileStat()
    """The last stamp at which the main file was known not to have been overwritten unseen."""
    scanned_at: int = 0
    doubted_turn: int = 0
    doubted_at: int = 0
    """The turn and the time at which the pending audit became necessary."""
    reopening_ms: tuple[int, ...] = ()
    """What page scans cost, on each of the last few times that the source was opened again."""

    @property
    def owes_audit(self) -> bool:
        return self.scanned_stamp != self.stamp

    def is_current(self, header: Header | None, stamp: FileStat) -> bool:
        """Whether the last turn saw the source as it is now. An audit may be owed all the same."""
        if header is None or stamp != self.stamp:
            return False
        return header.mark[:3] == self.mark[:3] if header.mark.frames else self.settled


class WalIndex:
    """Valid while the connection that it was made with stays open."""

    def __init__(self, source: Path, db: sqlite3.Connection) -> None:
        db.execute("PRAGMA schema_version").fetchall()  # a first read sets the wal-index up
        in_wal_mode = db.execute("PRAGMA journal_mode").fetchone()[0] == "wal"
        self.file = kept_open(wal_files(source)[1]) if in_wal_mode else None

    def raw(self) -> bytes:
        return b"" if self.file is None else self.file.read(_HEADER_COPIES, 0)

    def header(self, earlier: bytes | None = None) -> Header | None:
        """None if it has changed since `raw` gave `earlier`, is half written, or is of another version.

        A source that is not in WAL mode has the header of an empty WAL.
        """
        if self.file is None:
            return Header()
        raw = self.raw() if earlier is None else earlier
        checkpoint = self.file.read(_CHECKPOINT.size, _HEADER_COPIES)
        # A restart changes the header before it clears the checkpoint's figures.
        return parse_header(raw, checkpoint) if self.raw() == raw else None

    def listed_pages(self) -> list[int]:
        """The page of each frame, perhaps with more after them.

        The list outlasts a checkpoint that truncates the WAL, until the next frame is written.
        """
        pages: list[int] = []
        start, end = _FIRST_PAGE_LIST, _BLOCK_BYTES // 2
        while self.file and (listed := memoryview(self.file.read(end - start, start)).cast("I")):
            pages += takewhile(bool, listed)
            if not listed[-1]:
                break
            start, end = end + _BLOCK_BYTES // 2, end + _BLOCK_BYTES
        return pages

    def is_checkpointing(self) -> bool:
        """Whether another process is writing to the main file at this moment."""
        return self.file is not None and self.file.is_locked(_CHECKPOINT_LOCK)

    def is_being_written(self) -> bool:
        """Whether another process is in a write transaction."""
        return self.file is not None and self.file.is_locked(_WRITE_LOCK)

    def is_shared(self) -> bool:
        """Whether another process is connected."""
        return self.file is not None and self.file.is_locked(_CONNECTED_LOCK)


def parse_header(raw: bytes, checkpoint: bytes) -> Header | None:
    first, second = raw[: _HEADER.size], raw[_HEADER.size :]
    if len(raw) != _HEADER_COPIES or len(checkpoint) != _CHECKPOINT.size or first != second:
        return None
    version, commits, is_set_up, frames, high, low, salt = _HEADER.unpack(first)
    if version != _VERSION or not is_set_up:
        return None
    mark = Mark(int.from_bytes(salt), frames, high << 32 | low, commits)
    return Header(mark, *_CHECKPOINT.unpack(checkpoint))
