"""The queues of deferred keys, stored in chunks that are each one slice of work.

Keys on the "bulk" queue wait to be recomputed, and keys on the "embed" queue wait for a vector. The
column `lane` names the queue.
"""

import hashlib
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from typing import Literal, TypeVar

import msgspec

from ftsync.storage.damage import decoding
from ftsync_producers.shared.sqlite.sqltext import marks
from ftsync_producers.shared.values import Key

Queue = Literal["bulk", "embed"]
T = TypeVar("T")

KEYS_COMPARED_AT_ONCE = 20_000
# How many waiting keys `add_new` may read for each new key, in its search for duplicates. Reading
# this many costs about as much as computing one document.
WAITING_KEYS_READ_PER_KEY = 256


@dataclass(frozen=True)
class Chunk:
    id: int
    generation: int
    since: int
    keys: list[Key]
    attempts: int
    """How many times a process gave the chunk to an embedder and never recorded a result."""


def batched(items: Iterable[T], size: int) -> Iterator[list[T]]:
    iterator = iter(items)
    while batch := list(islice(iterator, size)):
        yield batch


def add(
    db: sqlite3.Connection,
    generation: int,
    queue: Queue,
    chunks: Iterable[list[Key]],
    since: int,
    attempts: int = 0,
) -> None:
    """Add chunks to a queue, skipping any chunk that is identical to a waiting one."""
    encoded = ((len(keys), msgspec.msgpack.encode(keys)) for keys in chunks)
    db.executemany(
        "INSERT OR IGNORE INTO pending (generation, lane, since, attempts, size, digest, keys) "
        "VALUES (?, ?, ?, ?, ?, ?, ?)",
        ((generation, queue, since, attempts, size, _digest(keys), keys) for size, keys in encoded),
    )


def add_new(
    db: sqlite3.Connection,
    generation: int,
    queue: Queue,
    keys: Iterable[Key],
    size: int,
    since: int,
) -> bool:
    """Add, in chunks of `size`, those of the keys that are not waiting already.

    Returns False if the backlog was too large to check in full, so that a key may now wait twice.
    """
    (newest,) = db.execute("SELECT coalesce(max(id), 0) FROM pending").fetchone()
    sql = "SELECT size, keys FROM pending WHERE generation = ? AND lane = ? AND +id <= ?"
    is_exact = True
    for batch in batched(keys, KEYS_COMPARED_AT_ONCE):
        new, budget = dict.fromkeys(batch), WAITING_KEYS_READ_PER_KEY * len(batch)
        with closing(db.execute(sql, (generation, queue, newest))) as rows:
            for length, encoded in rows:
                if budget <= 0 or not new:
                    is_exact &= not new
                    break
                budget -= length
                for key in new.keys() & _decode(encoded):
                    del new[key]
        add(db, generation, queue, batched(new, size), since)
    return is_exact


def total(db: sqlite3.Connection) -> int:
    return int(db.execute("SELECT total(size) FROM pending").fetchone()[0])


def count(db: sqlite3.Connection, generation: int, queue: Queue) -> int:
    sql = "SELECT total(size) FROM pending WHERE generation = ? AND lane = ?"
    return int(db.execute(sql, (generation, queue)).fetchone()[0])


def discard(db: sqlite3.Connection, generation: int, queue: Queue) -> int:
    """Delete the generation's keys from a queue, and return the oldest `since` among them."""
    sql = "DELETE FROM pending WHERE generation = ? AND lane = ? RETURNING since"
    return int(min(since for (since,) in db.execute(sql, (generation, queue)).fetchall()))


def chunks(
    db: sqlite3.Connection, queue: Queue, limit: int = -1, after: int = 0, skip: Sequence[int] = ()
) -> Iterator[Chunk]:
    """Yield a queue's chunks, oldest first, leaving out those of the generations in `skip`."""
    rows = db.execute(
        "SELECT id, generation, since, keys, attempts FROM pending "
        f"WHERE lane = ? AND id > ? AND generation NOT IN ({marks(len(skip))}) ORDER BY id LIMIT ?",
        (queue, after, *skip, limit),
    )
    for number, generation, since, encoded, attempts in rows:
        yield Chunk(number, generation, since, _decode(encoded), attempts)


def set_attempts(db: sqlite3.Connection, chunk: Chunk, attempts: int) -> None:
    db.execute("UPDATE pending SET attempts = ? WHERE id = ?", (attempts, chunk.id))


def remove(db: sqlite3.Connection, chunk: Chunk) -> None:
    db.execute("DELETE FROM pending WHERE id = ?", (chunk.id,))


def _decode(encoded: bytes) -> list[Key]:
    with decoding("pending work"):
        return list(map(tuple, msgspec.msgpack.decode(encoded)))


def _digest(keys: bytes) -> bytes:
    return hashlib.blake2b(keys, digest_size=16).digest()
