"""Handles an entity whose rows a constraint or trigger of `search_projections` refuses.

The sender halves a refused batch until one entity is left. That entity is recorded as failed and
stays in the queue, so that the next batch deletes its old rows.
"""

import logging
import re
import sqlite3

from ftsync.destinations.d1 import entity_types
from ftsync.destinations.d1.unsent import EntityId, LocalEntities
from ftsync.indexfile import failures
from ftsync.sources.d1.client import tables
from ftsync.sources.d1.client.gateway import D1Error

log = logging.getLogger("ftsync.d1")

_CONSTRAINT = re.compile("constraint failed|SQLITE_CONSTRAINT")


def is_refusal(error: D1Error) -> bool:
    """Whether a user's constraint failed. A wrong batch token fails one in ftsync's own table."""
    return bool(_CONSTRAINT.search(str(error))) and tables.PUBLISHER not in str(error)


def record(
    db: sqlite3.Connection, queue_id: int, entity_id: EntityId, error: D1Error, *, had_rows: bool
) -> None:
    """Record an entity that D1 refused in a batch of its own. Without `had_rows`, a delete failed."""
    queued = db.execute("SELECT name FROM unpublished WHERE id = ?", (queue_id,)).fetchone()
    if queued is None:  # the entity has changed again, and D1 may accept its new text
        return
    (name,) = queued
    if (entity_type := entity_types.read(db).get(name)) and (live := entity_type.live):
        why = f"{tables.PROJECTIONS} refuses it: {error}"
        keys = LocalEntities(db, live).keys(entity_id)
        failures.give_up_on(db, live.id, dict.fromkeys(keys, why))
    if had_rows:
        log.warning("The entity %r of %s cannot be sent to D1: %s", entity_id, name, error)
    else:
        log.error("The rows of the entity %r of %s cannot be deleted: %s", entity_id, name, error)
        db.execute("DELETE FROM unpublished WHERE id = ?", (queue_id,))
        entity_types.settle(db)  # a comparison may have been waiting only for this entity
