"""The audit: reads D1's schema and the sender's token, which a poll does not, and acts on changes.

An audit runs about once a minute, after any fault, and whenever someone starts to wait. It restores
ftsync's tables in D1, starts a staging replica if the live one is outdated, and queues comparisons.
"""

import logging
from contextlib import closing
from itertools import chain
from typing import Any

from msgspec.structs import replace

from ftsync.errors import QueryError
from ftsync.plan.planner import Plan, Query, plannable
from ftsync.sources.d1.client import remote_schema, tables
from ftsync.sources.d1.client.gateway import D1Error, Statement
from ftsync.sources.d1.client.remote_schema import RemoteSchema
from ftsync.sources.d1.client.throttled import ThrottledClient
from ftsync.sources.d1.files import Files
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
# A large schema is read less often, so that audits never cost more billed rows than polling does.
MS_PER_ROW = 1000


def is_due(state: SessionState, reconcile_seconds: float | None) -> bool:
    now = now_ms()
    return (
        state.audited_at <= state.asked_at < now
        or abs(now - state.audited_at) >= max(EVERY_MS, state.audit_rows * MS_PER_ROW)
        or _is_scheduled(state, reconcile_seconds)
    )


def audit(
    files: Files, client: ThrottledClient, sender: Sender, reconcile_seconds: float | None
) -> tuple[Position, int]:
    """Audit D1. Return the head of its outbox, and the number of objects in its schema."""
    started, index = now_ms(), files.index()
    for_sender = sender.audit_statements(index) if index else []
    remote, (objects, heads, *sender_rows) = _read(client, for_sender)
    is_scheduled = _is_scheduled(files.state(), reconcile_seconds)
    is_migrated = (live := files.live()) is not None and live.digest != remote.digest
    if index and for_sender and (is_scheduled or is_migrated):
        sender.compare_again(index, None if is_migrated else started)
    with closing(remote):
        _fit_replicas(files, remote, started)
    if index and for_sender:
        sender.take_audit(index, sender_rows, lambda: _compare_all(live, now_ms(), Reason.CHANGE))
    if is_scheduled:
        _compare_all(live, started, Reason.SCHEDULE)
        files.update(scheduled_at=started)
    return history.position(heads[0]), len(objects)


def _is_scheduled(state: SessionState, seconds: float | None) -> bool:
    return seconds is not None and abs(now_ms() - state.scheduled_at) >= seconds * 1000


def _read(client: ThrottledClient, for_sender: list[Statement]) -> tuple[RemoteSchema, list[Any]]:
    """Return D1's schema, and the rows of each statement. Missing ftsync tables are created first."""
    statements = [remote_schema.READ, history.HEAD, *for_sender]
    try:
        results = client.run(statements)
    except D1Error as error:
        if not error.is_missing_table:
            raise
        results = [client.query(remote_schema.READ.sql), []]
    remote = remote_schema.load(results[0])
    lacking = tables.additions(remote, client.where, sending=bool(for_sender))
    if lacking or not results[1]:  # the second result is the outbox's head
        remote.close()
        repairs = [*chain(*lacking.values()), tables.SEED]
        results = client.run([*repairs, *statements])[len(repairs) :]
        remote = remote_schema.load(results[0])
    return remote, results


def _fit_replicas(files: Files, remote: RemoteSchema, since: int) -> None:
    """Start a staging replica, unless the live or the existing staging replica serves every query."""
    live, state = files.live(), files.state()
    built = _replica_schema(remote, files.built_queries(), live)
    needed = _replica_schema(remote, files.queries(), live)
    serves = live and _still_fits(live, remote, since) and live.schema.covers(built)
    files.update(outdated_at=None if serves else state.outdated_at or state.heard_at)
    if live and serves and live.schema.covers(needed):
        delete_database(files.staging_path)
        return
    with files.staging() as staging:
        if staging and _still_fits(staging, remote, since) and staging.schema.covers(needed):
            return
    database.create(files.staging_path, needed, remote)


def _replica_schema(d1: RemoteSchema, queries: list[Query], live: Replica | None) -> ReplicaSchema:
    """Return the schema for the queries. A broken query is left out, so that only its index pauses.

    The current replica's tables are then kept as far as D1 still has them. The paused index thus reports
    what is wrong in D1, and not a table that is merely missing from the replica.
    """

    def can_copy(plans: list[Plan], old: ReplicaSchema | None = None) -> bool:
        try:
            schema_for(d1.schema, plans, old)
        except QueryError as error:
            log.error("A table of D1 cannot be copied: %s", error)
            return False
        return True

    plans = [plan for plan in plannable(d1.schema, queries) if can_copy([plan])]
    if live is None or len(plans) == len(queries):
        return schema_for(d1.schema, plans)
    old = live.schema
    usable = {n: t for n, t in old.tables.items() if can_copy([], replace(old, tables={n: t}))}
    return schema_for(d1.schema, plans, replace(old, tables=usable))


def _still_fits(replica: Replica, remote: RemoteSchema, since: int) -> bool:
    """Whether the copied tables are unchanged in D1. After a migration, they are also compared.

    The comparison is needed because a migration may change rows without writing events.
    """
    if not replica.schema.fits(remote.schema):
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
