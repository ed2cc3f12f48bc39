"""Opening a source, running transactions, and naming the file at fault in an SQLite error."""

import os
import resource
import sqlite3
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ftsync.errors import SourceError
from ftsync.storage.damage import error_code, is_corruption, reason
from ftsync.storage.disk import DiskFullError
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.errors import StorageError
from ftsync_producers.shared.sqlite.access import wal_files
from ftsync_producers.shared.sqlite.database import BUSY_TIMEOUT_SECONDS
from ftsync_producers.shared.sqlite.source import SourceConnection, connect_source

CACHE_KIB = 64 * 1024
MMAP_BYTES = 1024**3
# Poll for the write lock this often. SQLite's busy handler sleeps for up to 100 ms, and would miss
# the short gaps between another worker's bulk slices.
LOCK_POLL_SECONDS = 0.0005


@contextmanager
def source_errors(shard: Shard) -> Iterator[None]:
    """Raise SQLite's errors as SourceError, so that they are not blamed on the index file."""
    try:
        yield
    except sqlite3.Error as error:
        raise SourceError(_described(shard.source, error)) from error
    except FileNotFoundError as error:
        raise SourceError(f"{error.filename}: no such file.") from error


@contextmanager
def index_errors(shard: Shard) -> Iterator[None]:
    """Add the index file's path to SQLite's errors.

    Corruption is raised unchanged, so that callers can recognize it and build the file again.
    """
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
        needed = (path.parent, path, *wal_files(path))
        if denied := [p for p in needed if p.exists() and not os.access(p, os.W_OK)]:
            return f"{message} This user must be able to write to {denied[0]}."
    return message


def open_source(shard: Shard, *, write: bool = False) -> SourceConnection:
    with source_errors(shard), ExitStack() as on_error:
        db = connect_source(shard.source, write=write)
        on_error.callback(db.close)
        tune(db)
        on_error.pop_all()
    return db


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
    """Run a read transaction. Every read inside sees the database as it was at the first read."""
    db.execute("BEGIN")
    with ending_snapshot(db):
        yield


@contextmanager
def ending_snapshot(db: sqlite3.Connection) -> Iterator[None]:
    """End, on exit, a read transaction that the caller begins."""
    try:
        yield
    finally:
        # Commit, because a rollback would discard the temporary tables and prepared statements.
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


def tune(db: sqlite3.Connection) -> None:
    db.execute(f"PRAGMA cache_size = -{CACHE_KIB}")
    # Under a limit on address space, mapped files and in-memory sorts would crowd out the heap.
    if resource.getrlimit(resource.RLIMIT_AS)[0] == resource.RLIM_INFINITY:
        db.execute("PRAGMA temp_store = MEMORY")
        db.execute(f"PRAGMA mmap_size = {MMAP_BYTES}")
