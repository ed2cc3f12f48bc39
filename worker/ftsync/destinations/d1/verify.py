"""Comparing the projections in D1 with those of the index, for `verify`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from ftsync.destinations.d1 import entity_types, remote_rows, unsent
from ftsync.destinations.d1.unsent import EntityId
from ftsync.sources.d1.replica import drift
from ftsync.sources.d1.session import Link
from ftsync.sources.d1.verify import one_page, verify_each
from ftsync.storage.connections import snapshot, write_transaction
from ftsync.verdict import Verdict
from ftsync_producers.shared.state import now_ms


def verify_sent(link: Link, repair: bool, flush: Callable[[], object]) -> list[Verdict]:
    if repair:
        flush()
    with link.holding():
        names = list(entity_types.read(db)) if (db := link.files.index()) else []
    return verify_each(names, partial(_verify_outlet, link), repair, flush)


def _verify_outlet(link: Link, name: str, repair: bool) -> Verdict:
    verdict, line = Verdict(link.shard.number, name, part="published"), link.lines["compare"]
    after: EntityId | None = None
    while True:
        with one_page(link):
            page = remote_rows.read_page(line, name, after)
            if (db := link.files.index()) is None:
                return replace(verdict, problem="the index file has gone meanwhile. Verify again.")
            with snapshot(db):
                if (outlet := entity_types.read(db).get(name)) is None:
                    return verdict
                found = remote_rows.compare(page, outlet.entities(db), line.bulk_size)
                is_settled = outlet.is_planned and outlet.target and not outlet.since
                drifted = {
                    entity_id: kind
                    for entity_id, kind in found.drift.items()
                    if is_settled and not unsent.is_marked(db, name, entity_id)
                }
            if drifted:
                with write_transaction(db):
                    drift.count_entities(db, name, len(drifted))
                    unsent.mark(db, name, drifted if repair else (), now_ms(), bulk=True)
        verdict.checked += found.checked
        verdict.in_flight += len(found.drift) - len(drifted)
        verdict.add({(entity_id,): kind for entity_id, kind in drifted.items()})
        if (after := found.cursor) is None:
            return verdict
