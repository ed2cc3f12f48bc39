"""Ending a backfill: putting it in service, or giving up a rebuild that would do harm."""

import logging

from ftsync.indexes.generation import Generation
from ftsync.indexfile import catalog, failures, progress
from ftsync.sync.turn import Turn

log = logging.getLogger("ftsync.sync")


def conclude(turn: Turn) -> None:
    for index in turn.plans.indexes.values():
        generation = index.generation
        if generation.ready or not progress.is_complete(turn.db, index.id):
            continue
        if not generation.live and (loss := _loss(turn, generation)):
            _abandon(turn, generation, loss)
        else:
            catalog.complete(turn.db, generation)


def abandon_rebuilds(turn: Turn, reason: str) -> None:
    for index in turn.plans.indexes.values():
        if not index.generation.live:
            _abandon(turn, index.generation, reason)


def _loss(turn: Turn, rebuilt: Generation) -> str | None:
    """Why swapping would take most of what can be found today out of search."""
    live = catalog.live_generations(turn.db)[rebuilt.name].id
    entities = progress.entity_count(turn.db, live)
    failed, error = failures.summary(turn.db, rebuilt.id)
    failed_before, _ = failures.summary(turn.db, live)
    if entities and failed - failed_before > entities / 2:
        return f"most of its entities failed ({error})"
    return None


def _abandon(turn: Turn, generation: Generation, reason: str) -> None:
    name, shard = generation.name, turn.shard.number
    log.error("The rebuild of %s on shard %d was given up: %s.", name, shard, reason)
    catalog.drop(turn.db, generation)
    progress.set_abandoned(turn.db, name, reason)
