"""Ending a backfill: putting it in service, or giving up a rebuild that would do harm."""

import logging

from ftsync.indexfile import catalog
from ftsync.indexfile.catalog import Generation
from ftsync.sync.turn import Turn

log = logging.getLogger("ftsync.sync")

# A rebuild is complete once it is no further behind than the generation it replaces.
_COMPLETE = """
    SELECT 1 FROM generations g
    WHERE id = ? AND scanned_at NOT NULL
      AND NOT EXISTS (SELECT 1 FROM failures WHERE generation = g.id AND key IS NULL)
      AND NOT EXISTS (SELECT 1 FROM pending WHERE generation = g.id
                      AND (since <= g.scanned_at OR (lane = 'bulk' AND NOT g.live)))
      AND (NOT EXISTS (SELECT 1 FROM scans WHERE generation = g.id)
           OR EXISTS (SELECT 1 FROM scans JOIN generations other ON other.id = generation
                      WHERE other.name = g.name AND other.live))"""

_FAILED = "SELECT count(*), min(error) FROM failures WHERE generation = ? AND key NOT NULL"


def conclude(turn: Turn) -> None:
    for index in turn.layout.indexes.values():
        generation = index.generation
        if generation.ready:
            continue
        if turn.db.execute(_COMPLETE, (index.id,)).fetchone():
            if not generation.live and (loss := _loss(turn, generation)):
                _abandon(turn, generation, loss)
            else:
                catalog.complete(turn.db, generation)


def abandon_rebuilds(turn: Turn, reason: str) -> None:
    for index in turn.layout.indexes.values():
        if not index.generation.live:
            _abandon(turn, index.generation, reason)


def _loss(turn: Turn, rebuilt: Generation) -> str | None:
    """Why swapping would take most of what can be found today out of search."""
    sql = "SELECT id, entities FROM generations WHERE name = ? AND live"
    live, entities = turn.db.execute(sql, (rebuilt.name,)).fetchone()
    failed, error = turn.db.execute(_FAILED, (rebuilt.id,)).fetchone()
    failed_before = turn.db.execute(_FAILED, (live,)).fetchone()[0]
    if entities and failed - failed_before > entities / 2:
        return f"most of its entities failed ({error})"
    return None


def _abandon(turn: Turn, generation: Generation, reason: str) -> None:
    name, shard = generation.name, turn.shard.number
    log.error("The rebuild of %s on shard %d was given up: %s.", name, shard, reason)
    catalog.drop(turn.db, generation)
    turn.db.execute("REPLACE INTO abandoned VALUES (?, ?)", (name, reason))
