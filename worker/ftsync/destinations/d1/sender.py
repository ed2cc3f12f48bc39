"""One step of sending: sends the queued entities, and compares D1's rows to find more that differ."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from sqlite3 import Connection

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
    entities: dict[str, dict[EntityId, list[Projection]]] = field(default_factory=dict)
    descriptions: dict[str, Description | None] = field(default_factory=dict)


def is_due(index: Connection, is_current: IsCurrent, *, bulk: bool) -> bool:
    with snapshot(index):
        types = entity_types.read(index).values()
        queued = index.execute("SELECT 1 FROM unpublished WHERE bulk <= ?", (bulk,)).fetchone()
        comparing = bulk and any(_may_compare(t, is_current) for t in types)
        unsettled = types and not token.is_settled(index)
        return bool(queued or comparing or unsettled or any(map(_needs_describing, types)))


def has_described(db: Connection) -> bool:
    with snapshot(db):
        return not any(map(_needs_describing, entity_types.read(db).values()))


def send(
    index: Connection, client: ThrottledClient, is_current: IsCurrent, scheduled_at: int, bulk: bool
) -> None:
    """Send the new edits. With `bulk`, also send one bulk batch or compare one page."""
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
            ready = (t for t in types.values() if _may_compare(t, is_current))
            if entity_type := next(ready, None):
                _compare(index, client, entity_type, scheduled_at)


def _may_compare(entity_type: EntityType, is_current: IsCurrent) -> bool:
    """A comparison trusts the index, so the index must have all that D1 had when it was requested."""
    live, since = entity_type.live, entity_type.since or 0
    return entity_type.is_comparing and (not live or is_current(live.id, since))


def _needs_describing(entity_type: EntityType) -> bool:
    return not entity_type.is_planned or entity_type.sent != entity_type.description


def _next_batch(db: Connection, types: Mapping[str, EntityType], bulk: bool, size: int) -> Batch:
    batch = Batch(descriptions={n: t.description for n, t in types.items() if _needs_describing(t)})
    readers, characters = {name: t.entities(db) for name, t in types.items()}, 0
    sql = "SELECT id, name, entity_id FROM unpublished WHERE bulk = ? ORDER BY since, id LIMIT ?"
    for queue_id, name, entity_id in db.execute(sql, (bulk, size)).fetchall():
        if characters > TARGET_BYTES // 4 or len({name, *batch.entities}) > MAX_TYPES:
            break
        batch.queue_ids.append(queue_id)
        # An entity of a half-built or paused index is dropped. A later comparison will find it.
        if name in types and types[name].target is not None:
            projections = reader.projections(entity_id) if (reader := readers[name]) else []
            batch.entities.setdefault(name, {})[entity_id] = projections
            characters += sum(len(p.content) + len(p.folded) for p in projections)
    return batch


def _send_batch(db: Connection, client: ThrottledClient, batch: Batch, bulk: bool) -> None:
    """Send one batch. If the answer is lost, its entities stay queued, and are sent again."""
    with write_transaction(db):
        next_token, swap = token.attempt(db)
    statements = [swap]
    for name, entities in batch.entities.items():
        statements += remote_rows.statements(name, entities)
    statements += [description.update(*pair) for pair in batch.descriptions.items()]
    try:
        client.run(statements, bulk=bulk)
    except D1Error as error:
        if not (batch.entities and refusals.is_refusal(error)):
            raise
        _narrow_down(db, client, batch, error)
        return
    with write_transaction(db):
        token.note(db, next_token)
        db.executemany("DELETE FROM unpublished WHERE id = ?", [(n,) for n in batch.queue_ids])
        # For an entity that was queued again meanwhile, D1 lacks only changes newer than this batch.
        db.executemany(
            "UPDATE unpublished SET since = max(since, ?) WHERE name = ? AND entity_id = ?",
            [(batch.read_at, name, id_) for name, ids in batch.entities.items() for id_ in ids],
        )
        for name, sent in batch.descriptions.items():
            entity_types.note_sent(db, name, sent)
        entity_types.settle(db)


def _narrow_down(db: Connection, client: ThrottledClient, batch: Batch, error: D1Error) -> None:
    """After a refusal, halve the size of the next batch.

    A batch of one entity identifies the culprit.
    """
    client.size = max(len(batch.queue_ids) // 2, 1)
    with write_transaction(db):
        token.note_rollback(db)
        if len(batch.queue_ids) == 1:
            ((entity_id, rows),) = next(iter(batch.entities.values())).items()
            refusals.record(db, batch.queue_ids[0], entity_id, error, had_rows=bool(rows))


def _compare(
    db: Connection, client: ThrottledClient, entity_type: EntityType, scheduled_at: int
) -> None:
    """Compare one page of D1's rows with the index, and queue the entities that differ."""
    name, since = entity_type.name, entity_type.since or 0
    page = remote_rows.read_page(client, name, entity_type.cursor)
    with snapshot(db):
        if not entity_types.read(db)[name].is_planned:  # a rebuild went live meanwhile
            return
        result = remote_rows.compare(page, entity_type.entities(db), client.bulk_size)
    with write_transaction(db):
        # After a first build, a rebuild or a restore, differences are expected and are not drift.
        if entity_type.covered and since <= scheduled_at:
            unqueued = sum(not unsent.is_queued(db, name, entity_id) for entity_id in result.drift)
            drift.count_entities(db, name, unqueued)
        unsent.enqueue(db, name, result.drift, since, bulk=True)
        sql = "UPDATE published SET cursor = ?, compared = ? WHERE name = ?"
        db.execute(sql, (result.cursor, result.cursor is None, name))
        entity_types.settle(db)
