"""Applies events. A small change is recomputed at once, and the keys of a large one are deferred."""

import logging
from collections.abc import Iterable
from itertools import chain, islice

from ftsync.indexfile import failures, sync_state
from ftsync.sync import refresh
from ftsync.sync.intake import ChangedRows
from ftsync.sync.tracing import Changes, NeedsReconcileError, trace
from ftsync.sync.turn import PlannedIndex, Turn
from ftsync_producers.shared.errors import EventError
from ftsync_producers.shared.state import now_ms
from ftsync_producers.shared.values import Key

log = logging.getLogger("ftsync.sync")

# A route's keys are deferred if they outnumber its changed rows by more than this.
FAN_OUT = 128
# The most traced entities of one index that a turn recomputes at once. Further keys are deferred,
# so that the next events do not wait.
MAX_AT_ONCE = 2048
RETRIES_AT_ONCE = 128


def apply_events(
    turn: Turn, events: Iterable[bytes], since: int, rows: ChangedRows | None = None
) -> bool:
    """Apply the events and the changed `rows`. Return whether any live index deferred some work."""
    changes, malformed = Changes(), False
    for event in events:
        try:
            changes.add(event, turn.plans)
        except EventError as error:
            log.error("Shard %d set a malformed event aside: %s", turn.shard.number, error)
            failures.record_event(turn.db, event, str(error))
            malformed = True
    if malformed:  # the event may have described a real change
        turn.reconcile_all("malformed", since)
    deferred = malformed
    for index in turn.plans.indexes.values():
        its_changes = changes.including(rows[index.id]) if rows and index.id in rows else changes
        with turn.pausing_on_error(index):
            deferred |= _apply(turn, index, its_changes, since) and index.generation.live
    return deferred


def _apply(turn: Turn, index: PlannedIndex, changes: Changes, since: int) -> bool:
    """Apply the changes to one index, and return whether any of the work was deferred."""
    at_once: set[Key] = set()
    deferred = False
    try:
        for rows, keys in trace(turn, index, changes):
            room = max(min(rows + FAN_OUT, MAX_AT_ONCE - len(at_once)), 0)
            first = list(islice(keys, room + 1))
            if len(first) <= room:
                at_once.update(first)
            else:
                refresh.defer(turn, index, chain(first, keys), since)
                deferred = True
    except NeedsReconcileError as needed:
        turn.reconcile(index.id, str(needed), since)
        deferred = True
    refresh.refresh(turn, index, sorted(at_once, key=_numbers_first), since)
    return deferred


def _numbers_first(key: Key) -> int:
    """Sort integer keys in order, since FTS5 writes out a segment whenever rowids stop ascending."""
    return key[0] if isinstance(key[0], int) else 0


def retry_due(turn: Turn) -> None:
    """Retry the failed entities and paused indexes whose retry time has come."""
    if not (due := failures.take_due_retries(turn.db, RETRIES_AT_ONCE)):
        return
    turn.counters.add("retries", amount=len(due))
    if any(key is None for _, key in due):
        sync_state.raise_catalog_version(turn.db)  # so that the next turn plans again
        turn.state.source_schema = None
    for index in turn.plans.indexes.values():
        keys = [key for generation, key in due if generation == index.id and key]
        with turn.pausing_on_error(index):
            refresh.refresh(turn, index, keys, now_ms())
