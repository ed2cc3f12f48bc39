"""Opening sources and index files, and their transactions."""

import os
import sqlite3
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ftsync.errors import SourceError
from ftsync.storage import migrations
from ftsync.storage.damage import MissingIndexError, decoding, error_code, reason
from ftsync_producers.database import BUSY_TIMEOUT_SECONDS, has_table, open_existing
from ftsync_producers.errors import StorageError
from ftsync_producers.progress import SyncState
from ftsync_producers.project import Shard

CACHE_KIB = 64 * 1024
MMAP_BYTES = 1024**3
# The WAL is cut back to this after a large transaction.
WAL_LIMIT_BYTES = 64 * 1024**2
# SQLite's own busy handler sleeps up to 100 ms, and would miss every gap between two bulk slices.
LOCK_POLL_SECONDS = 0.0005


@contextmanager
def source_errors(shard: Shard) -> Iterator[None]:
    """Tell a source's faults from an index file's, which are healed by starting again."""
    try:
        yield
    except sqlite3.Error as error:
        raise SourceError(f"{shard.source}: {reason(error)}.") from error


def open_source(shard: Shard, *, write: bool = False) -> sqlite3.Connection:
    with source_errors(shard):
        db = open_existing(shard.source, write=write)
        _tune(db)
    return db


def open_index(shard: Shard, *, write: bool = False) -> sqlite3.Connection:
    """Refuses a file from a newer version. For writing, brings an older one up to date."""
    missing = MissingIndexError(f"{shard.index_file}: is not built. Run `ftsync apply`.")
    if not shard.index_file.exists():
        raise missing
    db = open_existing(shard.index_file, write=write)
    try:
        _tune(db)
        if not (has_table(db, "sync_state") and has_table(db, "generations")):
            if db.execute("SELECT 1 FROM sqlite_master").fetchone():
                raise StorageError(f"{shard.index_file}: is not an ftsync index. Move it away.")
            raise missing
        with decoding("format number"):
            migrations.check_own(db, shard.index_file)
        if write:
            _tune_for_writing(db)
            migrations.upgrade_own(db)
        with decoding("sync state"):
            SyncState.read(db)
    except BaseException:
        db.close()
        raise
    return db


def create_private(path: Path, like: Path) -> None:
    """Create an empty file that no one can read who cannot read `like`."""
    model = like.stat()
    descriptor = os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600)
    try:
        mode = model.st_mode & 0o666 | 0o600
        try:
            os.fchown(descriptor, model.st_uid if os.geteuid() == 0 else -1, model.st_gid)
        except OSError:
            mode &= ~0o070  # the group is not the source's, so it gets nothing
        os.fchmod(descriptor, mode)
    finally:
        os.close(descriptor)


def restrict_to(path: Path, like: Path) -> None:
    """Take away whatever permissions `like` has lost."""
    mode, allowed = stat.S_IMODE(path.stat().st_mode), like.stat().st_mode | 0o600
    if mode & ~allowed:
        path.chmod(mode & allowed)


def create_index(shard: Shard, fill: Callable[[sqlite3.Connection], object]) -> None:
    """Put a new index file in place of whatever is there, in one step."""
    draft = Path(f"{shard.index_file}-new")
    delete_database(draft)
    create_private(draft, shard.source)
    db = open_existing(draft, write=True)
    try:
        migrations.upgrade_own(db)
        with write_transaction(db):
            fill(db)
        db.execute("PRAGMA journal_mode = WAL")
    finally:
        db.close()
    delete_database(shard.index_file)
    draft.rename(shard.index_file)


def delete_database(path: Path) -> None:
    for suffix in ("", "-wal", "-shm", "-journal"):
        Path(f"{path}{suffix}").unlink(missing_ok=True)


@contextmanager
def write_transaction(
    db: sqlite3.Connection, lock_seconds: float = BUSY_TIMEOUT_SECONDS
) -> Iterator[None]:
    _take_write_lock(db, lock_seconds)
    try:
        yield
        db.execute("COMMIT")
    finally:
        if db.in_transaction:
            db.execute("ROLLBACK")


@contextmanager
def snapshot(db: sqlite3.Connection) -> Iterator[None]:
    """All reads inside see one state: that of the first."""
    db.execute("BEGIN")
    try:
        yield
    finally:
        # Not a rollback, which would take the temporary tables and prepared statements with it.
        try:
            db.commit()
        except sqlite3.Error:
            db.rollback()


def _take_write_lock(db: sqlite3.Connection, seconds: float) -> None:
    deadline = time.monotonic() + seconds
    db.execute("PRAGMA busy_timeout = 0")
    try:
        while not db.in_transaction:
            try:
                db.execute("BEGIN IMMEDIATE")
            except sqlite3.OperationalError as error:
                if error_code(error) != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                    raise
                time.sleep(LOCK_POLL_SECONDS)
    finally:
        db.execute(f"PRAGMA busy_timeout = {BUSY_TIMEOUT_SECONDS * 1000:.0f}")


def _tune(db: sqlite3.Connection) -> None:
    db.execute("PRAGMA temp_store = MEMORY")
    db.execute(f"PRAGMA cache_size = -{CACHE_KIB}")
    db.execute(f"PRAGMA mmap_size = {MMAP_BYTES}")


def _tune_for_writing(db: sqlite3.Connection) -> None:
    # A power cut may undo the last commits, but the watermark is undone with them.
    db.execute("PRAGMA synchronous = NORMAL")
    db.execute("PRAGMA foreign_keys = ON")
    db.execute("PRAGMA secure_delete = FAST")
    db.execute(f"PRAGMA journal_size_limit = {WAL_LIMIT_BYTES}")
