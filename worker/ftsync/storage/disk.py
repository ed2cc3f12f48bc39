"""Keeping a reserve of free disk space for the application, which shares the disk with the index files."""

import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ftsync.storage.damage import error_code
from ftsync_producers.shared.errors import StorageError

# The reserve is an eighth of the disk, up to this.
MAX_RESERVE_BYTES = 128 * 1024**2
# With more room than this, a single transaction cannot reach the reserve, so none is limited.
PLENTY_BYTES = 2 * 1024**3
# Even the smallest transaction rewrites some dozens of pages.
MIN_ROOM_BYTES = 256 * 1024
# A new page is written twice, to the WAL and then to the file, and old pages are rewritten with it.
BYTES_PER_NEW_BYTE = 3

_NO_PAGE_LIMIT = 2**30 - 1
_STEPS_BETWEEN_CHECKS = 50


class DiskFullError(StorageError):
    """The work would take space that is kept for the application."""

    def __init__(self, path: Path) -> None:
        usage = shutil.disk_usage(path.parent)
        super().__init__(
            f"{path}: the disk is nearly full. It has {usage.free / 1e6:,.1f} MB free, and ftsync "
            f"leaves {_reserve(usage.total) / 1e6:,.1f} MB to the application. Free some space."
        )


def room(path: Path, *, urgent: bool = False) -> int:
    """Return how many bytes may be written beside `path`. Urgent work may use half of the reserve."""
    usage = shutil.disk_usage(path.parent)
    return usage.free - _reserve(usage.total) // (2 if urgent else 1)


def require_room(path: Path, size: int = MIN_ROOM_BYTES) -> None:
    if room(path) < size:
        raise DiskFullError(path)


def limit_growth(db: sqlite3.Connection, path: Path, *, urgent: bool) -> int:
    """Make the index file's next transaction fail before it exceeds its room, and return that room."""
    available, pages = room(path, urgent=urgent), _NO_PAGE_LIMIT
    if available < PLENTY_BYTES:
        (count,), (size,) = (db.execute(f"PRAGMA page_{p}").fetchone() for p in ("count", "size"))
        # Pages that are only in the WAL will take the same space again in the main file at the next
        # checkpoint.
        wal_only = max(count * size - path.stat().st_size, 0)
        if available - wal_only < MAX_RESERVE_BYTES and truncate_wal(db):
            available, wal_only = room(path, urgent=urgent), 0
        available -= wal_only
        if available < MIN_ROOM_BYTES:
            raise DiskFullError(path)
        pages = count + available // BYTES_PER_NEW_BYTE // size
    if db.execute("PRAGMA max_page_count").fetchone()[0] != pages:
        db.execute(f"PRAGMA max_page_count = {pages}")
    return available


def truncate_wal(db: sqlite3.Connection) -> bool:
    """Checkpoint and empty an index file's WAL, and return whether that succeeded.

    The checkpoint blocks writers while it waits for readers, so it waits only 20 ms.
    """
    (timeout,) = db.execute("PRAGMA busy_timeout").fetchone()
    db.execute("PRAGMA busy_timeout = 20")
    try:
        return not db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]
    finally:
        db.execute(f"PRAGMA busy_timeout = {timeout}")


@contextmanager
def stopping_at_reserve(db: sqlite3.Connection, path: Path) -> Iterator[None]:
    """Interrupt a statement that reaches the reserve, for work whose size is not known beforehand."""
    require_room(path)
    reached = False

    def is_first_to_reach() -> bool:
        nonlocal reached
        if reached:
            return False  # the rollback must run
        reached = room(path) < 0
        return reached

    if room(path) < PLENTY_BYTES:
        db.execute("PRAGMA cache_size = -128")  # a small cache makes writes reach the disk at once
        db.set_progress_handler(is_first_to_reach, _STEPS_BETWEEN_CHECKS)
    try:
        yield
    except sqlite3.OperationalError as error:
        if error_code(error) in (sqlite3.SQLITE_INTERRUPT, sqlite3.SQLITE_FULL):
            raise DiskFullError(path) from error
        raise
    finally:
        db.set_progress_handler(None, 0)


def _reserve(total: int) -> int:
    return min(total // 8, MAX_RESERVE_BYTES)
