"""The `meta` table: JSON values by key, flags, and the clocks of periodic tasks."""

import sqlite3
from typing import Literal, TypeVar

import msgspec

from ftsync.storage.damage import decoding
from ftsync_producers.shared.state import now_ms

T = TypeVar("T")

Flag = Literal["missing_tables", "not_in_wal_mode"]
"""Facts about the source that a worker records, so that no other process has to open the source."""


def get(db: sqlite3.Connection, key: str, value_type: type[T]) -> T | None:
    row = db.execute("SELECT value FROM meta WHERE key = ?", (key,)).fetchone()
    with decoding(f"record of {key}"):
        return msgspec.json.decode(row[0], type=value_type) if row else None


def put(db: sqlite3.Connection, key: str, value: object) -> None:
    db.execute(
        "INSERT INTO meta VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET value = ?2, updated_at = ?3",
        (key, msgspec.json.encode(value).decode(), now_ms()),
    )


def delete(db: sqlite3.Connection, key: str) -> None:
    db.execute("DELETE FROM meta WHERE key = ?", (key,))


def delete_orphans(db: sqlite3.Connection, prefix: str) -> None:
    """Delete each key that consists of `prefix` and the id of a generation that has been dropped."""
    db.execute(
        "DELETE FROM meta WHERE key GLOB ?1 || '[0-9]*' "
        "AND key NOT IN (SELECT ?1 || id FROM generations)",
        (prefix,),
    )


def set_flag(db: sqlite3.Connection, flag: Flag, is_set: bool) -> None:
    if is_set:
        put(db, flag, True)
    else:
        delete(db, flag)


def has_flag(db: sqlite3.Connection, flag: Flag) -> bool:
    return bool(db.execute("SELECT 1 FROM meta WHERE key = ?", (flag,)).fetchone())


def is_due(db: sqlite3.Connection, task: str, every_seconds: float | None) -> bool:
    """Return whether a periodic task should run. All workers share the time of its last run."""
    if every_seconds is None:
        return False
    last = db.execute("SELECT updated_at FROM meta WHERE key = ?", (f"last_{task}",)).fetchone()
    return last is None or abs(now_ms() - last[0]) >= every_seconds * 1000


def claim(db: sqlite3.Connection, task: str, every_seconds: float | None) -> bool:
    """Return whether a periodic task is due, and if so restart its clock."""
    if due := is_due(db, task, every_seconds):
        put(db, f"last_{task}", True)
    return due
