"""Searches one shard of a `vector` index by exact cosine similarity, with the vectors in memory."""

import json
import sqlite3
from collections.abc import Iterable, Mapping
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ftsync.indexfile import formats
from ftsync.indexfile.pending import batched
from ftsync.kinds.vector.store import VectorStore
from ftsync.search import pipeline, snippets
from ftsync.search.concurrency import deadlines
from ftsync.search.results import ShardPage
from ftsync.search.scope import NOTHING, Matches, Scope, Shown
from ftsync.search.sql import Sql

LOAD_BATCH = 4096


def unit_rows(blobs: Iterable[bytes], dimensions: int) -> NDArray[np.float32]:
    """Return the vectors scaled to length 1, so that a dot product is a cosine. Zero stays zero."""
    rows = np.frombuffer(b"".join(blobs), "<f4").reshape(-1, dimensions).astype(np.float64)
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return (rows / np.where(lengths, lengths, 1)).astype(np.float32)


class Matrix:
    """An index's vectors in memory. A searcher's threads share it, under the lock of the cache."""

    def __init__(self) -> None:
        self._origin: object = None
        self._change = 0
        self._reset(0, 0)

    def _reset(self, capacity: int, dimensions: int) -> None:
        self._rows: NDArray[np.float32] = np.empty((capacity, dimensions), np.float32)
        self._ids: NDArray[np.int64] = np.empty(capacity, np.int64)
        self._positions: dict[int, int] = {}

    def follow(
        self, db: sqlite3.Connection, store: VectorStore, dimensions: int, origin: object
    ) -> None:
        """Bring the matrix up to date from the store's change log.

        Everything is loaded again if the log does not reach back far enough, or if `origin`, which
        identifies the file and generation, has changed. The origin is cleared during an update, so
        that an interrupted update also leads to a full load.
        """
        first, last = db.execute(
            f"SELECT (SELECT min(number) FROM {store.changes}), (SELECT max(number) FROM {store.changes})"
        ).fetchone()
        select = f"SELECT id, embedding FROM {store.vectors}"
        if origin != self._origin or not (first or 1) - 1 <= self._change <= (last or 0):
            self._origin = None
            (count,) = db.execute(f"SELECT count(*) FROM {store.vectors}").fetchone()
            self._reset(count, dimensions)
            self._add(db.execute(select))
        elif self._change != (last or 0):
            self._origin = None
            changed = f"SELECT id FROM {store.changes} WHERE number > ?"
            for (number,) in db.execute(changed, (self._change,)):
                self._remove(number)
            self._add(db.execute(f"{select} WHERE id IN ({changed})", (self._change,)))
        self._origin, self._change = origin, last or 0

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
        """Return how many vectors were compared, and the scores of the best `count` and any ties."""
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


def search(scope: Scope, store: VectorStore) -> ShardPage:
    if scope.request.query is None:
        return pipeline.answer(scope, partial(pipeline.listing, scope, partial(show, scope, store)))
    if not (query := scope.query_vector):
        return pipeline.answer(scope, lambda: NOTHING)
    matrix = scope.cache.values.setdefault(Matrix, Matrix())
    origin = scope.cache.inode, formats.created_at(scope.db), scope.generation.id
    with deadlines.exempt(scope.db):
        matrix.follow(scope.db, store, len(query) // 4, origin)
    return pipeline.answer(scope, partial(match, scope, store, matrix, query))


def match(scope: Scope, store: VectorStore, matrix: Matrix, vector: bytes) -> Matches:
    """Score the nearest entities. Every entity that has a vector counts as a match."""
    request, among = scope.request, None
    if scope.filter:
        among = [number for (number,) in scope.db.execute(*scope.passing(scope.everything()))]
    query = unit_rows([vector], len(vector) // 4)[0]
    total, scores = matrix.nearest(query, request.offset + request.limit, among)
    select = "SELECT CAST(key AS INTEGER) AS id, value AS score, NULL AS extra FROM json_each(?)"
    ids, scored = Sql(f"SELECT id FROM {store.vectors}"), Sql(select, [json.dumps(scores)])
    return Matches(ids, scored, "first", partial(show, scope, store), total)


def show(scope: Scope, store: VectorStore, extras: Mapping[int, int | None]) -> dict[int, Shown]:
    names = scope.definition.searched
    return {
        number: Shown(dict(zip(names, texts, strict=True)), snippets.best_of([" ".join(texts)], []))
        for number, texts in store.read(list(extras)).items()
    }
