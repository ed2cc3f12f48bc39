"""Starts the builds that the config calls for, and activates or abandons each when it ends."""

import logging
import sqlite3
from collections.abc import Sequence

from ftsync.indexes.definition import Definition
from ftsync.indexes.generation import Generation
from ftsync.indexfile import catalog, failures, progress, scans
from ftsync.sync.turn import Turn
from ftsync_producers.shared.state import now_ms

log = logging.getLogger("ftsync.sync")


def changes_needed(existing: Sequence[Generation], wanted: Sequence[Definition]) -> dict[str, str]:
    """Return, by index name, what `install` would do.

    The action is "create", "rebuild", "resume" (finish a backfill), "update" (which needs no
    backfill), "keep" or "drop".
    """
    actions = {generation.name: "drop" for generation in existing}
    for definition in wanted:
        namesakes = [generation for generation in existing if generation.name == definition.name]
        same = [g for g in namesakes if g.definition.stores_the_same_as(definition)]
        if not same:
            action = "rebuild" if any(g.ready for g in namesakes) else "create"
        elif not same[-1].ready:
            action = "resume"
        else:
            action = "keep" if [g.definition for g in namesakes] == [definition] else "update"
        actions[definition.name] = action
    return actions


def install(
    db: sqlite3.Connection,
    definitions: Sequence[Definition],
    untouched: frozenset[str] = frozenset(),
) -> None:
    """Make the generations match the config, except those of the indexes named in `untouched`.

    A ready index stays in service until the rebuild that replaces it is complete.
    """
    existing = [g for g in catalog.generations(db) if g.name not in untouched]
    wanted = {definition.name: definition for definition in definitions}
    actions = changes_needed(existing, definitions)
    for name in actions:
        progress.set_abandoned(db, name, None)
    for generation in existing:
        action, definition = actions[generation.name], wanted.get(generation.name)
        if action in ("rebuild", "resume") and generation.ready:
            continue
        is_same = definition and generation.definition.stores_the_same_as(definition)
        if action == "create" or not is_same:
            catalog.drop(db, generation)
        elif definition and generation.definition != definition:
            catalog.redefine(db, generation, definition)
    for definition in definitions:
        if (action := actions[definition.name]) in ("create", "rebuild"):
            start(db, definition, live=action == "create")


def start(db: sqlite3.Connection, definition: Definition, live: bool) -> None:
    """Create a generation and schedule its backfill."""
    progress.set_abandoned(db, definition.name, None)
    scans.request(db, catalog.create(db, definition, live).id, scans.BACKFILL, now_ms())


def conclude(turn: Turn) -> None:
    """Activate each generation whose backfill is complete, or abandon it if too much of it failed."""
    for index in turn.plans.indexes.values():
        generation = index.generation
        if generation.ready or not progress.is_complete(turn.db, index.id):
            continue
        if not generation.live and (reason := _reason_to_abandon(turn, generation)):
            _abandon(turn, generation, reason)
        else:
            catalog.complete(turn.db, generation)


def abandon_rebuilds(turn: Turn, reason: str) -> None:
    for index in turn.plans.indexes.values():
        if not index.generation.live:
            _abandon(turn, index.generation, reason)


def _reason_to_abandon(turn: Turn, rebuilt: Generation) -> str | None:
    """Return a reason if activating the rebuild would lose over half of the live index's entities."""
    live = catalog.live_generations(turn.db)[rebuilt.name].id
    entities = progress.entity_count(turn.db, live)
    failed, error = failures.summary(turn.db, rebuilt.id)
    failed_before, _ = failures.summary(turn.db, live)
    if entities and failed - failed_before > entities / 2:
        return f"most of its entities failed ({error})"
    return None


def _abandon(turn: Turn, generation: Generation, reason: str) -> None:
    name, shard = generation.name, turn.shard.number
    log.error("The rebuild of %s on shard %d was abandoned: %s.", name, shard, reason)
    catalog.drop(turn.db, generation)
    progress.set_abandoned(turn.db, name, reason)
