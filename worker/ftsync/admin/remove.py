"""Removing everything that ftsync has added to a shard."""

import sqlite3
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from ftsync.config import Config
from ftsync.destinations.registry import destinations_of
from ftsync.errors import SourceError
from ftsync.indexfile.files import delete_index, require_own
from ftsync.sources.registry import source_of
from ftsync.storage import locks
from ftsync.storage.connections import open_source, source_errors, write_transaction
from ftsync.storage.damage import error_code, is_corruption
from ftsync_producers.shared.changes import outbox, watch
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.errors import StorageError
from ftsync_producers.shared.sqlite import access
from ftsync_producers.shared.sqlite.database import has_table, open_index_file

# How long to wait for disk space. A deleted index file keeps its space until the running workers
# notice and close it.
FREEING_SECONDS = 5.0
RETRY_SECONDS = 0.1


def remove_shard(config: Config, shard: Shard) -> tuple[list[str], list[str]]:
    """Remove ftsync's files and tables. Returns what was removed, and notes on what stays."""
    source, removed, notes = source_of(config, shard), list[str](), list[str]()
    with source.removing():
        for connector in (*destinations_of(config, shard), source):
            more_removed, more_notes = connector.remove()
            removed, notes = removed + more_removed, notes + more_notes
        return removed + _remove_files(shard), notes


def _remove_files(shard: Shard) -> list[str]:
    """The source stays in WAL mode, since the application may have come to rely on that mode."""
    access.protect(shard.source)
    removed = []
    with ExitStack() as stack:
        # The lock keeps workers from recreating the index file. Go on without it if the disk has no
        # room for the lock file.
        with suppress(StorageError):
            stack.enter_context(locks.locked(shard, "setup", wait=True))
        # Delete the index file first, because dropping the tables needs disk space.
        if shard.index_file.exists():
            _refuse_foreign_file(shard.index_file)
            removed.append(str(shard.index_file))
        delete_index(shard)
        if shard.source.exists():
            removed += [f"the table {table} in {shard.source}" for table in _drop_when_free(shard)]
        locks.revoke_set_up(shard)
    for purpose in locks.PURPOSES:
        locks.lock_file(shard, purpose).unlink(missing_ok=True)
    return removed


def _refuse_foreign_file(path: Path) -> None:
    try:
        with closing(open_index_file(path)) as db:
            require_own(db, path)
    except sqlite3.Error as error:
        if not is_corruption(error):
            # An immutable connection needs no -shm file, for which the disk may have no room.
            with closing(sqlite3.connect(f"{path.as_uri()}?immutable=1", uri=True)) as db:
                require_own(db, path)


def _drop_when_free(shard: Shard) -> list[str]:
    deadline = time.monotonic() + FREEING_SECONDS
    while True:
        try:
            return _drop_tables(shard)
        except SourceError as error:
            cause = error.__cause__
            code = error_code(cause) if isinstance(cause, sqlite3.Error) else None
            may_be_full = code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)
            if not may_be_full or time.monotonic() > deadline:
                raise
        time.sleep(RETRY_SECONDS)


def _drop_tables(shard: Shard) -> list[str]:
    with closing(open_source(shard)) as source, source_errors(shard):
        tables = [table for table in (outbox.TABLE, watch.TABLE) if has_table(source, table)]
    if tables:
        source = open_source(shard, write=True)
        with closing(source), source_errors(shard), write_transaction(source):
            for table in tables:
                source.execute(f"DROP TABLE IF EXISTS {table}")
    return tables
