"""Housekeeping for one shard: retention, the outbox, FTS5 segments, statistics and file sizes."""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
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

# One transaction merges at most this many pages, so a new edit waits only milliseconds.
MERGE_PAGES = 500
DISK_PER_MERGED_PAGE = 16 * 1024
# ANALYZE samples this many rows of each SQL index.
ANALYSIS_LIMIT = 1000


@dataclass(kw_only=True)
class Maintained:
    """What `maintain` did to one shard. The fields are the keys of `maintain --json`."""

    shard: int
    purged: dict[str, int] = field(default_factory=dict)
    kept: dict[str, int] = field(default_factory=dict)
    """For each table: the expired rows that stay because a foreign key refers to them."""
    cascaded: int = 0
    """The rows that the schema's ON DELETE rules deleted or changed along with the purged rows."""
    outbox_trimmed: int = 0
    before: Sizes
    after: Sizes
    notes: list[str] = field(default_factory=list)
    """What was left undone, and why."""


def maintain(
    sync: ShardSync, meanwhile: Callable[[], object], *, dry_run: bool = False, vacuum: bool = False
) -> Maintained:
    """Tidy the source and the index file. Calls `meanwhile` between transactions, to apply edits."""
    shard, before = sync.shard, sizes(sync.shard)
    done = Maintained(shard=shard.number, before=before, after=before)
    # A replica has no rows of its own to purge, and each pull trims its outbox.
    if not shard.is_replica:
        _tidy_source(sync, meanwhile, dry_run, vacuum, done)
    if dry_run:
        return done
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
    sync.step()  # records the source's schema version, which ANALYZE and VACUUM increase
    done.after = sizes(shard)
    return done


def _tidy_source(
    sync: ShardSync, meanwhile: Callable[[], object], dry_run: bool, vacuum: bool, done: Maintained
) -> None:
    """Purge, trim, analyze and vacuum the source, and record the results in `done`."""
    # A purge is captured like any application's write. Workers need Producer for nothing else.
    from ftsync_producers.producer import Producer

    shard = sync.shard
    with closing(open_source(shard)) as reader, source_errors(shard):
        why, has_checksums = reason_not_to_write(reader), reader.has_checksums
    if why:
        done.notes.append(f"{shard.source} was not purged, analyzed or vacuumed, because {why}.")
        if not (has_checksums or dry_run):
            with closing(open_source(shard, write=True)) as source, source_errors(shard):
                done.outbox_trimmed = _trim(shard, source)
        return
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
                done.purged = retention.purge(capturing, sync.config, True, meanwhile).purged
                return
            # With writable_schema on, VACUUM would drop any schema object that SQLite cannot parse.
            source.execute("PRAGMA writable_schema = RESET")
            for db in (capturing, source):
                db.execute("PRAGMA wal_autocheckpoint = 0")
            with disk.stopping_at_reserve(capturing, shard.source):
                purge = retention.purge(capturing, sync.config, False, between_batches)
                done.purged, done.kept, done.cascaded = purge
            with disk.stopping_at_reserve(source, shard.source):
                done.outbox_trimmed = _trim(shard, source)
                done.notes += _compact_source(source, shard.source, vacuum)
            _checkpoint(shard, source)
            if vacuum:
                _truncate_wal(source)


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
    """Checkpoint the source while another connection holds its write lock.

    Up to SQLite 3.51.2, a checkpoint that starts just as a writer restarts the WAL can corrupt the
    database. The checkpoint's own locking does not prevent that: a passive checkpoint takes no
    write lock, and the other modes go on without the lock if it is busy.
    """
    with closing(open_source(shard, write=True)) as holder, write_transaction(holder):
        source.execute("PRAGMA wal_checkpoint(PASSIVE)")


def _truncate_wal(source: sqlite3.Connection) -> None:
    """Shrink the WAL with a commit that changes no data.

    The first commit after a checkpoint restarts the WAL, and truncates it to `journal_size_limit`.
    """
    source.execute("PRAGMA journal_size_limit = 0")
    with write_transaction(source):
        (version,) = source.execute("PRAGMA user_version").fetchone()
        source.execute(f"PRAGMA user_version = {version}")


def _merge_segments(sync: ShardSync, meanwhile: Callable[[], object]) -> None:
    # In FTS5, a negative page count starts a merge of all segments, and a positive one continues
    # it.
    sign = -1
    while True:
        with sync.turn(bulk=True) as turn:
            stores = [index.generation.store for index in turn.plans.indexes.values()]
            tables = [table for store in stores for table in store.fts_tables()]
            pages = min(MERGE_PAGES, turn.room // DISK_PER_MERGED_PAGE // max(len(tables), 1) + 1)
            if not sum(merging.merge(turn.db, table, sign * pages) for table in tables):
                return
        sign = 1
        meanwhile()


def _compact_source(db: sqlite3.Connection, path: Path, vacuum: bool) -> Iterator[str]:
    """Run ANALYZE, and VACUUM if asked.

    Yields a note for each step that had to be skipped, because it needs a collation or function
    that only the application defines.
    """
    db.execute(f"PRAGMA analysis_limit = {ANALYSIS_LIMIT}")
    if _missing_in(lambda: db.execute("ANALYZE")):
        for name in Schema(db).table_sql:
            if why := _missing_in(partial(db.execute, f"ANALYZE main.{quote(name)}")):
                yield f"The table {name} was not analyzed, since only the application can ({why})."
    if vacuum and (why := _missing_in(lambda: _vacuum(db, path))):
        yield f"{path} was not vacuumed, since only the application can do that ({why})."


def _missing_in(step: Callable[[], object]) -> str | None:
    """Run the step. If it needs an undefined collation or function, return SQLite's message."""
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
    disk.require_room(path, 2 * size)  # for a temporary copy, and the same again in the WAL
    (temp_store,) = db.execute("PRAGMA temp_store").fetchone()
    db.execute("PRAGMA temp_store = FILE")
    db.execute("VACUUM")
    db.execute(f"PRAGMA temp_store = {temp_store}")
