"""Reading what a poll does not, D1's schema and its publishing token, and acting on any surprise."""

import logging
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from msgspec.structs import replace

from ftsync.errors import QueryError
from ftsync.plan.planner import Plan, Query, plannable
from ftsync.sources.d1 import state_file
from ftsync.sources.d1.client import remote_schema, tables
from ftsync.sources.d1.client.gateway import D1Error, Statement
from ftsync.sources.d1.client.remote_schema import Model
from ftsync.sources.d1.client.throttled import Line
from ftsync.sources.d1.files import Files, draft_path
from ftsync.sources.d1.replica import database, history
from ftsync.sources.d1.replica.backlog import Reason
from ftsync.sources.d1.replica.database import Replica
from ftsync.sources.d1.replica.replica_schema import Shape, shape_for
from ftsync.sources.d1.sender import Sender
from ftsync.sources.d1.state_file import LinkState
from ftsync.storage.connections import delete_database, write_transaction
from ftsync_producers.shared.changes.outbox import Position
from ftsync_producers.shared.state import now_ms

log = logging.getLogger("ftsync.d1")

EVERY_MS = 60_000
# A large schema is read less often, so that this never costs more rows than polling does.
MS_PER_ROW = 1000


@dataclass(frozen=True)
class Reading:
    remote_schema: Model
    rows: int
    head: Position
    for_sender: Sequence[Any]
    """The rows of each of the sender's statements."""


def is_due(state: LinkState, reconcile_seconds: float | None) -> bool:
    now = now_ms()
    return (
        state.audited_at <= state.asked_at < now
        or abs(now - state.audited_at) >= max(EVERY_MS, state.audit_rows * MS_PER_ROW)
        or _is_scheduled(state, reconcile_seconds)
    )


def audit(files: Files, line: Line, sender: Sender, reconcile_seconds: float | None) -> Reading:
    started, index = now_ms(), files.index()
    for_sender = sender.audit_statements(index) if index else []
    reading = _read(line, for_sender)
    is_scheduled = _is_scheduled(files.state(), reconcile_seconds)
    is_migrated = (live := files.live()) is not None and live.schema != reading.model.digest
    if index and for_sender and (is_scheduled or is_migrated):
        sender.compare_again(index, None if is_migrated else started)
    with closing(reading.model):
        _fit_replicas(files, reading.model, started)
    if index and for_sender:
        sender.take_audit(
            index, reading.for_sender, lambda: _compare_all(files.live(), now_ms(), Reason.CHANGE)
        )
    if is_scheduled:
        _compare_all(files.live(), started, Reason.SCHEDULE)
        state_file.update(files.link, scheduled_at=started)
    return reading


def _is_scheduled(state: LinkState, seconds: float | None) -> bool:
    return seconds is not None and abs(now_ms() - state.scheduled_at) >= seconds * 1000


def _read(line: Line, for_sender: Sequence[Statement]) -> Reading:
    """Puts back any of ftsync's tables that a restore or a migration has taken away."""
    statements = [remote_schema.READ, history.HEAD, *for_sender]
    try:
        objects, heads, *published = line.run(statements)
    except D1Error as error:
        if not error.is_missing_table:
            raise
        (objects,), heads, published = line.run([remote_schema.READ]), [], []
    found = remote_schema.model_of(objects)
    lacking = tables.additions(found, line.where, publishing=bool(for_sender))
    if lacking or not heads:
        found.close()
        mending = [*(s for addition in lacking for s in addition.statements), tables.SEED]
        objects, heads, *published = line.run([*mending, *statements])[len(mending) :]
        found = remote_schema.model_of(objects)
    return Reading(found, len(objects), history.position(heads[0]), published)


def _fit_replicas(files: Files, found: Model, since: int) -> None:
    """Begin a draft unless the replica, or the draft that there is, can serve every query."""
    live, state = files.live(), files.state()
    built, needed = (
        _shape(found, queries, live) for queries in (files.built_queries(), files.queries())
    )
    serves = live and _still_fits(live, found, since) and live.shape.covers(built)
    state_file.update(
        files.link, outdated_at=None if serves else state.outdated_at or state.heard_at
    )
    if live and serves and live.shape.covers(needed):
        delete_database(draft_path(files.shard))
        return
    with files.draft() as draft:
        if draft and _still_fits(draft, found, since) and draft.shape.covers(needed):
            return
    database.create(draft_path(files.shard), needed, found)


def _shape(found: Model, queries: Sequence[Query], live: Replica | None) -> Shape:
    """A query that cannot be served is left out, so that only its own index is paused.

    What is left of its tables stays, so that it is paused for the true reason.
    """

    def can_copy(plans: Sequence[Plan], keeping: Shape | None = None) -> bool:
        try:
            shape_for(found.schema, plans, keeping)
        except QueryError as error:
            log.error("A table of D1 cannot be copied: %s", error)
            return False
        return True

    plans = [plan for plan in plannable(found.schema, queries) if can_copy([plan])]
    if live is None or len(plans) == len(queries):
        return shape_for(found.schema, plans)
    old = live.shape
    kept = {
        n: table for n, table in old.tables.items() if can_copy([], replace(old, tables={n: table}))
    }
    return shape_for(found.schema, plans, replace(old, tables=kept))


def _still_fits(copy: Replica | None, found: Model, since: int) -> bool:
    """A migration may have changed rows as well, so one that still fits is compared."""
    if not (copy and copy.shape.fits(found.schema)):
        return False
    if (copy.schema, copy.kinds) != (found.digest, found.kinds):
        with write_transaction(copy.db):
            copy.compare(copy.shape.tables if copy.schema != found.digest else (), since)
            copy.note_schema(found)
    return True


def _compare_all(copy: Replica | None, since: int, reason: Reason) -> None:
    if copy:
        with write_transaction(copy.db):
            copy.compare(copy.shape.tables, since, reason)
