"""How much of its source a generation holds."""

import sqlite3


def coverage(db: sqlite3.Connection, generation: int) -> float:
    """From 0 to 1, which is reached only when the backfill is complete. Reads no big table."""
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
