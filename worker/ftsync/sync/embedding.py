"""Embedding one batch of texts, with no lock held while the embedder runs."""

import time
from dataclasses import replace

from ftsync.errors import EntityError
from ftsync.indexes.embedder import embed
from ftsync.indexes.vector import VectorStore
from ftsync.storage import failures, pending
from ftsync.sync.refresh import EMBED_BATCH_SIZE, compare, write
from ftsync.sync.shard import ShardSync
from ftsync.sync.turn import Index
from ftsync_producers.values import Key


def embed_next(sync: ShardSync) -> bool:
    """Return whether there was anything to do."""
    with sync.view() as turn:
        chunks = list(pending.chunks(turn.db, "embed", limit=EMBED_BATCH_SIZE))
        if not chunks or (index := turn.layout.indexes.get(chunks[0].generation)) is None:
            return False
        # Live edits arrive a few at a time, and an embedder is far faster given many.
        batch, keys = [], dict[Key, None]()
        for chunk in chunks:
            if chunk.generation == index.id and len(keys) + len(chunk.keys) <= EMBED_BATCH_SIZE:
                batch.append(chunk)
                keys |= dict.fromkeys(chunk.keys)
        texts = {key: text for key, (_, text) in _awaiting(index, list(keys)).items()}

    started = time.perf_counter()
    spec = index.generation.definition.spec
    vectors = dict(
        zip(
            texts,
            embed(spec, sync.config.folder, list(texts.values())) if texts else [],
            strict=True,
        )
    )
    seconds = time.perf_counter() - started

    with sync.turn() as turn:
        turn.tally.stage("embed", [seconds])
        if (index := turn.layout.indexes.get(index.id)) is None:
            return True
        for chunk in batch:
            pending.remove(turn.db, chunk)
        with turn.pausing_on_error(index):
            # The source may have changed while the embedder ran, and its event not have arrived.
            difference = compare(turn, index, list(keys))
            changed = [key for key in keys if key not in difference.unchanged]
            write(turn, index, changed, replace(difference, unchanged={}))
            again, attached, errors = [], {}, {}
            for key, (number, text) in _awaiting(index, list(keys)).items():
                if texts.get(key) != text:
                    again.append(key)
                elif isinstance(vector := vectors[key], EntityError):
                    errors[key] = str(vector)
                else:
                    attached[key] = number, vector
            _store(index).attach(dict(attached.values()))
            failures.clear_entities(turn.db, index.id, attached)
            failures.record_entities(turn.db, index.id, errors)
            turn.tally.add("entities", index.name, "failed", amount=len(errors))
            since = min(chunk.since for chunk in batch)
            pending.add(turn.db, index.id, "embed", pending.batched(again, EMBED_BATCH_SIZE), since)
    return True


def _awaiting(index: Index, keys: list[Key]) -> dict[Key, tuple[int, str]]:
    entities = index.generation.entities.find(keys)
    texts = _store(index).awaiting_vectors([entity.id for entity in entities.values()])
    return {key: (e.id, texts[e.id]) for key, e in entities.items() if e.id in texts}


def _store(index: Index) -> VectorStore:
    store = index.generation.store
    assert isinstance(store, VectorStore), "only vector indexes have keys in the embed lane"
    return store
