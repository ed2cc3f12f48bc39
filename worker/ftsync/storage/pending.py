"""Keys that are put off until later, in chunks that are each one slice of work."""

import hashlib
import sqlite3
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Literal, TypeVar

import msgspec

from ftsync.storage.damage import decoding
from ftsync_producers.shared.values import Key

Lane = Literal["bulk", "embed"]
T = TypeVar("T")


@dataclass(frozen=True)
class Chunk:
    id: int
    generation: int
    since: int
    keys: list[Key]
    attempts: int
    """How often an embedder was given it and never came back."""


def batched(items: Iterable[T], size: int) -> Iterator[list[T]]:
    iterator = iter(items)
    while batch := list(islice(iterator, size)):
        yield batch


def add(
    db: sqlite3.Connection,
    generation: int,
    lane: Lane,
    chunks: Iterable[list[Key]],
    since: int,
    attempts: int = 0,
) -> None:
    """A chunk that is already waiting is not added again, so a repeated fan-out costs one pass."""
    encoded = ((len(keys), msgspec.msgpack.encode(keys)) for keys in chunks)
    db.executemany(
        "INSERT OR IGNORE INTO pending (generation, lane, since, attempts, size, digest, keys) "
        "VALUES (?, ?, ?, ?, ?, ?, ?)",
        ((generation, lane, since, attempts, size, _digest(keys), keys) for size, keys in encoded),
    )


def chunks(db: sqlite3.Connection, lane: Lane, limit: int = -1, after: int = 0) -> Iterator[Chunk]:
    rows = db.execute(
        "SELECT id, generation, since, keys, attempts FROM pending "
        "WHERE lane = ? AND id > ? ORDER BY id LIMIT ?",
        (lane, after, limit),
    )
    for number, generation, since, encoded, attempts in rows:
        with decoding("pending work"):
            keys = list(map(tuple, msgspec.msgpack.decode(encoded)))
        yield Chunk(number, generation, since, keys, attempts)


def count_attempt(db: sqlite3.Connection, chunk: Chunk) -> None:
    db.execute("UPDATE pending SET attempts = attempts + 1 WHERE id = ?", (chunk.id,))


def remove(db: sqlite3.Connection, chunk: Chunk) -> None:
    db.execute("DELETE FROM pending WHERE id = ?", (chunk.id,))


def _digest(keys: bytes) -> bytes:
    return hashlib.blake2b(keys, digest_size=16).digest()
