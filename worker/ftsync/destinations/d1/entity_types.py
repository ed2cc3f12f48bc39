"""Tracks each entity type in D1: which rows it should have, and how far sending has got.

An entity type is an index's name in `search_projections`. Whenever the index's live generation
changes, D1's rows are compared with it, and the entities that differ are queued. An entity type
whose index has gone is withdrawn: it is compared with nothing, which deletes its rows.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from sqlite3 import Connection

import msgspec

from ftsync.destinations.d1 import unsent
from ftsync.destinations.d1.description import Description, described
from ftsync.destinations.d1.unsent import EntityId, LocalEntities
from ftsync.indexes.generation import Generation
from ftsync.indexfile import failures
from ftsync.sources.d1.client.values import parameter
from ftsync.storage.connections import write_transaction
from ftsync_producers.shared.state import now_ms

WITHDRAWN = 0


@dataclass(frozen=True)
class EntityType:
    """A live index with projections, a row of `published`, or both."""

    name: str
    live: Generation | None
    """The live generation, or None if the entity type is to be withdrawn."""
    target: int | None
    """The value that `generation` should have. None while the index is half built or paused."""
    # The remaining fields are the columns of `published`.
    generation: int | None = None
    since: int | None = None
    cursor: EntityId | None = None
    compared: bool = False
    covered: bool = False
    sent: Description | None = None

    @property
    def is_planned(self) -> bool:
        """Whether `plan` has already acted on the current target."""
        return self.generation == self.target

    @property
    def is_comparing(self) -> bool:
        return self.since is not None and not self.compared

    @property
    def description(self) -> Description | None:
        """The description that D1 should have. None once the last row has been withdrawn."""
        if self.live is None:
            return Description(None) if self.since or not self.is_planned else None
        locales = parameter(sorted(self.live.store.locale_sizes()))
        return Description(described(self.live.definition), locales, self.covered)

    def entities(self, db: Connection) -> LocalEntities | None:
        return LocalEntities(db, self.live) if self.live else None


def read(db: Connection) -> dict[str, EntityType]:
    generations = {g.name: g for g in unsent.localized(db)} if unsent.is_enabled(db) else {}
    rows = {row[0]: row[1:] for row in db.execute("SELECT * FROM published")}
    types = {}
    for name in sorted({*generations, *rows}):
        live, target = generations.get(name), None
        if live is None:
            target = WITHDRAWN
        elif live.ready and not failures.pause_reason(db, live.id):
            target = live.id
        *state, sent = rows.get(name, [None])
        description = sent and Description(*msgspec.json.decode(sent))
        types[name] = EntityType(name, live, target, *state, sent=description)  # type: ignore[misc]
    return types


def plan(db: Connection) -> None:
    """Start a comparison of each entity type whose generation has changed."""
    for name, entity_type in read(db).items():
        if entity_type.is_planned:
            continue
        target, sent = entity_type.target, entity_type.sent
        if target and (entities := entity_type.entities(db)):
            entities.index()
        # If the definition is unchanged, as after a plain rebuild, D1's rows stay searchable.
        wanted = entity_type.description if target else None
        is_same = wanted and sent and sent.definition == wanted.definition
        db.execute("DELETE FROM unpublished WHERE name = ?", (name,))
        db.execute(
            """INSERT INTO published (name, generation, since) VALUES (?1, ?2, ?3) ON CONFLICT (name)
               DO UPDATE SET generation = ?2, since = ?3, cursor = NULL, compared = 0,
                             covered = covered AND ?4""",
            (name, target, None if target is None else now_ms(), bool(is_same)),
        )


def settle(db: Connection) -> None:
    """End each comparison whose differences have all been sent."""
    db.execute(
        """UPDATE published SET since = NULL, covered = 1
           WHERE compared AND since NOT NULL AND NOT EXISTS (
               SELECT 1 FROM unpublished u
               WHERE u.bulk IN (0, 1) AND u.since <= published.since AND u.name = published.name)"""
    )


def note_sent(db: Connection, name: str, description: Description | None) -> None:
    """Record the description that D1 has, and forget entity types that are fully withdrawn."""
    db.execute(
        "INSERT INTO published (name, sent) VALUES (?1, ?2) ON CONFLICT (name) DO UPDATE SET sent = ?2",
        (name, description and parameter(list(description))),
    )
    sql = "DELETE FROM published WHERE sent IS NULL AND generation = ? AND since IS NULL"
    db.execute(sql, (WITHDRAWN,))


def compare_again(index: Connection, scheduled_at: int | None) -> None:
    """Start a comparison of each entity type, on the schedule or, given None, after a migration.

    A comparison that is under way continues, since a short schedule would otherwise never let it end.
    A scheduled comparison keeps the queue, which it needs to tell a change in flight from drift.
    """
    with write_transaction(index):
        if scheduled_at is None:
            index.execute("UPDATE published SET generation = NULL WHERE since IS NULL")
        else:
            sql = """UPDATE published SET since = ?, cursor = NULL, compared = 0
                     WHERE since IS NULL AND generation > ?"""
            index.execute(sql, (scheduled_at, WITHDRAWN))


def should_have_rows(db: Connection, entity_type: EntityType) -> bool:
    """Whether D1 must have rows of this type: all is sent, and the index is not empty."""
    live = entity_type.live if entity_type.covered and not entity_type.since else None
    queued = db.execute("SELECT 1 FROM unpublished WHERE name = ?", (entity_type.name,)).fetchone()
    if queued or not (live and any(live.store.locale_sizes().values())):
        return False
    # D1 may have refused every entity.
    return not LocalEntities(db, live).is_any_refused()


def start_over(db: Connection, names: Iterable[str]) -> None:
    """Forget what D1 is believed to have. `names` are the entity types that D1 says it has."""
    db.execute("UPDATE published SET generation = NULL, since = NULL, covered = 0")
    db.executemany("INSERT OR IGNORE INTO published (name) VALUES (?)", [(n,) for n in names])
