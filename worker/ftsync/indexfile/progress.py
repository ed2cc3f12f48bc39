"""Each generation's progress: its entity count, its backfill, its last plan and abandoned rebuilds."""

import sqlite3

from ftsync_producers.shared.state import now_ms

# A backfill is complete once its scan has ended and the keys that it deferred are done. A rebuild
# must also be no further behind than the generation that it replaces.
_IS_COMPLETE = """
    SELECT 1 FROM generations g
    WHERE id = ? AND scanned_at NOT NULL
      AND NOT EXISTS (SELECT 1 FROM failures WHERE generation = g.id AND key IS NULL)
      AND NOT EXISTS (SELECT 1 FROM pending WHERE generation = g.id
                      AND (since <= g.scanned_at OR (lane = 'bulk' AND NOT g.live)))
      AND (NOT EXISTS (SELECT 1 FROM scans WHERE generation = g.id)
           OR EXISTS (SELECT 1 FROM scans JOIN generations other ON other.id = generation
                      WHERE other.name = g.name AND other.live))"""


def entity_count(db: sqlite3.Connection, generation: int) -> int:
    sql = "SELECT entities FROM generations WHERE id = ?"
    return int(db.execute(sql, (generation,)).fetchone()[0])


def add_entities(db: sqlite3.Connection, generation: int, count: int) -> None:
    if count:
        sql = "UPDATE generations SET entities = entities + ? WHERE id = ?"
        db.execute(sql, (count, generation))


def coverage(db: sqlite3.Connection, generation: int) -> float:
    """Return the share of the backfill that is done. It is 1 only once the generation is ready."""
    ready, scanned, entities, awaiting = db.execute(
        """SELECT ready,
                  iif(scanned_at NOT NULL, 1.0,
                      (SELECT 1.0 * done / max(total, done, 1) FROM scans WHERE generation = g.id)),
                  entities,
                  (SELECT total(size) FROM pending WHERE generation = g.id AND lane = 'embed')
           FROM generations g WHERE id = ?""",
        (generation,),
    ).fetchone()
    embedded = max(1 - awaiting / entities, 0) if entities else 1
    return 1.0 if ready else min(float((scanned or 0) * embedded), 0.999)


def note_scanned(db: sqlite3.Connection, generation: int) -> None:
    sql = "UPDATE generations SET scanned_at = coalesce(scanned_at, ?) WHERE id = ?"
    db.execute(sql, (now_ms(), generation))


def is_complete(db: sqlite3.Connection, generation: int) -> bool:
    return bool(db.execute(_IS_COMPLETE, (generation,)).fetchone())


def recorded_plan(db: sqlite3.Connection, generation: int) -> tuple[str, bool]:
    """Return the fingerprint of the generation's last plan, and whether that plan was unwatched."""
    sql = "SELECT coalesce(fingerprint, ''), blind FROM generations WHERE id = ?"
    fingerprint, unwatched = db.execute(sql, (generation,)).fetchone()
    return fingerprint, bool(unwatched)


def record_plan(db: sqlite3.Connection, generation: int, fingerprint: str, unwatched: bool) -> None:
    sql = "UPDATE generations SET fingerprint = ?, blind = ? WHERE id = ?"
    db.execute(sql, (fingerprint, unwatched, generation))


def abandoned_rebuilds(db: sqlite3.Connection) -> dict[str, str]:
    """Return why each index's last rebuild was abandoned, by the index's name."""
    return dict(db.execute("SELECT name, reason FROM abandoned"))


def set_abandoned(db: sqlite3.Connection, name: str, reason: str | None) -> None:
    db.execute("DELETE FROM abandoned WHERE name = ?", (name,))
    if reason:
        db.execute("INSERT INTO abandoned VALUES (?, ?)", (name, reason))
