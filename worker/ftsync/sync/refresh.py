"""Makes an index equal to its query for some keys. Every change to a document goes through here."""

import logging
import math
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import msgspec

from ftsync.errors import EntityError
from ftsync.indexes.entities import Entity
from ftsync.indexes.generation import Generation
from ftsync.indexes.store import Record
from ftsync.indexfile import failures, pending, progress
from ftsync.plan.planner import SLICE_SIZE
from ftsync.storage.connections import source_errors
from ftsync.storage.disk import BYTES_PER_NEW_BYTE, DiskFullError
from ftsync.storage.meter import MAX_BATCH_BYTES, BatchTooLargeError, metered
from ftsync.sync import documents
from ftsync.sync.turn import DISK_PER_DOCUMENT_BYTE, PlannedIndex, Turn
from ftsync_producers.shared.values import Key, Value

log = logging.getLogger("ftsync.sync")
slow_log = logging.getLogger("ftsync.slow")

# The most texts that an embedder is given in one call.
EMBED_BATCH_SIZE = 64

_encode = msgspec.msgpack.Encoder().encode


def _same(one: object, other: object) -> bool:
    """Compare by type as well as by value, so that 1 differs from 1.0."""
    return _encode(one) == _encode(other)


@dataclass
class Difference:
    """How the index differs from its query, for one batch of keys.

    A missing entity is only in the query's results, and an orphaned one only in the index. A stale
    entity is in both, with different values. The integers are entity numbers.
    """

    missing: dict[Key, tuple[tuple[Value, ...], Record]] = field(default_factory=dict)
    stale: dict[Key, tuple[Entity, Record]] = field(default_factory=dict)
    orphaned: dict[Key, int] = field(default_factory=dict)
    unchanged: dict[Key, int] = field(default_factory=dict)
    reattributed: list[Entity] = field(default_factory=list)
    """The stale entities whose attributes differ."""
    errors: dict[Key, str] = field(default_factory=dict)
    stored: dict[int, Record] = field(default_factory=dict)
    bytes_read: int = 0
    """The bytes read from both files for the comparison. They estimate the size of the write."""

    @property
    def rewritten(self) -> list[Key]:
        """The stale entities whose record in the store differs, and not only their attributes."""
        pairs = self.stale.items()
        return [k for k, (entity, new) in pairs if not _same(new, self.stored.get(entity.id))]

    @property
    def size(self) -> int:
        return len(self.missing) + len(self.stale) + len(self.orphaned.keys() - self.errors.keys())


def differences(
    turn: Turn, index: PlannedIndex, keys: Sequence[Key]
) -> Iterator[tuple[Sequence[Key], Difference]]:
    """Compare these entities with their query, yielding each batch of keys with its difference.

    A batch that reads too many bytes is tried again with fewer keys.
    """
    size = index.plan.batch_size
    while keys:
        batch = keys[:size]
        limit = min(MAX_BATCH_BYTES, turn.room // DISK_PER_DOCUMENT_BYTE // 2)
        try:
            with metered(limit if len(batch) > 1 else math.inf, turn.source, turn.db) as meter:
                difference = _compare(turn, index, batch)
        except BatchTooLargeError as error:
            size = max(min(error.args[0], len(batch)) // 2, 1)
            continue
        difference.bytes_read, keys = meter.bytes, keys[size:]
        yield batch, difference


def _compare(turn: Turn, index: PlannedIndex, keys: Sequence[Key]) -> Difference:
    generation = index.generation
    known_good = generation.entities.ends() if index.plan.scans else []
    max_bytes = turn.config.settings.max_document_bytes
    with source_errors(turn.shard):
        fetched = documents.fetch(turn.source, index.plan, keys, max_bytes, known_good)
    entities = generation.entities.find(keys)
    entities |= generation.entities.find(list(fetched.rows.keys() - set(keys)))
    difference = Difference(errors=fetched.errors)
    difference.stored = generation.store.read([entity.id for entity in entities.values()])
    spellings = {key: key for key in entities}
    for key, values in fetched.rows.items():
        try:
            attributes, record = generation.prepare(values)
            for destination in turn.plans.destinations[index.id]:
                destination.check(record)
        except EntityError as error:
            difference.errors[key] = str(error)
            continue
        if key not in entities or not _same(key, spellings[key]):
            difference.missing[key] = attributes, record
            continue
        entity = entities.pop(key)
        if _same((entity.attributes, difference.stored.get(entity.id)), (attributes, record)):
            difference.unchanged[key] = entity.id
        else:
            difference.stale[key] = Entity(entity.id, attributes), record
            if not _same(entity.attributes, attributes):
                difference.reattributed.append(difference.stale[key][0])
    # A failed entity is removed too, since the edit may have been meant to withdraw its old text.
    difference.orphaned = {key: entity.id for key, entity in entities.items()}
    return difference


def refresh(turn: Turn, index: PlannedIndex, keys: Sequence[Key], since: int) -> int:
    """Recompute these entities, and return how many differed.

    Once the turn has written its allowance, the remaining keys are deferred. `since` is the commit
    time of the change, from which lag is measured.
    """
    differed, done, started = 0, 0, time.perf_counter()
    for batch, difference in differences(turn, index, keys):
        awaiting = write(turn, index.generation, batch, difference, since)
        if turn.in_bulk and not index.generation.ready:  # a backfill gives each key only once
            chunks = pending.batched(awaiting, EMBED_BATCH_SIZE)
            pending.add(turn.db, index.id, "embed", chunks, since)
        elif awaiting:
            pending.add_new(turn.db, index.id, "embed", awaiting, EMBED_BATCH_SIZE, since)
        differed += difference.size
        milliseconds = (time.perf_counter() - started) * 1000
        if milliseconds >= turn.config.settings.slow_query_ms * max(len(batch) / SLICE_SIZE, 1):
            slow_log.warning(
                "Slow recompute: %d entities of %s on shard %d took %.0f ms.",
                *(len(batch), index.name, turn.shard.number, milliseconds),
            )
        done, started = done + len(batch), time.perf_counter()
        if turn.allowance <= 0:
            defer(turn, index, keys[done:], since)
            break
    return differed


def defer(turn: Turn, index: PlannedIndex, keys: Iterable[Key], since: int) -> None:
    """Queue these keys for bulk work.

    If the backlog may contain duplicates and has outgrown the index, a reconcile is cheaper, and
    replaces it.
    """
    db = turn.db
    is_exact = pending.add_new(db, index.id, "bulk", keys, index.plan.slice_size, since)
    # A backfill counts as complete once its deferred keys are gone, so never discard those.
    may_discard = not is_exact and index.generation.ready and not turn.in_bulk
    if may_discard and pending.count(db, index.id, "bulk") > progress.entity_count(db, index.id):
        turn.reconcile(index.id, "backlog", pending.discard(db, index.id, "bulk"))


def write(
    turn: Turn, generation: Generation, keys: Sequence[Key], difference: Difference, since: int
) -> list[Key]:
    """Apply a difference, and return the keys that now await a vector."""
    entities, store = generation.entities, generation.store
    # A withdrawal measures no bytes, and its paused index is not merged.
    if difference.size and difference.bytes_read:
        turn.written += difference.bytes_read
        turn.unmerged[generation.id] += difference.bytes_read
        if difference.bytes_read * BYTES_PER_NEW_BYTE > turn.room:
            raise DiskFullError(turn.shard.index_file)
    if gone := set(difference.orphaned.values()):
        store.delete(list(gone))
        entities.delete(list(gone))
    ids, records = {}, {}
    if difference.missing:
        ids = entities.add({key: attributes for key, (attributes, _) in difference.missing.items()})
        records = {ids[key]: record for key, (_, record) in difference.missing.items()}
    entities.update(difference.reattributed)
    ids |= {key: entity.id for key, (entity, _) in difference.stale.items()}
    records |= {ids[key]: difference.stale[key][1] for key in difference.rewritten}
    if records:
        # A new entity may have been given the number of an entity that was just deleted.
        store.write(records, {n: old for n, old in difference.stored.items() if n not in gone})
    progress.add_entities(turn.db, generation.id, len(difference.missing) - len(gone))
    for destination in turn.plans.destinations[generation.id]:
        # An entity that is both indexed and failed was refused by a destination, so send it again.
        refused = failures.among(turn.db, generation.id, [*difference.unchanged, *difference.stale])
        stale = difference.stale if destination.takes_unindexed else difference.rewritten
        if changed := [*difference.missing, *stale, *difference.orphaned, *refused]:
            destination.changed(turn.db, generation, changed, since, turn.in_bulk)

    present = ids | difference.unchanged
    texts = store.awaiting_vectors(list(present.values()))
    awaiting = [key for key, number in present.items() if number in texts] if texts else []
    # An embedder's failure stays on record until the embedder succeeds or the text changes.
    still_failed = difference.errors.keys() | (difference.unchanged.keys() & awaiting)
    failures.clear_entities(turn.db, generation.id, {*keys, *ids} - still_failed)
    if difference.errors:
        log.warning(
            "%d entities of %s on shard %d failed. `ftsync failed list` says why.",
            *(len(difference.errors), generation.name, turn.shard.number),
        )
        failures.record_entities(turn.db, generation.id, difference.errors)
    for outcome, count in (
        ("written", len(ids)),
        ("unchanged", len(difference.unchanged)),
        ("deleted", difference.size - len(ids)),
        ("failed", len(difference.errors)),
    ):
        turn.counters.add("entities", generation.name, outcome, amount=count)
    return awaiting
