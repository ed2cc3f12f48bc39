"""Housekeeping for one shard: retention, the outbox, FTS5 segments, statistics and file sizes."""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ftsync.admin import erasure, retention
from ftsync.indexes import merging
from ftsync.plan.schema import Schema
from ftsync.storage import disk
from ftsync.storage.connections import index_errors, open_source, source_errors, write_transaction
from ftsync.storage.sizes import Sizes, sizes
from ftsync.sync.catch_up import catch_up
from ftsync.sync.shard import ShardSync
from ftsync_producers.shared.changes import outbox
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.sqlite.database import has_table
from ftsync_producers.shared.sqlite.source import reason_not_to_write
from ftsync_producers.shared.sqlite.sqltext import quote

# Pages that one transaction merges, which keeps live edits waiting for milliseconds.
MERGE_PAGES = 500
DISK_PER_MERGED_PAGE = 16 * 1024
# Rows of each index that ANALYZE samples.
ANALYSIS_LIMIT = 1000


@dataclass(frozen=True)
class Maintained:
    shard: int
    purged: dict[str, int]
    kept: dict[str, int]
    """Expired rows that a foreign key still needs."""
    cascaded: int
    """Rows of other tables that the ON DELETE rules of the schema deleted or changed."""
    outbox_trimmed: int
    before: Sizes
    after: Sizes
    notes: list[str]
    """What was left undone, and why."""


def maintain(
    sync: ShardSync, meanwhile: Callable[[], object], *, dry_run: bool = False, vacuum: bool = False
) -> Maintained:
    """`meanwhile` is called between transactions, to keep search fresh."""
    shard, before, notes = sync.shard, sizes(sync.shard), list[str]()
    # A replica has no rows of its own to purge, and its pulls trim its outbox.
    tidied = (
        ({}, {}, 0, 0)
        if shard.is_replica
        else _tidy_source(sync, meanwhile, dry_run, vacuum, notes)
    )
    if dry_run:
        return Maintained(shard.number, *tidied, before, before, notes)
    if vacuum:
        catch_up(sync)  # only the deletions that have reached the index can be erased from it
        sync.source.release()
        with index_errors(shard):
            erasure.reindex(sync.index_file.connection(), shard.index_file)
    _merge_segments(sync, meanwhile)
    sync.source.release()  # the rest may take long, and needs only the index file
    with index_errors(shard):
        db = sync.index_file.connection()
        sync.finish_checkpoint()
        disk.limit_growth(db, shard.index_file, urgent=False)
        db.executescript(f"PRAGMA analysis_limit = {ANALYSIS_LIMIT}; ANALYZE")
        if vacuum:
            _vacuum(db, shard.index_file)
            erasure.empty_wal(db, shard.index_file)
        else:
            disk.truncate_wal(db)
    sync.step()  # takes note of the schema version, which ANALYZE and VACUUM raise
    return Maintained(shard.number, *tidied, before, sizes(shard), notes)


def _tidy_source(
    sync: ShardSync, meanwhile: Callable[[], object], dry_run: bool, vacuum: bool, notes: list[str]
) -> tuple[dict[str, int], dict[str, int], int, int]:
    """Return the rows that were purged, kept and cascaded to, and those trimmed from the outbox."""
    # Purging writes to the source as any application does. No other work of a worker needs this.
    from ftsync_producers.producer import Producer

    shard = sync.shard
    with closing(open_source(shard)) as reader, source_errors(shard):
        why, has_checksums = reason_not_to_write(reader), reader.has_checksums
    if why:
        notes.append(f"{shard.source} was not purged, analyzed or vacuumed, because {why}.")
        if has_checksums or dry_run:
            return {}, {}, 0, 0
        with closing(open_source(shard, write=True)) as source, source_errors(shard):
            return {}, {}, 0, _trim(shard, source)
    with closing(open_source(shard, write=True)) as source:

        def between_batches() -> None:
            _checkpoint(shard, source)
            with index_errors(shard):
                meanwhile()

        with (
            source_errors(shard),
            Producer(sync.config.project.path) as producer,
            closing(producer.connect(shard.number, isolation_level=None)) as capturing,
        ):
            if dry_run:
                return *retention.purge(capturing, sync.config, True, meanwhile), 0
            # With writable_schema on, VACUUM would drop any schema object that SQLite cannot parse.
            source.execute("PRAGMA writable_schema = RESET")
            for db in (capturing, source):
                db.execute("PRAGMA wal_autocheckpoint = 0")
            with disk.stopping_at_reserve(capturing, shard.source):
                purge = retention.purge(capturing, sync.config, False, between_batches)
            with disk.stopping_at_reserve(source, shard.source):
                trimmed = _trim(shard, source)
                notes += _compact_source(source, shard.source, vacuum)
            _checkpoint(shard, source)
            if vacuum:
                _cut_wal(source)
    return *purge, trimmed


def _trim(shard: Shard, source: sqlite3.Connection) -> int:
    trimmed = 0
    while has_table(source, outbox.TABLE):
        with write_transaction(source):
            count = outbox.trim(source.cursor(), shard.index_file)
        if not count:
            break
        trimmed += count
        _checkpoint(shard, source)
    return trimmed


def _checkpoint(shard: Shard, source: sqlite3.Connection) -> None:
    """Copy what has been written out of the source's WAL, with its writers held off.

    Up to SQLite 3.51.2, a checkpoint that starts just as a writer restarts the WAL can corrupt the
    database. A passive one takes no write lock, and the other modes go on without it if it is busy.
    """
    with closing(open_source(shard, write=True)) as holder, write_transaction(holder):
        source.execute("PRAGMA wal_checkpoint(PASSIVE)")


def _cut_wal(source: sqlite3.Connection) -> None:
    """After a checkpoint, the next commit restarts the WAL, and cuts it to this limit."""
    source.execute("PRAGMA journal_size_limit = 0")
    with write_transaction(source):
        (version,) = source.execute("PRAGMA user_version").fetchone()
        source.execute(f"PRAGMA user_version = {version}")


def _merge_segments(sync: ShardSync, meanwhile: Callable[[], object]) -> None:
    # A negative amount starts a merge of everything, and a positive one carries it on.
    sign = -1
    while True:
        with sync.turn(bulk=True) as turn:
            tables = [
                table
                for index in turn.plans.indexes.values()
                for table in index.generation.store.fts_tables()
            ]
            pages = min(MERGE_PAGES, turn.room // DISK_PER_MERGED_PAGE // max(len(tables), 1) + 1)
            if not sum(merging.merge(turn.db, table, sign * pages) for table in tables):
                return
        sign = 1
        meanwhile()


def _compact_source(db: sqlite3.Connection, path: Path, vacuum: bool) -> Iterator[str]:
    """Yields a note for each step that needs a collation or function that only the application has."""
    db.execute(f"PRAGMA analysis_limit = {ANALYSIS_LIMIT}")
    if _lack_in(lambda: db.execute("ANALYZE")):
        for name in Schema(db).table_sql:
            if lack := _lack_in(partial(db.execute, f"ANALYZE main.{quote(name)}")):
                yield f"The table {name} was not analyzed, since only the application can ({lack})."
    if vacuum and (lack := _lack_in(lambda: _vacuum(db, path))):
        yield f"{path} was not vacuumed, since only the application can do that ({lack})."


def _lack_in(step: Callable[[], object]) -> str | None:
    try:
        step()
    except sqlite3.OperationalError as error:
        if not str(error).startswith(("no such collation", "no such function", "unknown function")):
            raise
        return str(error)
    return None


def _vacuum(db: sqlite3.Connection, path: Path) -> None:
    (size,) = db.execute(
        "SELECT (page_count - freelist_count) * page_size "
        "FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
    ).fetchone()
    disk.require_room(path, 2 * size)  # a temporary copy, and then all of that in the WAL
    (temp_store,) = db.execute("PRAGMA temp_store").fetchone()
    db.execute("PRAGMA temp_store = FILE")
    db.execute("VACUUM")
    db.execute(f"PRAGMA temp_store = {temp_store}")
