"""Running the user's own migrations on a source."""

import sqlite3
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from itertools import count
from pathlib import Path

from ftsync.admin import apply
from ftsync.config import Config
from ftsync.storage import migrations
from ftsync.storage.connections import open_source, source_errors
from ftsync.storage.disk import require_room
from ftsync.storage.migrations import Migration
from ftsync.storage.permissions import create_private
from ftsync.storage.sizes import sizes
from ftsync.sync.catch_up import Report, catch_up
from ftsync.sync.shard import ShardSync
from ftsync_producers.shared.changes import events, outbox
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.errors import ConfigError, StorageError
from ftsync_producers.shared.sqlite.database import has_table
from ftsync_producers.shared.sqlite.source import SourceConnection, reason_not_to_write

Step = tuple[Migration, bool]
"""A migration, and whether to run its up script (True) or its down script (False)."""


def steps_for(shard: Shard, available: Sequence[Migration], target: int | None) -> list[Step]:
    if not shard.source.exists() and shard.index_file.exists():
        raise StorageError(
            f"{shard.source}: no such file, though it has been indexed. "
            "Restore it, or run `ftsync remove` to start afresh."
        )
    db = open_source(shard) if shard.source.exists() else sqlite3.connect(":memory:")
    with source_errors(shard), closing(db):
        try:
            steps = migrations.steps(db, available, target)
        except ConfigError as error:
            raise ConfigError(f"{shard.source}: {error}") from None
        if steps and isinstance(db, SourceConnection) and (why := reason_not_to_write(db)):
            raise StorageError(f"{shard.source}: cannot be migrated, because {why}.")
        return steps


def back_up(shard: Shard) -> Path | None:
    """Copy the source to a new file beside it, and return that path. An empty source needs no copy."""
    if not shard.source.exists() or not shard.source.stat().st_size:
        return None
    now = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    names = (Path(f"{shard.source}.{now}{f'-{n}' if n else ''}.bak") for n in count())
    backup = next(name for name in names if not name.exists())
    on_disk = sizes(shard)
    require_room(shard.source, on_disk.source + on_disk.source_wal)
    create_private(backup, shard.source)
    try:
        # Use the backup API, because VACUUM INTO fails on a read-only connection if a table has
        # both a CHECK and a generated column.
        with (
            source_errors(shard),
            closing(open_source(shard)) as db,
            closing(sqlite3.connect(backup)) as copy,
        ):
            db.backup(copy)
            copy.execute("PRAGMA journal_mode = DELETE")
    except BaseException:
        backup.unlink()
        raise
    return backup


def run(shard: Shard, step: Step) -> None:
    """Run one script.

    Foreign keys are off, as recreating a table requires, and are checked before the commit.
    """
    migration, up = step
    shard.source.parent.mkdir(parents=True, exist_ok=True)
    with source_errors(shard), closing(sqlite3.connect(shard.source, isolation_level=None)) as db:
        broken_before = _broken_references(db)

        def before_commit() -> None:
            if broken := _broken_references(db) - broken_before:
                raise sqlite3.IntegrityError(f"it leaves rows of {min(broken)} with no parent row")
            if has_table(db, outbox.TABLE):
                outbox.append(db.cursor(), [events.ANYTHING_CHANGED])

        try:
            migrations.run(db, migration, up, before_commit)
        except sqlite3.Error as error:
            raise ConfigError(
                f"{migration.script(up)}: {error}. Nothing of this migration was kept."
            ) from error


def _broken_references(db: sqlite3.Connection) -> Counter[str]:
    return Counter(row[0] for row in db.execute("PRAGMA foreign_key_check"))


def update_indexes(config: Config, shard: Shard, report: Report) -> None:
    """Apply the config to a shard that has indexes, since a migration often comes with a new query."""
    try:
        proposal = apply.propose(config, shard)
    except ConfigError as error:
        with ShardSync(config, shard) as sync:
            catch_up(sync, report)
        raise ConfigError(f"The migrations ran, but an index no longer fits. {error}") from None
    apply.begin(config, proposal)
    apply.finish(config, proposal, report)
