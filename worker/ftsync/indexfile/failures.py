"""Records what could not be indexed, and why: an entity, a whole index, or a malformed event."""

import sqlite3
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

import msgspec

from ftsync.storage.damage import decoding
from ftsync_producers.shared.changes.events import MAX_EVENT_BYTES
from ftsync_producers.shared.state import now_ms
from ftsync_producers.shared.values import Key, Value, public_key

# An entity is retried after 2, 8, 32, 128 and 512 seconds, and then waits for its next write.
FIRST_RETRY_MS = 2000
MAX_ATTEMPTS = 6
INDEX_RETRY_MS = 10_000
MAX_ERROR_CHARACTERS = 500


@dataclass(frozen=True)
class Failure:
    shard: int
    kind: Literal["entity", "index", "event"]
    index: str | None
    key: Value | list[Value]
    event: str | None
    error: str
    attempts: int
    failed_at: int
    retry_at: int | None


_encode = msgspec.msgpack.encode


def decode_key(stored: bytes) -> Key:
    with decoding("record of a key"):
        return tuple(msgspec.msgpack.decode(stored))


def record_entities(db: sqlite3.Connection, generation: int, errors: Mapping[Key, str]) -> None:
    """Record that these entities failed, and schedule their retries.

    If an entity fails again while its retry is still waiting, that does not count as an attempt.
    """
    now = now_ms()
    db.executemany(
        f"""INSERT INTO failures (generation, key, error, failed_at, retry_at)
            VALUES (?, ?, ?, ?, ?)
            ON CONFLICT (generation, key) DO UPDATE
            SET error = excluded.error, failed_at = excluded.failed_at,
                attempts = attempts + (retry_at IS NULL),
                retry_at = coalesce(retry_at, iif(
                    attempts + 1 < {MAX_ATTEMPTS},
                    excluded.failed_at + ({FIRST_RETRY_MS} << 2 * attempts), NULL))""",
        [
            (generation, _encode(key), shorten(error), now, now + FIRST_RETRY_MS)
            for key, error in errors.items()
        ],
    )


def give_up_on(db: sqlite3.Connection, generation: int, errors: Mapping[Key, str]) -> None:
    """Record these entities with no timed retry. They are tried again when next recomputed."""
    record_entities(db, generation, errors)
    sql = "UPDATE failures SET retry_at = NULL WHERE generation = ? AND key = ?"
    db.executemany(sql, [(generation, _encode(key)) for key in errors])


def clear_entities(db: sqlite3.Connection, generation: int, keys: Collection[Key]) -> None:
    if db.execute("SELECT 1 FROM failures WHERE generation = ?", (generation,)).fetchone():
        rows = [(generation, _encode(key)) for key in keys]
        db.executemany("DELETE FROM failures WHERE generation = ? AND key = ?", rows)


def failed_keys(db: sqlite3.Connection, generation: int) -> Iterator[Key]:
    sql = "SELECT key FROM failures WHERE generation = ? AND key NOT NULL"
    return (decode_key(key) for (key,) in db.execute(sql, (generation,)))


def among(db: sqlite3.Connection, generation: int, keys: Collection[Key]) -> set[Key]:
    """Return those of the keys whose entities are recorded as failed."""
    sql = "SELECT 1 FROM failures WHERE generation = ? AND key = ?"
    return {key for key in keys if db.execute(sql, (generation, _encode(key))).fetchone()}


def pause_index(db: sqlite3.Connection, generation: int, error: str, keep_scan: bool) -> None:
    since = paused_at(db, generation) or now_ms()
    resume_index(db, generation)
    sql = "INSERT INTO failures (generation, error, failed_at, retry_at) VALUES (?, ?, ?, ?)"
    db.execute(sql, (generation, shorten(error), since, now_ms() + INDEX_RETRY_MS))
    # Resuming begins with a reconcile, which makes the deferred work unnecessary.
    if not keep_scan:
        db.execute("DELETE FROM scans WHERE generation = ?", (generation,))
    db.execute("DELETE FROM pending WHERE generation = ?", (generation,))


def resume_index(db: sqlite3.Connection, generation: int) -> bool:
    """Clear the generation's pause, and return whether it was paused."""
    sql = "DELETE FROM failures WHERE generation = ? AND key IS NULL"
    return db.execute(sql, (generation,)).rowcount > 0


def paused_at(db: sqlite3.Connection, generation: int) -> int | None:
    sql = "SELECT failed_at FROM failures WHERE generation = ? AND key IS NULL"
    row = db.execute(sql, (generation,)).fetchone()
    return row[0] if row else None


def pause_reason(db: sqlite3.Connection, generation: int) -> str | None:
    sql = "SELECT error FROM failures WHERE generation = ? AND key IS NULL"
    row = db.execute(sql, (generation,)).fetchone()
    return row[0] if row else None


def summary(db: sqlite3.Connection, generation: int | None) -> tuple[int, str | None]:
    """Count a generation's failed entities, and give one of their errors.

    With no generation, count the malformed events.
    """
    sql = """SELECT count(*), min(error) FROM failures
             WHERE generation IS ?1 AND (key NOT NULL OR ?1 IS NULL)"""
    count, error = db.execute(sql, (generation,)).fetchone()
    return count, error


def is_retry_due(db: sqlite3.Connection) -> bool:
    return bool(db.execute("SELECT 1 FROM failures WHERE retry_at <= ?", (now_ms(),)).fetchone())


def take_due_retries(db: sqlite3.Connection, limit: int) -> list[tuple[int, Key | None]]:
    """Return the generation and key of each retry that is due. A paused index has no key."""
    sql = "SELECT id, generation, key FROM failures WHERE retry_at <= ? LIMIT ?"
    due = db.execute(sql, (now_ms(), limit)).fetchall()
    if due:
        db.executemany("UPDATE failures SET retry_at = NULL WHERE id = ?", [row[:1] for row in due])
    return [(generation, key and decode_key(key)) for _, generation, key in due]


def retry_paused_indexes(db: sqlite3.Connection) -> None:
    db.execute("UPDATE failures SET retry_at = 0 WHERE key IS NULL AND generation NOT NULL")


def record_event(db: sqlite3.Connection, event: bytes, error: str) -> None:
    # Keep one byte more than the limit, so that a retry also refuses an oversized event.
    sql = "INSERT INTO failures (event, error, failed_at) VALUES (?, ?, ?)"
    db.execute(sql, (event[: MAX_EVENT_BYTES + 1], shorten(error), now_ms()))


def take_events(db: sqlite3.Connection) -> list[bytes]:
    rows = db.execute("DELETE FROM failures WHERE generation IS NULL RETURNING event").fetchall()
    return [event for (event,) in rows]


def listing(db: sqlite3.Connection, shard: int) -> list[Failure]:
    """Return every failure, except the failed entities of rebuilds that are not live yet."""
    rows = db.execute(
        """SELECT name, key, event, error, attempts, failed_at, retry_at
           FROM failures LEFT JOIN generations g ON g.id = generation
           WHERE live IS NOT 0 OR key IS NULL ORDER BY failures.id"""
    )
    return [
        Failure(
            shard,
            "entity" if key else "index" if name else "event",
            name,
            key and public_key(decode_key(key)),
            None if event is None else event.decode(errors="replace"),
            *rest,
        )
        for name, key, event, *rest in rows
    ]


def shorten(error: str) -> str:
    return error[:MAX_ERROR_CHARACTERS].encode(errors="replace").decode()
