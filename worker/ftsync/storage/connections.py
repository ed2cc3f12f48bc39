"""Opening sources and index files, and their transactions."""

import os
import resource
import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from ftsync.errors import SourceError
from ftsync.indexfile import faults
from ftsync.storage import migrations
from ftsync.storage.damage import MissingIndexError, decoding, error_code, is_corruption, reason
from ftsync.storage.disk import DiskFullError, require_room
from ftsync.storage.permissions import create_private
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.errors import StorageError
from ftsync_producers.shared.sqlite.access import companions
from ftsync_producers.shared.sqlite.database import (
    BUSY_TIMEOUT_SECONDS,
    has_table,
    open_existing,
    open_index_file,
)
from ftsync_producers.shared.sqlite.source import Guest, open_guest
from ftsync_producers.shared.state import SyncState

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
        raise SourceError(_described(shard.source, error)) from error
    except FileNotFoundError as error:
        raise SourceError(f"{error.filename}: no such file.") from error


@contextmanager
def index_errors(shard: Shard) -> Iterator[None]:
    """Name the index file in an error. Corruption passes as it is, for callers to heal."""
    try:
        yield
    except sqlite3.Error as error:
        if is_corruption(error):
            raise
        if error_code(error) == sqlite3.SQLITE_FULL:
            raise DiskFullError(shard.index_file) from error
        raise StorageError(_described(shard.index_file, error)) from error


def _described(path: Path, error: sqlite3.Error) -> str:
    message = f"{path}: {reason(error)}."
    if getattr(error, "sqlite_errorname", "") == "SQLITE_READONLY_ROLLBACK":
        return (
            f"{path}: a writer died in a transaction, and left {path}-journal. "
            "Open the database once with the application, which rolls that transaction back."
        )
    if error_code(error) in (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN):
        needed = (path.parent, path, *companions(path))
        if denied := [p for p in needed if p.exists() and not os.access(p, os.W_OK)]:
            return f"{message} This user must be able to write to {denied[0]}."
    return message


def open_source(shard: Shard, *, write: bool = False) -> Guest:
    with source_errors(shard), ExitStack() as on_error:
        db = open_guest(shard.source, write=write)
        on_error.callback(db.close)
        _tune(db)
        on_error.pop_all()
    return db


def open_index(shard: Shard, *, write: bool = False) -> sqlite3.Connection:
    """Refuses a file from a newer version. For writing, brings an older one up to date."""
    missing = MissingIndexError(f"{shard.index_file}: is not built. Run `ftsync apply`.")
    if not shard.index_file.exists():
        raise missing
    db = open_index_file(shard.index_file, write=write)
    with ExitStack() as on_error, index_errors(shard):
        on_error.callback(db.close)
        _tune(db)
        require_own(db, shard.index_file)
        if not has_table(db, "sync_state"):
            raise missing
        with decoding("format number"):
            migrations.check_own(db, shard.index_file)
        if write:
            _tune_for_writing(db)
            migrations.upgrade_own(db)
        with decoding("sync state"):
            SyncState.read(db)
        on_error.pop_all()
    return db


def require_own(db: sqlite3.Connection, path: Path) -> None:
    """Raise StorageError for a database that is neither empty nor an index file."""
    is_ours = has_table(db, "sync_state") and has_table(db, "generations")
    if not is_ours and db.execute("SELECT 1 FROM sqlite_master").fetchone():
        raise StorageError(f"{path}: is not an ftsync index. Move it away.")


def create_index(shard: Shard, version: int, fill: Callable[[sqlite3.Connection], object]) -> None:
    """Put a new index file in place of whatever is there, in one step."""
    draft = Path(f"{shard.index_file}-new")
    delete_database(draft)
    require_room(shard.index_file)
    create_private(draft, shard.source)
    with index_errors(shard), closing(open_existing(draft, write=True)) as db:
        migrations.upgrade_own(db, version)
        with write_transaction(db):
            fill(db)
        db.execute("PRAGMA journal_mode = WAL")
    delete_database(shard.index_file)
    faults.clear(shard)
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
    with ending_snapshot(db):
        yield


@contextmanager
def ending_snapshot(db: sqlite3.Connection) -> Iterator[None]:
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
    db.execute(f"PRAGMA cache_size = -{CACHE_KIB}")
    # Under a limit on address space, mapped files and in-memory sorts would crowd out the heap.
    if resource.getrlimit(resource.RLIMIT_AS)[0] == resource.RLIM_INFINITY:
        db.execute("PRAGMA temp_store = MEMORY")
        db.execute(f"PRAGMA mmap_size = {MMAP_BYTES}")


def _tune_for_writing(db: sqlite3.Connection) -> None:
    # A power cut may undo the last commits, but the watermark is undone with them.
    db.execute("PRAGMA synchronous = NORMAL")
    db.execute("PRAGMA foreign_keys = ON")
    db.execute("PRAGMA secure_delete = FAST")
    db.execute(f"PRAGMA journal_size_limit = {WAL_LIMIT_BYTES}")
