"""Creates, lists, activates and drops the generations in an index file."""

import sqlite3

import msgspec

from ftsync.indexes import merging
from ftsync.indexes.columns import Columns
from ftsync.indexes.definition import Definition
from ftsync.indexes.generation import Generation
from ftsync.indexfile import sync_state
from ftsync.kinds.registry import KINDS, kind_named
from ftsync.storage.damage import decoding


def generations(db: sqlite3.Connection) -> list[Generation]:
    rows = db.execute("SELECT id, live, ready, definition FROM generations ORDER BY id").fetchall()
    return [
        _assemble(db, n, bool(live), bool(ready), _decode(text)) for n, live, ready, text in rows
    ]


def live_generations(db: sqlite3.Connection) -> dict[str, Generation]:
    """Return the generation that searches use, for each index by name."""
    return {generation.name: generation for generation in generations(db) if generation.live}


def definitions(db: sqlite3.Connection) -> list[Definition]:
    rows = db.execute("SELECT definition FROM generations ORDER BY id").fetchall()
    return [_decode(text) for (text,) in rows]


def _decode(stored: str) -> Definition:
    """Decode a definition. Its `spec` is decoded a second time, as the type that its kind uses."""
    with decoding("definition of an index"):
        definition = msgspec.json.decode(stored, type=Definition)
        spec_type = kind_named(definition.spec.kind).spec
        spec = msgspec.convert(msgspec.json.decode(stored)["spec"], spec_type)
    return msgspec.structs.replace(definition, spec=spec)


def _assemble(
    db: sqlite3.Connection, number: int, live: bool, ready: bool, definition: Definition
) -> Generation:
    store = kind_named(definition.spec.kind).store(db, f"_ftsync_{number}", definition, live)
    return Generation(number, live, ready, definition, store.entities, store, Columns(definition))


def create(db: sqlite3.Connection, definition: Definition, live: bool) -> Generation:
    encoded = msgspec.json.encode(definition).decode()
    sql = "INSERT INTO generations (name, live, definition) VALUES (?, ?, ?)"
    number = db.execute(sql, (definition.name, live, encoded)).lastrowid
    generation = _assemble(db, number or 0, live, False, definition)
    generation.entities.create()
    if generation.store.indexes_order:
        generation.entities.index_ordering()
    generation.store.create()
    for table in generation.store.fts_tables():
        merging.tune(db, table)
    if live:
        _activate(generation)
    changed(db)
    return generation


def redefine(db: sqlite3.Connection, generation: Generation, definition: Definition) -> None:
    """Store a new definition that differs only in how the index is searched."""
    encoded = msgspec.json.encode(definition).decode()
    db.execute("UPDATE generations SET definition = ? WHERE id = ?", (encoded, generation.id))
    is_reordered = definition.spec.order_by != generation.definition.spec.order_by
    if is_reordered and generation.store.indexes_order:
        generation = _assemble(db, generation.id, generation.live, generation.ready, definition)
        generation.entities.index_ordering()
    changed(db)


def complete(db: sqlite3.Connection, generation: Generation) -> None:
    """Mark a generation as ready. If it is a rebuild, it replaces the live generation."""
    if not generation.live:
        for other in generations(db):
            if other.name == generation.name and other.live:
                drop(db, other)
        _activate(generation)
    db.execute("UPDATE generations SET live = 1, ready = 1 WHERE id = ?", (generation.id,))
    changed(db)


def drop(db: sqlite3.Connection, generation: Generation) -> None:
    db.execute("DELETE FROM generations WHERE id = ?", (generation.id,))
    generation.store.drop()
    generation.entities.drop(generation.live)
    changed(db)


def refresh_views(db: sqlite3.Connection) -> None:
    """Create or replace each public view whose SQL is not what the live generations need."""
    stores = [generation.store for generation in live_generations(db).values()]
    for store_type in (kind_named(name).store for name in KINDS):
        for view in store_type.views([store for store in stores if type(store) is store_type]):
            create = f"CREATE VIEW {view.name} ({view.columns}) AS {view.select}"
            if not db.execute("SELECT 1 FROM sqlite_master WHERE sql = ?", (create,)).fetchone():
                db.execute(f"DROP VIEW IF EXISTS {view.name}")
                db.execute(create)


def _activate(generation: Generation) -> None:
    generation.entities.activate()
    generation.store.activate()


def changed(db: sqlite3.Connection) -> None:
    """Update the views, and make running workers and searchers load the generations again."""
    refresh_views(db)
    sync_state.raise_catalog_version(db)
