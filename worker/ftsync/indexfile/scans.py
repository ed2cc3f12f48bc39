"""Stores the position of each scan: a pass over a whole index, such as a backfill or a reconcile.

The name is that of the `scans` table. A page scan of the source is something else.
"""

import sqlite3
from collections.abc import Iterable
from dataclasses import dataclass

import msgspec

from ftsync.indexfile.failures import decode_key, pause_reason
from ftsync_producers.shared.state import now_ms
from ftsync_producers.shared.values import Key

BACKFILL = "backfill"
# The only scan that a paused index can have. It removes entities whose rows are gone.
WITHDRAWAL = "withdrawal"


@dataclass
class Scan:
    generation: int
    cause: str
    since: int | None
    phase: int = 0
    cursor: Key | None = None
    done: int = 0
    total: int | None = None


def request(db: sqlite3.Connection, generation: int, cause: str, since: int | None) -> bool:
    """Schedule a scan of the whole index. Return False if a scheduled scan already covers it.

    If a scan has begun, one more is scheduled to follow it. Sharing the running scan would miss
    changes behind its cursor, and restarting it each time might never end.
    """
    sql = "SELECT phase > 0 OR cursor IS NOT NULL, next_cause FROM scans WHERE generation = ?"
    row, values = db.execute(sql, (generation,)).fetchone(), (generation, cause, since)
    if row is None:
        db.execute("INSERT INTO scans (generation, cause, since) VALUES (?, ?, ?)", values)
        return True
    has_begun, next_cause = row
    prefix = "next_" if has_begun else ""
    sql = f"""UPDATE scans SET {prefix}cause = coalesce({prefix}cause, ?2),
                               {prefix}since = coalesce({prefix}since, ?3) WHERE generation = ?1"""
    db.execute(sql, values)
    return bool(has_begun) and next_cause is None


def request_all(db: sqlite3.Connection, generations: Iterable[int], cause: str) -> None:
    """Schedule a scan of each of these generations that is not paused."""
    for generation in generations:
        if not pause_reason(db, generation):
            request(db, generation, cause, now_ms())


def running(db: sqlite3.Connection) -> list[Scan]:
    rows = db.execute("SELECT generation, cause, since, phase, cursor, done, total FROM scans")
    return [
        Scan(generation, cause, since, phase, cursor and decode_key(cursor), done, total)
        for generation, cause, since, phase, cursor, done, total in rows
    ]


def save(db: sqlite3.Connection, scan: Scan) -> None:
    cursor = scan.cursor and msgspec.msgpack.encode(scan.cursor)
    sql = "UPDATE scans SET phase = ?, cursor = ?, done = ?, total = ? WHERE generation = ?"
    db.execute(sql, (scan.phase, cursor, scan.done, scan.total, scan.generation))


def finish(db: sqlite3.Connection, generation: int) -> None:
    """End the running scan, and schedule the one that was requested meanwhile, if any."""
    sql = "DELETE FROM scans WHERE generation = ? RETURNING next_cause, next_since"
    cause, since = db.execute(sql, (generation,)).fetchall()[0]
    if cause:
        request(db, generation, cause, since)


def restart(db: sqlite3.Connection, generation: int) -> None:
    """Move the scan back to its start, because its cursor is not valid for a new plan."""
    sql = "UPDATE scans SET phase = 0, cursor = NULL, done = 0, total = NULL WHERE generation = ?"
    db.execute(sql, (generation,))
