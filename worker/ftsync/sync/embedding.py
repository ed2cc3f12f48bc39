"""Embeds one batch of texts, without keeping the index file locked while the embedder runs.

One turn reads the texts and counts an attempt on their chunks. The embedder then runs. A second
turn stores the vectors and removes the chunks. A waiting chunk with an attempt counted therefore
means that a process died while embedding it.
"""

import logging
import math
import time
from dataclasses import replace

from ftsync.errors import EmbedderOutageError, EntityError
from ftsync.indexes.embedder import embed_documents
from ftsync.indexfile import failures, outages, pending
from ftsync.indexfile.pending import Chunk
from ftsync.storage.locks import locked
from ftsync.storage.meter import MAX_BATCH_BYTES, BatchTooLargeError, metered
from ftsync.sync.refresh import EMBED_BATCH_SIZE, differences, write
from ftsync.sync.shard import ShardSync
from ftsync.sync.turn import PlannedIndex, Turn
from ftsync_producers.shared.values import Key

log = logging.getLogger("ftsync.sync")

# A text fails once this many processes have died while embedding it. A single crash may have
# another cause, such as a deploy.
MAX_CRASHES = 2

Results = dict[tuple[Key, str], bytes | EntityError]
"""What the embedder gave for each key and text."""


def embed_next(sync: ShardSync) -> bool:
    """Embed one batch. Return False if no text is ready, or if another process is embedding."""
    with locked(sync.shard, "embed") as has_lock:
        if not has_lock:
            return False
        with sync.turn(bulk=True) as turn:
            pausing = outages.pausing(turn.db)
            chunks = list(pending.chunks(turn.db, "embed", EMBED_BATCH_SIZE, skip=pausing))
            if not chunks or (index := turn.plans.indexes.get(chunks[0].generation)) is None:
                return False
            batch = _after_crash(turn, chunks[0]) if chunks[0].attempts else _fill_batch(chunks)
            batch, texts = _read_texts(turn, index, batch)
            for chunk in batch:
                pending.set_attempts(turn.db, chunk, chunk.attempts + 1)
        try:
            if batch:
                _embed_batch(sync, index, batch, texts)
        except EmbedderOutageError as error:
            log.error("The embedder of %s is down, and will be retried: %s", index.name, error)
            with sync.turn() as turn:
                for chunk in batch:
                    pending.set_attempts(turn.db, chunk, chunk.attempts)
                outages.record(turn.db, index.id, str(error))
        return True


def _fill_batch(chunks: list[Chunk]) -> list[Chunk]:
    """Combine small chunks of one generation, since an embedder is far faster with many texts."""
    batch, size = [], 0
    for chunk in chunks:
        fits = size + len(chunk.keys) <= EMBED_BATCH_SIZE
        if fits and chunk.generation == chunks[0].generation and not chunk.attempts:
            batch.append(chunk)
            size += len(chunk.keys)
    return batch


def _after_crash(turn: Turn, chunk: Chunk) -> list[Chunk]:
    """Return the batch to embed for a chunk whose last attempt ended in a crash.

    A chunk of several keys is split, so that the text at fault fails alone. A single key is tried
    again, until it has reached `MAX_CRASHES`.
    """
    if len(chunk.keys) == 1 and chunk.attempts < MAX_CRASHES:
        return [chunk]
    if len(chunk.keys) == 1:
        pending.remove(turn.db, chunk)
        error = "the process died each time that it was embedded"
        failures.record_entities(turn.db, chunk.generation, {chunk.keys[0]: error})
    else:
        _split(turn, chunk, attempts=1)
    return []


def _split(turn: Turn, chunk: Chunk, attempts: int) -> None:
    """Replace a chunk with one chunk for each of its keys."""
    pending.remove(turn.db, chunk)
    singles = [[key] for key in chunk.keys]
    pending.add(turn.db, chunk.generation, "embed", singles, chunk.since, attempts)


def _read_texts(
    turn: Turn, index: PlannedIndex, batch: list[Chunk]
) -> tuple[list[Chunk], dict[Key, str]]:
    """Return the chunks of the batch whose texts fit in memory, and those texts."""
    keys = _keys(batch)
    try:
        with metered(MAX_BATCH_BYTES if len(keys) > 1 else math.inf, turn.db):
            return batch, {key: text for key, (_, text) in _awaiting(index, keys).items()}
    except BatchTooLargeError:
        if len(batch) == 1:
            _split(turn, batch[0], attempts=0)
    return _read_texts(turn, index, batch[: len(batch) // 2])


def _embed_batch(
    sync: ShardSync, index: PlannedIndex, batch: list[Chunk], texts: dict[Key, str]
) -> None:
    sync.source.release()  # the embedder may take minutes
    started, embedder = time.perf_counter(), index.generation.definition.spec.embedder_used()
    assert embedder, "only an index with an embedder has keys on the embed queue"
    vectors = embed_documents(embedder, sync.config.folder, list(texts.values())) if texts else []
    results = dict(zip(texts.items(), vectors, strict=True))
    seconds = time.perf_counter() - started
    with sync.turn() as turn:
        turn.counters.stage("embed", [seconds])
        if texts:
            outages.clear(turn.db, index.id)
        if current := turn.plans.indexes.get(index.id):
            for chunk in batch:
                pending.remove(turn.db, chunk)
            since = min(chunk.since for chunk in batch)
            with turn.pausing_on_error(current):
                # Compare again: the source may have changed while the embedder ran, and the event
                # may still be on its way.
                for keys, difference in differences(turn, current, _keys(batch)):
                    changed = [key for key in keys if key not in difference.unchanged]
                    write(
                        turn, current.generation, changed, replace(difference, unchanged={}), since
                    )
                    _attach(turn, current, [*keys, *difference.missing], results, since)


def _attach(turn: Turn, index: PlannedIndex, keys: list[Key], results: Results, since: int) -> None:
    """Store the vectors and errors. Queue again each entity whose text has changed meanwhile."""
    outdated, attached, errors = [], {}, {}
    for key, (number, text) in _awaiting(index, keys).items():
        if (vector := results.get((key, text))) is None:
            outdated.append(key)
        elif isinstance(vector, EntityError):
            errors[key] = str(vector)
        else:
            attached[key] = number, vector
    index.generation.store.attach(dict(attached.values()))
    failures.clear_entities(turn.db, index.id, attached)
    failures.record_entities(turn.db, index.id, errors)
    turn.counters.add("entities", index.name, "failed", amount=len(errors))
    pending.add(turn.db, index.id, "embed", pending.batched(outdated, EMBED_BATCH_SIZE), since)


def _keys(batch: list[Chunk]) -> list[Key]:
    return list(dict.fromkeys(key for chunk in batch for key in chunk.keys))


def _awaiting(index: PlannedIndex, keys: list[Key]) -> dict[Key, tuple[int, str]]:
    """Return the number and text of each of these entities that still needs a vector."""
    entities = index.generation.entities.find(keys)
    texts = index.generation.store.awaiting_vectors([entity.id for entity in entities.values()])
    return {key: (e.id, texts[e.id]) for key, e in entities.items() if e.id in texts}
