"""Waits for the workers to catch up with a D1 shard, using only the shard's local files.

`sql/d1` and `sql/migrations/0003_publishing.sql` describe the tables that are read here.
"""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.errors import StorageError
from ftsync_producers.shared.sqlite.database import open_existing, open_index_file
from ftsync_producers.shared.state import now_ms

# Whether a deferred comparison stands for a change committed up to a given time.
_DEFERRED = "SELECT 1 FROM _ftsync_doubts WHERE since <= ?"
# Whether D1 lacks any of the index's changes that were committed up to a given time.
_UNSENT = """
    WITH wanted (name, generation) AS (
        -- The indexes to send. The generation is NULL while one is half built or paused.
        SELECT name, iif(ready AND NOT EXISTS (
                   SELECT 1 FROM failures f WHERE f.generation = g.id AND f.key IS NULL), id, NULL)
        FROM generations g
        WHERE live AND json_extract(definition, '$.default_locale') NOT NULL  -- it has projections
          AND (SELECT enabled FROM publication))
    SELECT EXISTS (SELECT 1 FROM unpublished WHERE bulk IN (0, 1) AND since <= ?)
        OR EXISTS (SELECT 1 FROM published WHERE name NOT IN (SELECT name FROM wanted)
                   AND (generation IS NOT 0 OR since NOT NULL OR sent NOT NULL))
        OR EXISTS (SELECT 1 FROM wanted w LEFT JOIN published p USING (name)
                   WHERE p.generation IS NOT w.generation OR p.since NOT NULL OR p.sent IS NULL
                      OR json_extract(p.sent, '$[2]') IS NOT p.covered)"""


def state_path(shard: Shard) -> Path:
    """Return the path of the D1 state file, whose name ends in `.link.db`."""
    return shard.source.with_suffix(".link.db")


def is_set_up(shard: Shard) -> bool:
    return state_path(shard).exists() or shard.index_file.exists()


def has_backlog(replica: sqlite3.Connection, horizon: int) -> bool:
    """Whether rows remain to be fetched or compared for changes committed up to `horizon`."""
    sql = """SELECT 1 FROM _ftsync_compares WHERE since <= ?1
             UNION ALL SELECT 1 FROM _ftsync_lookups WHERE since <= ?1"""
    return bool(replica.execute(sql, (horizon,)).fetchone())


def until_pulled(shard: Shard) -> Iterator[None]:
    """Yield until the replica has everything that D1 had when the iteration began."""
    path = state_path(shard)
    if not is_set_up(shard):
        raise StorageError(f"{shard.name}: is not set up. Run `ftsync apply` first.")
    if path.exists() and not os.access(path, os.W_OK):
        raise StorageError(f"{path}: this user must be able to write to it, to wait for D1.")
    asked_at, horizon = now_ms(), None
    while True:
        # A file may be missing or corrupt while a worker makes it again.
        with suppress(StorageError, sqlite3.DatabaseError):
            if _is_answered(path, asked_at):
                # Ignore work that is found after this point, or steady writing would never end the
                # wait.
                horizon = horizon or now_ms()
                with closing(open_existing(shard.source)) as replica:
                    replica.execute("BEGIN")
                    deferred = replica.execute(_DEFERRED, (asked_at,)).fetchone()
                    if not (deferred or has_backlog(replica, horizon)):
                        return
        yield


def until_sent(shard: Shard) -> Iterator[None]:
    """Yield until D1 has everything that the index file had when the iteration began."""
    horizon = now_ms()
    while True:
        with (
            suppress(StorageError, sqlite3.DatabaseError),
            closing(open_index_file(shard.index_file)) as index,
        ):
            if not index.execute(_UNSENT, (horizon,)).fetchone()[0]:
                return
        yield


def _is_answered(path: Path, asked_at: int) -> bool:
    """Ask the workers to check D1, unless that is already recorded.

    Return whether they have checked.
    """
    with closing(open_existing(path, write=True)) as db:
        recorded, looked_at, outdated_at = db.execute(
            "SELECT asked_at, min(audited_at, heard_at), outdated_at FROM link"
        ).fetchone()
        # A time in the future was written before the clock was set back.
        if not asked_at <= recorded <= now_ms():
            db.execute("PRAGMA synchronous = NORMAL")
            db.execute("UPDATE link SET asked_at = ?", (now_ms(),))
        return bool(looked_at > asked_at and not outdated_at)
