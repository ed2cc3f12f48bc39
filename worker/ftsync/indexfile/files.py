"""Opens, creates and deletes index files."""

import sqlite3
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path

from ftsync.indexfile import faults, formats
from ftsync.storage.connections import delete_database, index_errors, tune, write_transaction
from ftsync.storage.damage import MissingIndexError, decoding
from ftsync.storage.disk import require_room
from ftsync.storage.permissions import create_private
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.errors import StorageError
from ftsync_producers.shared.sqlite.database import has_table, open_existing, open_index_file
from ftsync_producers.shared.state import SyncState

# The WAL is cut back to this size after a large transaction.
WAL_LIMIT_BYTES = 64 * 1024**2


def open_index(shard: Shard, *, write: bool = False) -> sqlite3.Connection:
    """Open the index file, refusing one from a newer ftsync. With `write`, upgrade an older one."""
    missing = MissingIndexError(f"{shard.index_file}: is not built. Run `ftsync apply`.")
    if not shard.index_file.exists():
        raise missing
    db = open_index_file(shard.index_file, write=write)
    with ExitStack() as on_error, index_errors(shard):
        on_error.callback(db.close)
        tune(db)
        require_own(db, shard.index_file)
        if not has_table(db, "sync_state"):
            raise missing
        formats.check(db, shard.index_file)
        if write:
            _tune_for_writing(db)
            formats.upgrade(db)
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
    """Build an index file under another name, call `fill` on it, and rename it over any old one."""
    staging = Path(f"{shard.index_file}-new")
    delete_database(staging)
    require_room(shard.index_file)
    create_private(staging, shard.source)
    with index_errors(shard), closing(open_existing(staging, write=True)) as db:
        formats.upgrade(db, version)
        with write_transaction(db):
            fill(db)
        db.execute("PRAGMA journal_mode = WAL")
    delete_database(shard.index_file)
    faults.clear(shard)
    staging.rename(shard.index_file)


def delete_index(shard: Shard) -> None:
    """Delete the index file, and the files beside it that describe its state."""
    for path in (shard.index_file, Path(f"{shard.index_file}-new")):
        delete_database(path)
    faults.clear(shard)
    lag_file(shard).unlink(missing_ok=True)


def lag_file(shard: Shard) -> Path:
    """Return the file that stores the estimated lag of a source whose commits have no timestamps."""
    return Path(f"{shard.index_file}-lag")


def _tune_for_writing(db: sqlite3.Connection) -> None:
    # A power cut may undo the last commits, but the watermark is undone with them.
    db.execute("PRAGMA synchronous = NORMAL")
    db.execute("PRAGMA foreign_keys = ON")
    db.execute("PRAGMA secure_delete = FAST")
    db.execute(f"PRAGMA journal_size_limit = {WAL_LIMIT_BYTES}")
