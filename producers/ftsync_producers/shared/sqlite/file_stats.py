"""Telling from `stat` alone, which takes no lock, whether a database's files have been written."""

import os
import time
from pathlib import Path
from typing import NamedTuple

# File times come from a clock that ticks about this often. A second write within the same tick may
# leave the stat unchanged.
TICK_NS = 12_000_000
# Some file systems round their times to one or two seconds.
_COARSE_TICK_NS = 2_000_000_000


class FileStat(NamedTuple):
    """The parts of a `stat` result that change when a file is written."""

    inode: int = 0
    size: int = 0
    changed_ns: int = 0

    @classmethod
    def of(cls, source: Path) -> "FileStat":
        info = source.stat()
        return cls(info.st_ino, info.st_size, info.st_ctime_ns)

    def is_old(self, now_ns: int) -> bool:
        """Whether the clock has ticked since the last write, so any later write changes the stat."""
        tick = TICK_NS if self.changed_ns % 10**9 else _COARSE_TICK_NS
        return abs(now_ns - self.changed_ns) > tick


class FileStats(NamedTuple):
    """The stats of a database and its WAL. A missing file, or an empty WAL, has a stat of zeros."""

    main: FileStat = FileStat()
    wal: FileStat = FileStat()

    @classmethod
    def of(cls, source: Path) -> "FileStats":
        # Stat the WAL first. A commit moves from the WAL to the main file, so the other order could
        # miss it.
        try:
            info = os.stat(f"{source}-wal")  # noqa: PTH116
            # Use the WAL's mtime, since its ctime changes whenever root opens the database.
            wal = FileStat(info.st_ino, info.st_size, info.st_mtime_ns)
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
        """Return stats that any later write will change, waiting one tick if necessary.

        Returns None if the files are still too new after that wait.
        """
        for is_last_try in (False, True):
            now, stats = time.time_ns(), cls.of(source)
            if stats.are_old(now):
                return stats
            if not is_last_try:
                time.sleep(TICK_NS / 1e9)
        return None
