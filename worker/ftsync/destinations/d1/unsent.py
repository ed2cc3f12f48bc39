"""The index's side of publishing to D1: which entities have changed, and their projections."""

import sqlite3
from collections.abc import Iterable, Sequence
from functools import cached_property

from ftsync.indexes.entities import entity_id_sql
from ftsync.indexes.generation import Generation
from ftsync.indexes.store import Projection
from ftsync.indexfile import catalog, failures, scans, sync_state
from ftsync_producers.shared.sqlite.database import has_table
from ftsync_producers.shared.values import Key

EntityId = str | bytes


def is_enabled(db: sqlite3.Connection) -> bool:
    sql = "SELECT 1 FROM publication WHERE enabled"
    return has_table(db, "publication") and db.execute(sql).fetchone() is not None


def switch(db: sqlite3.Connection, enabled: bool) -> None:
    """Nothing is marked while it is off, and the limit on size holds only while it is on."""
    if is_enabled(db) != enabled:
        db.execute("UPDATE publication SET enabled = ?", (enabled,))
        db.execute("UPDATE published SET generation = NULL")
        sync_state.raise_catalog_version(db)
        scans.request_all(db, [generation.id for generation in localized(db)], "switch")


def localized(db: sqlite3.Connection) -> list[Generation]:
    return [g for g in catalog.generations(db) if g.live and g.definition.spec.has_projections]


def remote_id_sql(columns: Sequence[str]) -> str:
    """An entity's id as D1's TEXT column holds it."""
    own = entity_id_sql(columns)
    return f"iif(typeof({own}) = 'blob', {own}, CAST({own} AS TEXT))"


def enqueue(
    db: sqlite3.Connection, name: str, ids: Iterable[EntityId], since: int, bulk: bool
) -> None:
    # A new id keeps the mark from being cleared by a batch that is on its way with older text.
    db.executemany(
        """REPLACE INTO unpublished (name, entity_id, bulk, since)
           SELECT ?1, ?2, min(?3, coalesce(min(bulk), 1)), min(?4, coalesce(min(since), ?4))
           FROM unpublished WHERE name = ?1 AND entity_id = ?2""",
        [(name, entity_id, bulk, since) for entity_id in ids],
    )


def is_queued(db: sqlite3.Connection, name: str, entity_id: EntityId) -> bool:
    sql = "SELECT 1 FROM unpublished WHERE name = ? AND entity_id = ?"
    return db.execute(sql, (name, entity_id)).fetchone() is not None


class LocalEntities:
    """A generation's entities, by their ids in D1. Use it within one transaction."""

    def __init__(self, db: sqlite3.Connection, generation: Generation) -> None:
        self._db = db
        self._entities = generation.entities.table
        self._store = generation.store
        self._key = generation.entities.key_columns
        self._id = remote_id_sql(self._key)
        self._generation = generation.id
        self._find = generation.entities.find

    def index(self) -> None:
        self._db.execute(
            f"CREATE INDEX IF NOT EXISTS {self._entities}_published ON {self._entities} ({self._id})"
        )

    def page(self, after: EntityId | None, size: int) -> list[EntityId]:
        rows = self._db.execute(
            f"SELECT DISTINCT {self._id} FROM {self._entities} "
            f"WHERE {self._id} {'>=' if after is None else '>'} ? ORDER BY {self._id} LIMIT ?",
            ("" if after is None else after, size),
        )
        return [entity_id for (entity_id,) in rows]

    def keys(self, entity_id: EntityId) -> list[Key]:
        sql = f"SELECT {', '.join(self._key)} FROM {self._entities} WHERE {self._id} = ?"
        return self._db.execute(sql, (entity_id,)).fetchall()

    @cached_property
    def _has_failures(self) -> bool:
        return next(failures.failed_keys(self._db, self._generation), None) is not None

    def is_refused(self, entity_id: EntityId) -> bool:
        """Any other failure takes an entity out of the index, so one that is still there is D1's."""
        keys = self.keys(entity_id) if self._has_failures else []
        return bool(failures.among(self._db, self._generation, keys))

    def is_any_refused(self) -> bool:
        return bool(self._find(list(failures.failed_keys(self._db, self._generation))))

    def projections(self, entity_id: EntityId) -> list[Projection]:
        """What D1 should hold, which is nothing for an entity that it has refused."""
        if self.is_refused(entity_id):
            return []
        sql = f"SELECT id FROM {self._entities} WHERE {self._id} = ?"
        numbers = sorted(number for (number,) in self._db.execute(sql, (entity_id,)))
        # The keys 1 and '1' are one id, which can have only one text for a locale and field.
        places = {(p.locale, p.field): p for n in numbers for p in self._store.projections(n)}
        return list(places.values())
