"""The format of the `-wal` file, and checking that the file is the one that its wal-index describes."""

import os
import struct
from pathlib import Path
from typing import NamedTuple

from ftsync_producers.shared.sqlite.wal_index import CommitPosition

# Only the page size and the salt are decoded.
FILE_HEADER = struct.Struct(">8xI4xQ8x")
FRAME_HEADER = struct.Struct(">IIQQ")


class Frame(NamedTuple):
    """The header of a frame. A copy of one database page follows it."""

    page: int
    commit_size: int
    """The database's size in pages if this frame ends a commit, and otherwise 0."""
    salt: int
    checksum: int

    @property
    def is_unsalted(self) -> bool:
        """After a ROLLBACK TO, some versions of SQLite commit frames with no salt and no checksum."""
        return not (self.salt or self.checksum)


def read_file_header(descriptor: int) -> tuple[int, int] | None:
    """Return the page size and the salt, or None if the file is too short."""
    raw = os.pread(descriptor, FILE_HEADER.size, 0)
    return FILE_HEADER.unpack(raw) if len(raw) == FILE_HEADER.size else None


def read_frame(descriptor: int, offset: int) -> Frame | None:
    raw = os.pread(descriptor, FRAME_HEADER.size, offset)
    return Frame(*FRAME_HEADER.unpack(raw)) if len(raw) == FRAME_HEADER.size else None


def ends_at(wal: Path, commit: CommitPosition) -> bool:
    """Whether `commit` is the last commit in the file, judging by the salts and the file's length."""
    try:
        descriptor = os.open(wal, os.O_RDONLY)  # safe to close: SQLite takes no lock on this file
    except FileNotFoundError:
        return not commit.frames
    try:
        if (header := read_file_header(descriptor)) is None:
            return not commit.frames
        page_size, salt = header
        if salt != commit.salt:
            # A restart adds one to the salt's upper half, in the wal-index first and in the file later.
            return not commit.frames and (commit.salt >> 32) - (salt >> 32) == 1
        frame_size = FRAME_HEADER.size + page_size
        offset = end = FILE_HEADER.size + commit.frames * frame_size
        while (frame := read_frame(descriptor, offset)) and frame.salt == salt:
            if frame.commit_size:
                return False
            offset += frame_size
        return os.fstat(descriptor).st_size >= end
    finally:
        os.close(descriptor)
