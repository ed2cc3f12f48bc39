"""Telling from `stat` alone, which takes no lock, whether a database's files have been written."""

import os
import time
from pathlib import Path
from typing import NamedTuple

# A file's times come from a clock that ticks about this often, so a newer stamp may hide a write.
TICK_NS = 12_000_000
# Some file systems round their times to one or two seconds.
_COARSE_TICK_NS = 2_000_000_000


class FileStat(NamedTuple):
    """Changes whenever anything writes to a file."""

    inode: int = 0
    size: int = 0
    changed_ns: int = 0

    @classmethod
    def of(cls, source: Path) -> "FileStat":
        found = source.stat()
        return cls(found.st_ino, found.st_size, found.st_ctime_ns)

    def is_old(self, now_ns: int) -> bool:
        """Whether any write after `now_ns` will change the stamp."""
        tick = TICK_NS if self.changed_ns % 10**9 else _COARSE_TICK_NS
        return abs(now_ns - self.changed_ns) > tick


class FileStats(NamedTuple):
    """Of a database and its WAL. A missing file, or an empty WAL, has the empty stamp."""

    main: FileStat = FileStat()
    wal: FileStat = FileStat()

    @classmethod
    def of(cls, source: Path) -> "FileStats":
        # The WAL comes first, since a commit moves from there to the main file.
        try:
            found = os.stat(f"{source}-wal")  # noqa: PTH116
            # Use the WAL's mtime, since its ctime changes whenever root opens the database.
            wal = FileStat(found.st_ino, found.st_size, found.st_mtime_ns)
        except OSError:
            wal = FileStat()
        try:
            return cls(FileStat.of(source), wal if wal.size else FileStat())
        except OSError:
            return cls()

    def are_old(self, now_ns: int) -> bool:
        return self.main.is_old(now_ns) and self.wal.is_old(now_ns)

    @classmethod
    def once_old(cls, source: Path) -> "FileStats | None":
        """FileStats that any later write will change, after a short wait if need be. None if busy."""
        for is_last_try in (False, True):
            now, stats = time.time_ns(), cls.of(source)
            if stats.are_old(now):
                return stats
            if not is_last_try:
                time.sleep(TICK_NS / 1e9)
        return None
