"""Exact cosine search of one shard of a `vector` index, from a matrix that follows its changes."""

import json
import sqlite3
import threading
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from ftsync.indexes.catalog import Generation
from ftsync.indexes.vector import VectorStore
from ftsync.search import ranking, snippets
from ftsync.search.ranking import Select
from ftsync.search.results import Hit, Request, ShardPage
from ftsync.storage.pending import batched

LOAD_BATCH = 4096


def unit_rows(blobs: Iterable[bytes], dimensions: int) -> NDArray[np.float32]:
    """Scaled to length 1, so that a dot product is the cosine. A zero vector stays zero."""
    rows = np.frombuffer(b"".join(blobs), "<f4").reshape(-1, dimensions).astype(np.float64)
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return (rows / np.where(lengths, lengths, 1)).astype(np.float32)


class Matrix:
    """Shared by a searcher's threads. The caller takes `lock` before it opens its snapshot."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self._owner: object = None
        self._change = 0
        self._reset(0, 0)

    def _reset(self, capacity: int, dimensions: int) -> None:
        self._rows: NDArray[np.float32] = np.empty((capacity, dimensions), np.float32)
        self._ids: NDArray[np.int64] = np.empty(capacity, np.int64)
        self._positions: dict[int, int] = {}

    def follow(
        self, db: sqlite3.Connection, store: VectorStore, dimensions: int, owner: object
    ) -> None:
        first, last = db.execute(
            f"SELECT (SELECT min(number) FROM {store.changes}), (SELECT max(number) FROM {store.changes})"
        ).fetchone()
        select = f"SELECT id, embedding FROM {store.vectors}"
        if owner != self._owner or not (first or 1) - 1 <= self._change <= (last or 0):
            self._owner = None
            self._reset(
                db.execute(f"SELECT count(*) FROM {store.vectors}").fetchone()[0], dimensions
            )
            self._add(db.execute(select))
        elif self._change != (last or 0):
            self._owner = None
            changed = f"SELECT id FROM {store.changes} WHERE number > ?"
            for (number,) in db.execute(changed, (self._change,)):
                self._remove(number)
            self._add(db.execute(f"{select} WHERE id IN ({changed})", (self._change,)))
        self._owner, self._change = owner, last or 0

    def _add(self, rows: Iterable[tuple[int, bytes]]) -> None:
        for batch in batched(rows, LOAD_BATCH):
            start, dimensions = len(self._positions), self._rows.shape[1]
            end = start + len(batch)
            if end > len(self._ids):
                spare = end + end // 4 - len(self._ids)
                self._rows = np.concatenate([self._rows, np.empty((spare, dimensions), np.float32)])
                self._ids = np.concatenate([self._ids, np.empty(spare, np.int64)])
            numbers = [number for number, _ in batch]
            self._rows[start:end] = unit_rows((blob for _, blob in batch), dimensions)
            self._ids[start:end] = numbers
            self._positions.update(zip(numbers, range(start, end), strict=True))

    def _remove(self, number: int) -> None:
        position = self._positions.pop(number, None)
        last = len(self._positions)
        if position is not None and position != last:
            self._rows[position], self._ids[position] = self._rows[last], self._ids[last]
            self._positions[int(self._ids[position])] = position

    def nearest(
        self, query: NDArray[np.float32], count: int, among: list[int] | None
    ) -> tuple[int, dict[int, float]]:
        """How many were compared, and the best `count` with all that tie with the last of them."""
        size = len(self._positions)
        scores, ids = self._rows[:size] @ query, self._ids[:size]
        if among is not None:
            chosen = np.isin(ids, among)
            scores, ids = scores[chosen], ids[chosen]
        if not count or not len(ids):
            return len(ids), {}
        cut = max(len(ids) - count, 0)
        best = np.flatnonzero(scores >= np.partition(scores, cut)[cut])
        return len(ids), dict(zip(ids[best].tolist(), scores[best].tolist(), strict=True))


def search(
    db: sqlite3.Connection,
    shard: int,
    generation: Generation,
    store: VectorStore,
    request: Request,
    matrix: Matrix,
    vector: bytes,
) -> ShardPage:
    among = None
    tests, values = ranking.filter_sql(generation, request)
    if tests:
        sql = f"SELECT id FROM {generation.entities.table} e WHERE {' AND '.join(tests)}"
        among = [number for (number,) in db.execute(sql, values)]
    total, scores = matrix.nearest(
        unit_rows([vector], len(vector) // 4)[0], request.offset + request.limit, among
    )
    listed = "SELECT CAST(key AS INTEGER) AS id, value AS score, NULL AS extra FROM json_each(?)"
    ranked = ranking.rank(
        db, generation, request, Select(listed, [json.dumps(scores)]), total, "first"
    )
    numbers = [row[0] for row in ranked.rows]
    entities, texts = ranking.keys_and_attributes(generation, numbers), store.read(numbers)
    names = generation.definition.searched
    hits = [
        Hit(
            entities[n][0],
            score,
            shard,
            dict(zip(names, texts[n], strict=True)) | entities[n][1],
            snippets.excerpt(" ".join(texts[n]), []),
        )
        for n, score, *_ in ranked.rows
    ]
    return ranked.page(hits)
