"""Housekeeping for one shard: retention, the outbox, FTS5 segments, statistics and file sizes."""

import sqlite3
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

from ftsync.storage.connections import source_errors, write_transaction
from ftsync.storage.sizes import Sizes, sizes
from ftsync.sync import retention
from ftsync.sync.shard import ShardSync
from ftsync_producers import Producer, outbox
from ftsync_producers.database import has_table, open_existing

# Pages that one transaction merges, which keeps live edits waiting for milliseconds.
MERGE_PAGES = 500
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


def maintain(
    sync: ShardSync, meanwhile: Callable[[], object], *, dry_run: bool = False, vacuum: bool = False
) -> Maintained:
    """`meanwhile` is called between transactions, to keep search fresh."""
    shard, before, trimmed = sync.shard, sizes(sync.shard), 0
    with source_errors(shard), closing(open_existing(shard.source, write=True)) as source:
        with (
            Producer(sync.config.project.path) as producer,
            closing(producer.connect(shard.number, isolation_level=None)) as capturing,
        ):
            purge = retention.purge(capturing, sync.config, dry_run, meanwhile)
        if dry_run:
            return Maintained(shard.number, *purge, 0, before, before)
        while has_table(source, outbox.TABLE):
            with write_transaction(source):
                count = outbox.trim(source.cursor(), shard.index_file)
            trimmed += count
            if not count:
                break
        _compact(source, vacuum)
    _merge_segments(sync, meanwhile)
    _compact(sync.index_file.connection(), vacuum)
    sync.step()  # takes note of the schema version, which ANALYZE and VACUUM raise
    return Maintained(shard.number, *purge, trimmed, before, sizes(shard))


def _merge_segments(sync: ShardSync, meanwhile: Callable[[], object]) -> None:
    # A negative amount starts a merge of everything, and a positive one carries it on.
    pages = -MERGE_PAGES
    while True:
        with sync.turn() as turn:
            tables = [
                t
                for index in turn.layout.indexes.values()
                for t in index.generation.store.fts_tables()
            ]
            if not sum(_merge(turn.db, table, pages) for table in tables):
                return
        pages = MERGE_PAGES
        meanwhile()


def _merge(db: sqlite3.Connection, table: str, pages: int) -> bool:
    before = db.total_changes
    db.execute(f"INSERT INTO {table} ({table}, rank) VALUES ('merge', ?)", (pages,))
    return db.total_changes - before > 1


def _compact(db: sqlite3.Connection, vacuum: bool) -> None:
    db.execute(f"PRAGMA analysis_limit = {ANALYSIS_LIMIT}")
    db.execute("ANALYZE")
    if vacuum:
        db.execute("PRAGMA temp_store = FILE")  # VACUUM's copy is as large as the database
        db.execute("VACUUM")
        db.execute("PRAGMA temp_store = MEMORY")
    # Truncating blocks writers while it waits for readers, so it is given only a moment.
    (timeout,) = db.execute("PRAGMA busy_timeout").fetchone()
    db.execute("PRAGMA busy_timeout = 100")
    db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    db.execute(f"PRAGMA busy_timeout = {timeout}")
