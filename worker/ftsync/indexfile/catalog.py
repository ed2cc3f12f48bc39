"""The generations in an index file: creating, swapping and dropping them."""

import sqlite3
from collections.abc import Sequence
from dataclasses import dataclass

import msgspec

from ftsync.indexes import merging
from ftsync.indexes.columns import Columns
from ftsync.indexes.definition import Definition
from ftsync.indexes.entities import Entities
from ftsync.indexes.store import Record, Store
from ftsync.indexfile import sync_state
from ftsync.kinds.fts.store import FtsStore
from ftsync.kinds.localized.store import LocalizedStore
from ftsync.kinds.vector.store import VectorStore
from ftsync.storage.damage import decoding, error_code
from ftsync_producers.shared.values import Value


@dataclass(frozen=True)
class Generation:
    """One build of an index. Search sees the live one; a rebuild fills another beside it."""

    id: int
    live: bool
    ready: bool
    """Its backfill is complete."""
    definition: Definition
    entities: Entities
    store: Store
    columns: Columns

    @property
    def name(self) -> str:
        return self.definition.name

    def prepare(self, values: Sequence[Value]) -> tuple[tuple[Value, ...], Record]:
        """A document's attributes and its record. Raises EntityError, and writes nothing."""
        attributes, fields = self.columns.read(values)
        return attributes, self.store.prepare(fields)

    def damage(self) -> str | None:
        """Why its own tables cannot be read, as when one has been dropped."""
        try:
            self.entities.by_id([0])
            self.store.read([0])
        except sqlite3.OperationalError as error:
            if error_code(error) != sqlite3.SQLITE_ERROR:
                raise
            return f"its tables are damaged ({error}). Run `ftsync rebuild {self.name}`."
        return None


def generations(db: sqlite3.Connection) -> list[Generation]:
    rows = db.execute("SELECT id, live, ready, definition FROM generations ORDER BY id").fetchall()
    found = []
    for number, live, ready, stored in rows:
        with decoding("definition of an index"):
            definition = msgspec.json.decode(stored, type=Definition)
        found.append(assemble(db, number, bool(live), bool(ready), definition))
    return found


def live_generations(db: sqlite3.Connection) -> dict[str, Generation]:
    """Return the generation that searches use, for each index by name."""
    return {generation.name: generation for generation in generations(db) if generation.live}


def definitions(db: sqlite3.Connection) -> list[Definition]:
    return [generation.definition for generation in generations(db)]


def assemble(
    db: sqlite3.Connection, number: int, live: bool, ready: bool, definition: Definition
) -> Generation:
    prefix = f"_ftsync_{number}"
    entities = Entities(db, prefix, definition)
    store: Store
    if definition.spec.kind == "fts":
        store = FtsStore(db, prefix, definition, live)
    elif definition.spec.kind == "localized":
        store = LocalizedStore(db, prefix, definition, entities)
    else:
        store = VectorStore(db, prefix, definition, entities, live)
    return Generation(number, live, ready, definition, entities, store, Columns(definition))


def create(db: sqlite3.Connection, definition: Definition, live: bool) -> Generation:
    number = db.execute(
        "INSERT INTO generations (name, live, definition) VALUES (?, ?, ?)",
        (definition.name, live, msgspec.json.encode(definition).decode()),
    ).lastrowid
    generation = assemble(db, number or 0, live, False, definition)
    generation.entities.create()
    generation.entities.index_ordering()
    generation.store.create()
    for table in generation.store.fts_tables():
        merging.tune(db, table)
    if live:
        _publish(generation)
    changed(db)
    return generation


def redefine(db: sqlite3.Connection, generation: Generation, definition: Definition) -> None:
    """For a change that affects only how the index is searched."""
    encoded = msgspec.json.encode(definition).decode()
    db.execute("UPDATE generations SET definition = ? WHERE id = ?", (encoded, generation.id))
    if definition.spec.order_by != generation.definition.spec.order_by:
        assemble(
            db, generation.id, generation.live, generation.ready, definition
        ).entities.index_ordering()
    changed(db)


def complete(db: sqlite3.Connection, generation: Generation) -> None:
    """Mark a backfill done and, if it was a rebuild, swap it in."""
    if not generation.live:
        for other in generations(db):
            if other.name == generation.name and other.live:
                drop(db, other)
        _publish(generation)
    db.execute("UPDATE generations SET live = 1, ready = 1 WHERE id = ?", (generation.id,))
    changed(db)


def drop(db: sqlite3.Connection, generation: Generation) -> None:
    db.execute("DELETE FROM generations WHERE id = ?", (generation.id,))
    generation.store.drop()
    generation.entities.drop(generation.live)
    changed(db)


def refresh_views(db: sqlite3.Connection) -> None:
    """Replace those that differ from what the live generations, and this version, call for."""
    live = [generation for generation in generations(db) if generation.live]
    localized = [(g.entities, g.store) for g in live if isinstance(g.store, LocalizedStore)]
    # SQLite may give all of a UNION the type of its first branch, and so turn '007' into 7.
    typed = all(entities.has_integer_index() for entities, _ in localized)
    parts = " UNION ALL ".join(store.view_sql(typed) for _, store in localized)
    _replace_view(
        db,
        "search_projections",
        "entity_type, entity_id, locale, field, content, updated_at",
        parts or "SELECT NULL, NULL, NULL, NULL, NULL, NULL WHERE 0",
    )
    for store in (g.store for g in live if isinstance(g.store, VectorStore)):
        _replace_view(db, store.view, "entity_id, embedding", store.view_sql())


def _replace_view(db: sqlite3.Connection, name: str, columns: str, select: str) -> None:
    create = f"CREATE VIEW {name} ({columns}) AS {select}"
    if not db.execute("SELECT 1 FROM sqlite_master WHERE sql = ?", (create,)).fetchone():
        db.execute(f"DROP VIEW IF EXISTS {name}")
        db.execute(create)


def _publish(generation: Generation) -> None:
    generation.entities.publish()
    generation.store.publish()


def changed(db: sqlite3.Connection) -> None:
    """Have running workers and searchers load the generations again."""
    refresh_views(db)
    sync_state.raise_catalog_version(db)
