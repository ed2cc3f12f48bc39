"""The index file's side of sending: the queue of changed entities, and their projections."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from sqlite3 import Connection

from ftsync.indexes.entities import entity_id_sql
from ftsync.indexes.generation import Generation
from ftsync.indexes.store import Projection
from ftsync.indexfile import catalog, failures, scans, sync_state
from ftsync_producers.shared.sqlite.database import has_table
from ftsync_producers.shared.values import Key

EntityId = str | bytes


def is_enabled(db: Connection) -> bool:
    sql = "SELECT 1 FROM publication WHERE enabled"
    return has_table(db, "publication") and db.execute(sql).fetchone() is not None


def switch(db: Connection, enabled: bool) -> None:
    """Turn sending on or off, and reconcile every index with projections.

    While sending is off, nothing is queued and D1's size limit is not checked, so both must catch
    up.
    """
    if is_enabled(db) != enabled:
        db.execute("UPDATE publication SET enabled = ?", (enabled,))
        db.execute("UPDATE published SET generation = NULL")
        sync_state.raise_catalog_version(db)
        scans.request_all(db, [generation.id for generation in localized(db)], "switch")


def localized(db: Connection) -> list[Generation]:
    """Return the live generations that have projections."""
    return [g for g in catalog.generations(db) if g.live and g.definition.spec.has_projections]


def remote_id_sql(columns: Sequence[str]) -> str:
    """Return SQL for an entity's id, as D1's TEXT column stores it."""
    sql = entity_id_sql(columns)
    return f"iif(typeof({sql}) = 'blob', {sql}, CAST({sql} AS TEXT))"


def enqueue(db: Connection, name: str, ids: Iterable[EntityId], since: int, bulk: bool) -> None:
    """Queue entities to be sent. One that is queued already keeps its earlier time and its priority."""
    # REPLACE gives the row a new id, so that a batch in flight with older text does not dequeue it.
    db.executemany(
        """REPLACE INTO unpublished (name, entity_id, bulk, since)
           SELECT ?1, ?2, min(?3, coalesce(min(bulk), 1)), min(?4, coalesce(min(since), ?4))
           FROM unpublished WHERE name = ?1 AND entity_id = ?2""",
        [(name, entity_id, bulk, since) for entity_id in ids],
    )


def is_queued(db: Connection, name: str, entity_id: EntityId) -> bool:
    sql = "SELECT 1 FROM unpublished WHERE name = ? AND entity_id = ?"
    return db.execute(sql, (name, entity_id)).fetchone() is not None


class LocalEntities:
    """Reads a generation's entities by their ids in D1. Use it within one transaction."""

    def __init__(self, db: Connection, generation: Generation) -> None:
        self._db = db
        self._entities = generation.entities.table
        self._store = generation.store
        self._key = generation.entities.key_columns
        self._id = remote_id_sql(self._key)
        self._generation = generation.id
        self._find = generation.entities.find

    def index(self) -> None:
        """Create the SQL index that finds an entity by its id in D1."""
        table = self._entities
        self._db.execute(f"CREATE INDEX IF NOT EXISTS {table}_published ON {table} ({self._id})")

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
        """Whether D1 has refused the entity.

        Any other failure removes an entity from the index, so a failed entity that is still there
        was refused by D1.
        """
        keys = self.keys(entity_id) if self._has_failures else []
        return bool(failures.among(self._db, self._generation, keys))

    def is_any_refused(self) -> bool:
        return bool(self._find(list(failures.failed_keys(self._db, self._generation))))

    def projections(self, entity_id: EntityId) -> list[Projection]:
        """Return the projections that D1 should have, which are none if it has refused the entity."""
        if self.is_refused(entity_id):
            return []
        sql = f"SELECT id FROM {self._entities} WHERE {self._id} = ?"
        numbers = sorted(number for (number,) in self._db.execute(sql, (entity_id,)))
        # The keys 1 and '1' share one id in D1, which can have only one text for a locale and field.
        places = {(p.locale, p.field): p for n in numbers for p in self._store.projections(n)}
        return list(places.values())
