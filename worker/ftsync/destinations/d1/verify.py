"""Compares the projections in D1 with those of the index, for `verify`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from ftsync.destinations.d1 import entity_types, remote_rows, unsent
from ftsync.destinations.d1.unsent import EntityId
from ftsync.sources.d1.replica import drift
from ftsync.sources.d1.session import D1Session
from ftsync.sources.d1.verify import one_page, verify_each
from ftsync.storage.connections import snapshot, write_transaction
from ftsync.verdict import Verdict
from ftsync_producers.shared.state import now_ms


def verify_sent(session: D1Session, repair: bool, flush: Callable[[], object]) -> list[Verdict]:
    if repair:
        flush()
    with session.locked():
        names = list(entity_types.read(db)) if (db := session.files.index()) else []
    return verify_each(names, partial(_verify_entity_type, session), repair, flush)


def _verify_entity_type(session: D1Session, name: str, repair: bool) -> Verdict:
    verdict = Verdict(session.shard.number, name, part="published")
    client = session.clients["compare"]
    after: EntityId | None = None
    while True:
        with one_page(session):
            page = remote_rows.read_page(client, name, after)
            if (db := session.files.index()) is None:
                return replace(verdict, problem="the index file has gone meanwhile. Verify again.")
            with snapshot(db):
                if (entity_type := entity_types.read(db).get(name)) is None:
                    return verdict
                result = remote_rows.compare(page, entity_type.entities(db), client.bulk_size)
                is_settled = entity_type.is_planned and entity_type.target and not entity_type.since
                drifted = {
                    entity_id: kind
                    for entity_id, kind in result.drift.items()
                    if is_settled and not unsent.is_queued(db, name, entity_id)
                }
            if drifted:
                with write_transaction(db):
                    drift.count_entities(db, name, len(drifted))
                    unsent.enqueue(db, name, drifted if repair else (), now_ms(), bulk=True)
        verdict.checked += result.checked
        verdict.in_flight += len(result.drift) - len(drifted)
        verdict.add({(entity_id,): kind for entity_id, kind in drifted.items()})
        if (after := result.cursor) is None:
            return verdict
