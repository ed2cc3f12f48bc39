"""Queries over all the deferred work: keys that wait, and unfinished backfills and reconciles."""

import sqlite3

from ftsync.indexfile import outages, pending


def due(db: sqlite3.Connection) -> tuple[bool, bool]:
    """Return whether there is bulk work, and whether any text can be embedded now."""
    has_bulk, has_texts = db.execute(
        """SELECT EXISTS (SELECT 1 FROM pending WHERE lane = 'bulk') OR EXISTS (SELECT 1 FROM scans),
                  EXISTS (SELECT 1 FROM pending WHERE lane = 'embed')"""
    ).fetchone()
    if has_texts and (pausing := outages.pausing(db)):
        has_texts = any(pending.chunks(db, "embed", limit=1, skip=pausing))
    return bool(has_bulk), bool(has_texts)


def oldest(db: sqlite3.Connection, generation: int) -> int | None:
    """Return the commit time of the oldest change that the generation has deferred."""
    since: int | None = db.execute(
        """SELECT min(since) FROM (
               SELECT min(since) AS since FROM pending WHERE generation = ?1
               UNION ALL SELECT coalesce(since, next_since) FROM scans WHERE generation = ?1)""",
        (generation,),
    ).fetchone()[0]
    return since


def has_more_than_a_scan(db: sqlite3.Connection, generation: int) -> bool:
    """Return whether the generation has bulk work besides the scan that is under way."""
    sql = """SELECT 1 FROM pending WHERE generation = ?1 AND lane = 'bulk'
             UNION ALL SELECT 1 FROM scans WHERE generation = ?1 AND next_cause NOT NULL"""
    return bool(db.execute(sql, (generation,)).fetchone())


def defer_event(db: sqlite3.Connection, committed_at: int) -> None:
    """Remember an event whose work was deferred, to measure its latency when that work is done."""
    sql = "INSERT INTO deferred_events VALUES (?, 1) ON CONFLICT DO UPDATE SET events = events + 1"
    db.execute(sql, (committed_at,))


def take_finished_events(db: sqlite3.Connection) -> list[int]:
    """Forget the deferred events whose work is done, and return their commit times."""
    if not db.execute("SELECT 1 FROM deferred_events").fetchone():
        return []
    done = db.execute(
        "DELETE FROM deferred_events WHERE since < (SELECT coalesce(oldest, 1e18) FROM backlog_span) "
        "RETURNING since, events"
    )
    return [since for since, events in done for _ in range(events)]
