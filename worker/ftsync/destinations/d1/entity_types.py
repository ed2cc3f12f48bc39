"""Each entity type in D1: what it should hold, and how far it is from that."""

import sqlite3
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import msgspec

from ftsync.destinations.d1 import unsent
from ftsync.destinations.d1.description import Description, described
from ftsync.destinations.d1.unsent import EntityId, LocalEntities
from ftsync.indexes.generation import Generation
from ftsync.indexfile import failures
from ftsync.sources.d1.client.values import parameter
from ftsync_producers.shared.state import now_ms

WITHDRAWN = 0


@dataclass(frozen=True)
class EntityType:
    """A live localized index, a row of `published`, or both."""

    name: str
    live: Generation | None
    """None where its rows are to be withdrawn."""
    target: int | None
    """What `generation` should be. None while the index is half built or paused."""
    generation: int | None = None
    since: int | None = None
    cursor: EntityId | None = None
    compared: bool = False
    covered: bool = False
    sent: Description | None = None

    @property
    def is_planned(self) -> bool:
        return self.generation == self.target

    @property
    def is_comparing(self) -> bool:
        return self.since is not None and not self.compared

    @property
    def description(self) -> Description | None:
        """What D1 should be told. None once the last of its rows has been withdrawn."""
        if self.live is None:
            return Description(None) if self.since or not self.is_planned else None
        locales = parameter(sorted(self.live.store.locale_sizes()))
        return Description(described(self.live.definition), locales, self.covered)

    def entities(self, db: sqlite3.Connection) -> LocalEntities | None:
        return LocalEntities(db, self.live) if self.live else None


def read(db: sqlite3.Connection) -> dict[str, EntityType]:
    lives = {g.name: g for g in unsent.localized(db)} if unsent.is_enabled(db) else {}
    rows = {row[0]: row[1:] for row in db.execute("SELECT * FROM published")}
    types = {}
    for name in sorted({*lives, *rows}):
        live, target = lives.get(name), None
        if live is None:
            target = WITHDRAWN
        elif live.ready and not failures.pause_reason(db, live.id):
            target = live.id
        *state, sent = rows.get(name, [None])
        told = sent and Description(*msgspec.json.decode(sent))
        types[name] = EntityType(name, live, target, *state, sent=told)  # type: ignore[misc]
    return types


def plan(db: sqlite3.Connection) -> None:
    """Begin to compare each entity type whose generation has changed."""
    for entity_type in read(db).values():
        if entity_type.is_planned:
            continue
        if entity_type.target and (entities := entity_type.entities(db)):
            entities.index()
        # A plain rebuild leaves D1's rows good to search meanwhile.
        description = entity_type.description if entity_type.target else None
        is_same = (
            description
            and entity_type.sent
            and entity_type.sent.definition == description.definition
        )
        db.execute("DELETE FROM unpublished WHERE name = ?", (entity_type.name,))
        db.execute(
            """INSERT INTO published (name, generation, since) VALUES (?1, ?2, ?3) ON CONFLICT (name)
               DO UPDATE SET generation = ?2, since = ?3, cursor = NULL, compared = 0,
                             covered = covered AND ?4""",
            (
                entity_type.name,
                entity_type.target,
                None if entity_type.target is None else now_ms(),
                bool(is_same),
            ),
        )


def settle(db: sqlite3.Connection) -> None:
    """End the comparisons whose findings have all been sent."""
    db.execute(
        """UPDATE published SET since = NULL, covered = 1
           WHERE compared AND since NOT NULL AND NOT EXISTS (
               SELECT 1 FROM unpublished u
               WHERE u.bulk IN (0, 1) AND u.since <= published.since AND u.name = published.name)"""
    )


def note_sent(db: sqlite3.Connection, name: str, description: Description | None) -> None:
    db.execute(
        "INSERT INTO published (name, sent) VALUES (?1, ?2) ON CONFLICT (name) DO UPDATE SET sent = ?2",
        (name, description and parameter(list(description))),
    )
    db.execute(
        "DELETE FROM published WHERE sent IS NULL AND generation = ? AND since IS NULL",
        (WITHDRAWN,),
    )


def compare_again(db: sqlite3.Connection) -> None:
    """Those that are being compared already go on, or a short schedule might never let them end."""
    db.execute("UPDATE published SET generation = NULL WHERE since IS NULL")


def compare_on_schedule(db: sqlite3.Connection, since: int) -> None:
    """Unlike `compare_again`, this keeps the marks, which tell a change on its way from drift."""
    db.execute(
        "UPDATE published SET since = ?, cursor = NULL, compared = 0 "
        "WHERE since IS NULL AND generation > ?",
        (since, WITHDRAWN),
    )


def should_have_rows(db: sqlite3.Connection, entity_type: EntityType) -> bool:
    store = (
        entity_type.live.store
        if entity_type.live and entity_type.covered and not entity_type.since
        else None
    )
    is_waiting = db.execute(
        "SELECT 1 FROM unpublished WHERE name = ?", (entity_type.name,)
    ).fetchone()
    if is_waiting or not (store and any(store.locale_sizes().values())):
        return False
    assert entity_type.live
    # D1 may have refused every entity.
    return not LocalEntities(db, entity_type.live).is_any_refused()


def start_over(db: sqlite3.Connection, rows: Sequence[Sequence[Any]]) -> None:
    """Trust nothing of what D1 holds. `rows` are those of its `_ftsync_indexes`."""
    db.execute("UPDATE published SET generation = NULL, since = NULL, covered = 0")
    db.executemany("INSERT OR IGNORE INTO published (name) VALUES (?)", [row[:1] for row in rows])
