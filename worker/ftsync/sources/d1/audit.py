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
from ftsync.sources.d1.client.remote_schema import RemoteSchema
from ftsync.sources.d1.client.throttled import ThrottledClient
from ftsync.sources.d1.files import Files, staging_path
from ftsync.sources.d1.replica import database, history
from ftsync.sources.d1.replica.backlog import Reason
from ftsync.sources.d1.replica.database import Replica
from ftsync.sources.d1.replica.replica_schema import ReplicaSchema, schema_for
from ftsync.sources.d1.sender import Sender
from ftsync.sources.d1.state_file import SessionState
from ftsync.storage.connections import delete_database, write_transaction
from ftsync_producers.shared.changes.outbox import Position
from ftsync_producers.shared.state import now_ms

log = logging.getLogger("ftsync.d1")

EVERY_MS = 60_000
# A large schema is read less often, so that this never costs more rows than polling does.
MS_PER_ROW = 1000


@dataclass(frozen=True)
class Reading:
    remote: RemoteSchema
    rows: int
    head: Position
    for_sender: Sequence[Any]
    """The rows of each of the sender's statements."""


def is_due(state: SessionState, reconcile_seconds: float | None) -> bool:
    now = now_ms()
    return (
        state.audited_at <= state.asked_at < now
        or abs(now - state.audited_at) >= max(EVERY_MS, state.audit_rows * MS_PER_ROW)
        or _is_scheduled(state, reconcile_seconds)
    )


def audit(
    files: Files, client: ThrottledClient, sender: Sender, reconcile_seconds: float | None
) -> Reading:
    started, index = now_ms(), files.index()
    for_sender = sender.audit_statements(index) if index else []
    reading = _read(client, for_sender)
    is_scheduled = _is_scheduled(files.state(), reconcile_seconds)
    is_migrated = (live := files.live()) is not None and live.digest != reading.remote.digest
    if index and for_sender and (is_scheduled or is_migrated):
        sender.compare_again(index, None if is_migrated else started)
    with closing(reading.remote):
        _fit_replicas(files, reading.remote, started)
    if index and for_sender:
        sender.take_audit(
            index, reading.for_sender, lambda: _compare_all(files.live(), now_ms(), Reason.CHANGE)
        )
    if is_scheduled:
        _compare_all(files.live(), started, Reason.SCHEDULE)
        state_file.update(files.state_db, scheduled_at=started)
    return reading


def _is_scheduled(state: SessionState, seconds: float | None) -> bool:
    return seconds is not None and abs(now_ms() - state.scheduled_at) >= seconds * 1000


def _read(client: ThrottledClient, for_sender: Sequence[Statement]) -> Reading:
    """Puts back any of ftsync's tables that a restore or a migration has taken away."""
    statements = [remote_schema.READ, history.HEAD, *for_sender]
    try:
        objects, heads, *published = client.run(statements)
    except D1Error as error:
        if not error.is_missing_table:
            raise
        (objects,), heads, published = client.run([remote_schema.READ]), [], []
    remote = remote_schema.load(objects)
    lacking = tables.additions(remote, client.where, sending=bool(for_sender))
    if lacking or not heads:
        remote.close()
        repairs = [*(s for addition in lacking for s in addition.statements), tables.SEED]
        objects, heads, *published = client.run([*repairs, *statements])[len(repairs) :]
        remote = remote_schema.load(objects)
    return Reading(remote, len(objects), history.position(heads[0]), published)


def _fit_replicas(files: Files, remote: RemoteSchema, since: int) -> None:
    """Begin a draft unless the replica, or the draft that there is, can serve every query."""
    live, state = files.live(), files.state()
    built, needed = (
        _replica_schema(remote, queries, live)
        for queries in (files.built_queries(), files.queries())
    )
    serves = live and _still_fits(live, remote, since) and live.schema.covers(built)
    state_file.update(
        files.state_db, outdated_at=None if serves else state.outdated_at or state.heard_at
    )
    if live and serves and live.schema.covers(needed):
        delete_database(staging_path(files.shard))
        return
    with files.staging() as staging:
        if staging and _still_fits(staging, remote, since) and staging.schema.covers(needed):
            return
    database.create(staging_path(files.shard), needed, remote)


def _replica_schema(
    remote: RemoteSchema, queries: Sequence[Query], live: Replica | None
) -> ReplicaSchema:
    """A query that cannot be served is left out, so that only its own index is paused.

    What is left of its tables stays, so that it is paused for the true reason.
    """

    def can_copy(plans: Sequence[Plan], keeping: ReplicaSchema | None = None) -> bool:
        try:
            schema_for(remote.schema, plans, keeping)
        except QueryError as error:
            log.error("A table of D1 cannot be copied: %s", error)
            return False
        return True

    plans = [plan for plan in plannable(remote.schema, queries) if can_copy([plan])]
    if live is None or len(plans) == len(queries):
        return schema_for(remote.schema, plans)
    old = live.schema
    kept = {
        n: table for n, table in old.tables.items() if can_copy([], replace(old, tables={n: table}))
    }
    return schema_for(remote.schema, plans, replace(old, tables=kept))


def _still_fits(replica: Replica | None, remote: RemoteSchema, since: int) -> bool:
    """A migration may have changed rows as well, so one that still fits is compared."""
    if not (replica and replica.schema.fits(remote.schema)):
        return False
    if (replica.digest, replica.object_types) != (remote.digest, remote.object_types):
        with write_transaction(replica.db):
            replica.compare(replica.schema.tables if replica.digest != remote.digest else (), since)
            replica.note_schema(remote)
    return True


def _compare_all(replica: Replica | None, since: int, reason: Reason) -> None:
    if replica:
        with write_transaction(replica.db):
            replica.compare(replica.schema.tables, since, reason)
