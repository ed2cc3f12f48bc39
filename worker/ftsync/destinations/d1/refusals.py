"""Finding the entity whose rows a constraint or trigger of `search_projections` refuses.

A refused batch is halved until one entity is left. That entity is recorded as failed, and its mark
stays, so that the next batch withdraws its old rows.
"""

import logging
import re
import sqlite3

from ftsync.destinations.d1 import entity_types
from ftsync.destinations.d1.unsent import EntityId
from ftsync.indexfile import failures
from ftsync.sources.d1.client import tables
from ftsync.sources.d1.client.gateway import D1Error

log = logging.getLogger("ftsync.d1")

_CONSTRAINT = re.compile("constraint failed|SQLITE_CONSTRAINT")


def is_refusal(error: D1Error) -> bool:
    """A token that does not match also fails a constraint, but in ftsync's own table."""
    return bool(_CONSTRAINT.search(str(error))) and tables.PUBLISHER not in str(error)


def record(
    db: sqlite3.Connection, queue_id: int, entity_id: EntityId, error: D1Error, *, had_rows: bool
) -> None:
    """Deal with an entity that D1 refused in a batch of its own. `mark` is its `unpublished` id."""
    marked = db.execute("SELECT name FROM unpublished WHERE id = ?", (queue_id,)).fetchone()
    if marked is None:  # it has changed again, and its new text may be accepted
        return
    (name,) = marked
    entity_type = entity_types.read(db).get(name)
    if entity_type and entity_type.live and (entities := entity_type.entities(db)):
        why = f"{tables.PROJECTIONS} refuses it: {error}"
        failures.give_up_on(db, entity_type.live.id, dict.fromkeys(entities.keys(entity_id), why))
    if had_rows:
        log.warning("The entity %r of %s cannot be published: %s", entity_id, name, error)
    else:
        log.error("The rows of the entity %r of %s cannot be deleted: %s", entity_id, name, error)
        db.execute("DELETE FROM unpublished WHERE id = ?", (queue_id,))
        entity_types.settle(db)  # a comparison may have been waiting for this mark alone
