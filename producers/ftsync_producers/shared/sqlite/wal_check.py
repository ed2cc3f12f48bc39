"""Telling whether the `-wal` file beside a database is the one that its wal-index describes."""

import os
import struct
from itertools import count
from pathlib import Path

from ftsync_producers.shared.sqlite.wal_index import Mark

# The page size and the salt.
_FILE_HEADER = struct.Struct(">8xI4xQ8x")
# The database's size if the frame ends a commit, and the salt.
_FRAME_HEADER = struct.Struct(">4xIQ8x")


def ends_at(wal: Path, mark: Mark) -> bool:
    """Whether the file's last commit is this one, as far as salts and its length show."""
    try:
        descriptor = os.open(wal, os.O_RDONLY)  # SQLite takes no lock on this file
    except FileNotFoundError:
        return not mark.frames
    try:
        raw = os.pread(descriptor, _FILE_HEADER.size, 0)
        if len(raw) < _FILE_HEADER.size:
            return not mark.frames
        page_size, salt = _FILE_HEADER.unpack(raw)
        if salt != mark.salt:  # a restart adds one to its upper half, before the file is written
            return not mark.frames and (mark.salt >> 32) - (salt >> 32) == 1
        frame_size = _FRAME_HEADER.size + page_size
        end = _FILE_HEADER.size + mark.frames * frame_size
        for offset in count(end, frame_size):
            raw = os.pread(descriptor, _FRAME_HEADER.size, offset)
            commit_size, own_salt = _FRAME_HEADER.unpack(raw.ljust(_FRAME_HEADER.size, b"\0"))
            if own_salt != salt or len(raw) < _FRAME_HEADER.size:
                break
            if commit_size:
                return False
        return bool(os.fstat(descriptor).st_size >= end)
    finally:
        os.close(descriptor)
