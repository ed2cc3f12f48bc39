"""The header of a source's wal-index, and how far the workers have followed the WAL.

The wal-index is SQLite's `-shm` file. Its header says where the last commit ends in the WAL, and
how much of the WAL has been checkpointed into the main file. The WAL is a series of frames, each a
new copy of one page. Once all frames are checkpointed, SQLite restarts the WAL: it picks a new
salt, and overwrites the file from the front.
"""

import sqlite3
import struct
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from msgspec import Struct, field

from ftsync_producers.shared.sqlite.access import wal_files
from ftsync_producers.shared.sqlite.file_stats import FileStat
from ftsync_producers.shared.sqlite.kept_files import kept_open

_VERSION = 3007000
_HEADER = struct.Struct("=I4xI?3xI4xII8s8x")
_HEADER_COPIES = 2 * _HEADER.size
# The number of frames copied to the main file, and the number that a checkpoint has set out to copy.
_CHECKPOINT = struct.Struct("=I28xI")
# The offsets of the bytes that SQLite locks. Every connected process holds a shared lock on the last.
_WRITE_LOCK, _CHECKPOINT_LOCK, _CONNECTED_LOCK = 120, 121, 128
# The file is made of blocks. The first half of each block lists page numbers, one for each frame.
_BLOCK_BYTES = 32768
_FIRST_PAGE_LIST = 136


class CommitPosition(NamedTuple):
    """Where a commit ends in the WAL."""

    salt: int = 0
    """Changes whenever the WAL is restarted."""
    frames: int = 0
    """The number of the commit's last frame, or 0 if the WAL is empty."""
    checksum: int = 0
    """The checksum of that frame, which also covers all earlier frames."""
    commits: int = 0
    """The commit counter. It survives restarts of the WAL, but only while some connection stays open."""


class Header(NamedTuple):
    commit: CommitPosition = CommitPosition()
    """The position of the last commit."""
    backfilled: int = 0
    """The number of frames that have been copied to the main file."""
    attempted: int = 0
    """The number of frames that a checkpoint has set out to copy."""

    @property
    def checkpoint(self) -> tuple[int, int, int]:
        """A value that changes whenever a checkpoint writes to the main file."""
        return self.commit.salt, self.backfilled, self.attempted

    @property
    def is_copied(self) -> bool:
        """Whether every frame of the WAL has been copied to the main file."""
        return self.backfilled == self.commit.frames


class Position(Struct):
    """The state of the source that the shadows describe.

    The index file stores this as JSON, under the keys that `name` gives. Times are Unix milliseconds.
    An audit is a precautionary page scan, for when a program such as `cp` may have written the main
    file around the time of a checkpoint.
    """

    turn: int = 0
    """The number of turns that have moved this position."""
    seen_at: int = 0
    """The shadows include every commit made before this time."""
    commit: CommitPosition = field(name="mark", default=CommitPosition())
    main_stat: FileStat = field(name="stamp", default=FileStat())
    checkpoint: tuple[int, int, int] = (0, 0, 0)
    """`Header.checkpoint` at the moment `main_stat` was taken."""
    is_in_main_file: bool = field(name="settled", default=False)
    """The main file alone contains this state, for as long as its stat equals `main_stat`."""
    copied_commits: int | None = None
    """The commit counter when `main_stat` was taken, if the WAL was fully checkpointed then."""
    stat_is_stale: bool = field(name="stamp_is_stale", default=False)
    """A running checkpoint kept the last turn from updating `main_stat`."""
    verified_stat: FileStat = field(name="scanned_stamp", default=FileStat())
    """Equals `main_stat` unless an audit is owed."""
    scanned_at: int = 0
    audit_needed_turn: int = field(name="doubted_turn", default=0)
    audit_needed_at: int = field(name="doubted_at", default=0)
    """The turn and the time at which the pending audit became necessary."""
    reopening_ms: tuple[int, ...] = ()
    """The duration of the page scan after each recent reopening of the source. 0 means no scan."""

    @property
    def owes_audit(self) -> bool:
        return self.verified_stat != self.main_stat

    def is_current(self, header: Header | None, stat: FileStat) -> bool:
        """Whether the last turn saw the source as it is now. An audit may be owed all the same."""
        if header is None or stat != self.main_stat:
            return False
        # Leave out the commit counter, which is reset when the last connection closes.
        return (
            header.commit[:3] == self.commit[:3] if header.commit.frames else self.is_in_main_file
        )


class WalIndex:
    """Reads a database's wal-index. It is valid only while the connection `db` stays open."""

    def __init__(self, source: Path, db: sqlite3.Connection) -> None:
        db.execute("PRAGMA schema_version").fetchall()  # a first read sets the wal-index up
        in_wal_mode = db.execute("PRAGMA journal_mode").fetchone()[0] == "wal"
        self.file = kept_open(wal_files(source)[1]) if in_wal_mode else None

    def raw(self) -> bytes:
        return b"" if self.file is None else self.file.read(_HEADER_COPIES, 0)

    def header(self, earlier: bytes | None = None) -> Header | None:
        """Read the header. A source that is not in WAL mode has the header of an empty WAL.

        Returns None if the header is half written, has an unknown version, or differs from
        `earlier`, a previous result of `raw`.
        """
        if self.file is None:
            return Header()
        raw = self.raw() if earlier is None else earlier
        checkpoint = self.file.read(_CHECKPOINT.size, _HEADER_COPIES)
        # Read the header again, since a restart changes the header before it clears the checkpoint's
        # counts.
        return parse_header(raw, checkpoint) if self.raw() == raw else None

    def listed_pages(self) -> list[int]:
        """Return the page number of each frame, in order. Stale entries may follow the last frame's.

        The list survives a checkpoint that truncates the WAL, until the next frame is written.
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
    """Decode the header. SQLite writes two copies, which differ while it is changing them."""
    first, second = raw[: _HEADER.size], raw[_HEADER.size :]
    if len(raw) != _HEADER_COPIES or len(checkpoint) != _CHECKPOINT.size or first != second:
        return None
    version, commits, is_set_up, frames, high, low, salt = _HEADER.unpack(first)
    if version != _VERSION or not is_set_up:
        return None
    commit = CommitPosition(int.from_bytes(salt), frames, high << 32 | low, commits)
    return Header(commit, *_CHECKPOINT.unpack(checkpoint))
