"""A D1 shard's local files: the current replica, a staging replica, the state file and the index file.

When the replica's schema must change, a staging replica is filled beside the current one and then
replaces it whole. The indexes therefore never see a half-filled column.
"""

import logging
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import msgspec

from ftsync.indexfile import catalog
from ftsync.indexfile.files import open_index
from ftsync.plan.planner import Query, plannable, watch_for
from ftsync.plan.schema import Schema
from ftsync.sources.d1 import state_file
from ftsync.sources.d1.replica import database
from ftsync.sources.d1.replica.database import Replica
from ftsync.sources.d1.state_file import SessionState
from ftsync.storage.connections import delete_database, write_transaction
from ftsync.storage.damage import is_corruption
from ftsync.storage.followed import FollowedFile
from ftsync_producers.shared.changes import watch
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.errors import StorageError
from ftsync_producers.shared.sources.d1 import state_path
from ftsync_producers.shared.sqlite.database import has_table
from ftsync_producers.shared.state import recorded_fault

log = logging.getLogger("ftsync.d1")


def staging_path(shard: Shard) -> Path:
    return Path(f"{shard.source}-new")


class Files:
    """Opens the files on demand. Use it only while holding the shard's "d1" lock."""

    def __init__(self, shard: Shard) -> None:
        self.shard = shard
        self.staging_path = staging_path(shard)
        self._state = FollowedFile(
            state_path(shard), lambda: state_file.connect(shard, create=True)
        )
        self._live = FollowedFile(shard.source, lambda: database.connect(shard.source))
        self._index = FollowedFile(shard.index_file, lambda: open_index(shard, write=True))

    @property
    def state_db(self) -> sqlite3.Connection:
        return self._state.connection()

    def state(self) -> SessionState:
        return state_file.read(self.state_db)

    def update(self, **columns: int | str | None) -> None:
        state_file.update(self.state_db, **columns)

    def live(self) -> Replica | None:
        return _replica(self._live.connection()) if self.shard.source.exists() else None

    @contextmanager
    def staging(self) -> Iterator[Replica | None]:
        """Open the staging replica, if there is one.

        It is never left open, so that it can be renamed.
        """
        if not self.staging_path.exists():
            yield None
            return
        with closing(database.connect(self.staging_path)) as db:
            yield _replica(db)

    def index(self) -> sqlite3.Connection | None:
        """Return the index file, or None while it is missing or damaged.

        The index's workers repair it.
        """
        with suppress(StorageError, sqlite3.DatabaseError):
            db = self._index.connection()
            if has_table(db, "publication") and not recorded_fault(self.shard, "damaged"):
                return db
        return None

    def queries(self) -> list[Query]:
        """Return the queries to serve: those that `apply` recorded, and those already built."""
        applied = msgspec.json.decode(self.state().queries, type=list[Query])
        return list(dict.fromkeys([*applied, *self.built_queries()]))

    def built_queries(self) -> list[Query]:
        specs = [d.spec for d in catalog.definitions(db)] if (db := self.index()) else []
        return [(spec.query, spec.key) for spec in specs]

    def swap(self) -> None:
        """Replace the current replica with the staging one.

        The workers see a new outbox, and reconcile.
        """
        live, queries = self.live(), self.queries()
        with closing(database.connect(self.staging_path)) as staging:
            wanted = watch_for(plannable(Schema(staging), queries))
            with write_transaction(staging):
                watch.write_watch(staging, wanted)
            if live:
                staging.backup(live.db)  # one transaction, so readers can stay connected
        if not live:
            self._live.close()
            delete_database(self.shard.source)
            self.staging_path.rename(self.shard.source)
        delete_database(self.staging_path)

    def discard_corrupt(self) -> None:
        """Delete whichever of the state file and the replicas is corrupt. Each can be made again."""
        self.close()
        for path in (state_path(self.shard), self.shard.source, self.staging_path):
            if path.exists() and _is_corrupt(path):
                log.error("%s is corrupt. Making it again.", path)
                delete_database(path)

    def close(self) -> None:
        for file in (self._state, self._live, self._index):
            file.close()


def _replica(db: sqlite3.Connection) -> Replica | None:
    return Replica(db) if has_table(db, "_ftsync_replica") else None


def _is_corrupt(path: Path) -> bool:
    try:
        with closing(sqlite3.connect(path)) as db:
            _replica(db)
            return bool(db.execute("PRAGMA quick_check(1)").fetchone() != ("ok",))
    except sqlite3.DatabaseError as error:
        return is_corruption(error)
