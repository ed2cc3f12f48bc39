"""Keys that are put off until later, in chunks that are each one slice of work."""

import hashlib
import sqlite3
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Literal, TypeVar

import msgspec

from ftsync_producers.values import Key

Lane = Literal["bulk", "embed"]
T = TypeVar("T")


@dataclass(frozen=True)
class Chunk:
    id: int
    generation: int
    since: int
    keys: list[Key]


def batched(items: Iterable[T], size: int) -> Iterator[list[T]]:
    iterator = iter(items)
    while batch := list(islice(iterator, size)):
        yield batch


def add(
    db: sqlite3.Connection, generation: int, lane: Lane, chunks: Iterable[list[Key]], since: int
) -> None:
    """A chunk that is already waiting is not added again, so a repeated fan-out costs one pass."""
    encoded = ((len(keys), msgspec.msgpack.encode(keys)) for keys in chunks)
    db.executemany(
        "INSERT OR IGNORE INTO pending (generation, lane, since, size, digest, keys) "
        "VALUES (?, ?, ?, ?, ?, ?)",
        (
            (generation, lane, since, size, hashlib.blake2b(keys, digest_size=16).digest(), keys)
            for size, keys in encoded
        ),
    )


def chunks(db: sqlite3.Connection, lane: Lane, limit: int = -1, after: int = 0) -> Iterator[Chunk]:
    rows = db.execute(
        "SELECT id, generation, since, keys FROM pending WHERE lane = ? AND id > ? ORDER BY id LIMIT ?",
        (lane, after, limit),
    )
    for number, generation, since, keys in rows:
        yield Chunk(number, generation, since, list(map(tuple, msgspec.msgpack.decode(keys))))


def remove(db: sqlite3.Connection, chunk: Chunk) -> None:
    db.execute("DELETE FROM pending WHERE id = ?", (chunk.id,))
