"""One step of publishing: send the entities that have changed, and look for more that differ."""

import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from ftsync.destinations.d1 import description, entity_types, refusals, remote_rows, token, unsent
from ftsync.destinations.d1.description import Description
from ftsync.destinations.d1.entity_types import EntityType
from ftsync.destinations.d1.unsent import EntityId
from ftsync.indexes.store import Projection
from ftsync.sources.d1.client.gateway import D1Error
from ftsync.sources.d1.client.throttled import TARGET_BYTES, ThrottledClient
from ftsync.sources.d1.replica import drift
from ftsync.sources.d1.sender import IsCurrent
from ftsync.storage.connections import snapshot, write_transaction
from ftsync_producers.shared.state import now_ms

# An entity type takes two or three statements, and a whole batch must end within D1's 30 s.
MAX_TYPES = 8


@dataclass
class Batch:
    read_at: int = field(default_factory=now_ms)
    queue_ids: list[int] = field(default_factory=list)
    entities: dict[str, dict[EntityId, list[Projection]]] = field(
        default_factory=lambda: defaultdict(dict)
    )
    descriptions: dict[str, Description | None] = field(default_factory=dict)


def is_due(index: sqlite3.Connection, is_current: IsCurrent, *, bulk: bool) -> bool:
    with snapshot(index):
        types = entity_types.read(index).values()
        queued = index.execute("SELECT 1 FROM unpublished WHERE bulk <= ?", (bulk,)).fetchone()
        comparing = bulk and any(_may_compare(o, is_current) for o in types)
        unsettled = types and not token.is_settled(index)
        return bool(queued or comparing or unsettled or any(map(_needs_describing, types)))


def has_described(db: sqlite3.Connection) -> bool:
    with snapshot(db):
        return not any(map(_needs_describing, entity_types.read(db).values()))


def send(
    index: sqlite3.Connection,
    client: ThrottledClient,
    is_current: IsCurrent,
    scheduled_at: int,
    *,
    bulk: bool,
) -> None:
    """Send the live edits and then, if `bulk` is set, do one piece of the bulk work.

    `scheduled_at` is when the schedule last asked for a comparison.
    """
    for is_bulk in (False, True) if bulk else (False,):
        with write_transaction(index):
            entity_types.plan(index)
        with snapshot(index):
            types = entity_types.read(index)
            if not all(entity_type.is_planned for entity_type in types.values()):
                return
            batch = _next_batch(index, types, is_bulk, client.bulk_size if is_bulk else client.size)
        if batch.queue_ids or batch.descriptions:
            _send_batch(index, client, batch, is_bulk)
        elif is_bulk:
            waiting = (o for o in types.values() if _may_compare(o, is_current))
            _compare(index, client, waiting, scheduled_at)


def _may_compare(entity_type: EntityType, is_current: IsCurrent) -> bool:
    """A comparison trusts the index, so the index must have all that D1 had when it began."""
    return entity_type.is_comparing and (
        not entity_type.live or is_current(entity_type.live.id, entity_type.since or 0)
    )


def _needs_describing(entity_type: EntityType) -> bool:
    return not entity_type.is_planned or entity_type.sent != entity_type.description


def _next_batch(
    db: sqlite3.Connection, types: Mapping[str, EntityType], bulk: bool, size: int
) -> Batch:
    batch = Batch(
        descriptions={name: o.description for name, o in types.items() if _needs_describing(o)}
    )
    readers, weight = {name: entity_type.entities(db) for name, entity_type in types.items()}, 0
    for number, name, entity_id in db.execute(
        "SELECT id, name, entity_id FROM unpublished WHERE bulk = ? ORDER BY since, id LIMIT ?",
        (bulk, size),
    ).fetchall():
        if weight > TARGET_BYTES // 4 or len({name, *batch.entities}) > MAX_TYPES:
            break
        batch.queue_ids.append(number)
        if name in types and types[name].target is not None:  # or else a comparison is to come
            reader = readers[name]
            own = batch.entities[name][entity_id] = reader.projections(entity_id) if reader else []
            weight += sum(len(p.content) + len(p.folded) for p in own)
    return batch


def _send_batch(db: sqlite3.Connection, client: ThrottledClient, batch: Batch, bulk: bool) -> None:
    """If the answer is lost, the marks stay. Sending them again writes only what still differs."""
    with write_transaction(db):
        following, swap = token.attempt(db)
    statements = [swap]
    for name, entities in batch.entities.items():
        statements += remote_rows.statements(name, entities)
    for name, told in batch.descriptions.items():
        statements.append(told.statement(name) if told else description.withdrawal(name))
    try:
        client.run(statements, bulk=bulk)
    except D1Error as error:
        if not (batch.entities and refusals.is_refusal(error)):
            raise
        _narrow_down(db, client, batch, error)
        return
    with write_transaction(db):
        token.note(db, following)
        db.executemany(
            "DELETE FROM unpublished WHERE id = ?", [(number,) for number in batch.queue_ids]
        )
        # An entity that was marked again meanwhile lacks only what is newer than this batch.
        db.executemany(
            "UPDATE unpublished SET since = max(since, ?) WHERE name = ? AND entity_id = ?",
            [(batch.read_at, name, each) for name, own in batch.entities.items() for each in own],
        )
        for name, told in batch.descriptions.items():
            entity_types.note_sent(db, name, told)
        entity_types.settle(db)


def _narrow_down(
    db: sqlite3.Connection, client: ThrottledClient, batch: Batch, error: D1Error
) -> None:
    """After a refusal, send half as many entities, or blame the only one."""
    client.size = max(len(batch.queue_ids) // 2, 1)
    with write_transaction(db):
        token.note_rollback(db)
        if len(batch.queue_ids) == 1:
            ((entity_id, rows),) = next(iter(batch.entities.values())).items()
            refusals.record(db, batch.queue_ids[0], entity_id, error, had_rows=bool(rows))


def _compare(
    db: sqlite3.Connection,
    client: ThrottledClient,
    waiting: Iterable[EntityType],
    scheduled_at: int,
) -> None:
    if (entity_type := next(iter(waiting), None)) is None:
        return
    page = remote_rows.read_page(client, entity_type.name, entity_type.cursor)
    with snapshot(db):
        if not entity_types.read(db)[
            entity_type.name
        ].is_planned:  # a rebuild was swapped in meanwhile
            return
        found = remote_rows.compare(page, entity_type.entities(db), client.bulk_size)
    with write_transaction(db):
        # After a first build, a rebuild or a restore, differences are expected and are not drift.
        if entity_type.covered and (entity_type.since or 0) <= scheduled_at:
            unqueued = sum(not unsent.is_queued(db, entity_type.name, each) for each in found.drift)
            drift.count_entities(db, entity_type.name, unqueued)
        unsent.enqueue(db, entity_type.name, found.drift, entity_type.since or 0, bulk=True)
        db.execute(
            "UPDATE published SET cursor = ?, compared = ? WHERE name = ?",
            (found.cursor, found.cursor is None, entity_type.name),
        )
        entity_types.settle(db)
