"""Verifying a D1 shard's two outer hops: its replica against D1's rows, and D1's projections."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from ftsync.destinations.d1 import entity_types, remote_rows, unsent
from ftsync.destinations.d1.remote_rows import Drift
from ftsync.destinations.d1.unsent import EntityId
from ftsync.sources.d1 import planning
from ftsync.sources.d1.client.values import packed
from ftsync.sources.d1.replica import backlog, compare, drift
from ftsync.sources.d1.replica.backlog import Lookup
from ftsync.sources.d1.replica.database import Change, Replica
from ftsync.sources.d1.session import Link
from ftsync.sources.d1.waiting import drive
from ftsync.storage.connections import snapshot, write_transaction
from ftsync.sync.shard import ShardSync
from ftsync.verdict import Verdict
from ftsync_producers.shared.errors import StorageError
from ftsync_producers.shared.sources.d1 import until_pulled
from ftsync_producers.shared.state import now_ms
from ftsync_producers.shared.values import Key


def verify_replica(sync: ShardSync, *, repair: bool) -> list[Verdict]:
    with planning.open_link(sync.config, sync.shard) as link:
        drive(link, until_pulled(sync.shard))
        with link.holding():
            names = list(_live(link).shape.tables)
        verdicts = [_verify_table(link, name, repair) for name in names]
        if not (repair and any(verdict.drift for verdict in verdicts)):
            return verdicts
        drive(link, until_pulled(sync.shard))
        return [
            _afterwards(v, _verify_table(link, v.index, False)) if v.drift else v for v in verdicts
        ]


def verify_published(sync: ShardSync, *, repair: bool) -> list[Verdict]:
    if repair:
        planning.publish(sync)
    with planning.open_link(sync.config, sync.shard) as link:
        with link.holding():
            names = list(entity_types.read(db)) if (db := link.files.index()) else []
        verdicts = [_verify_outlet(link, name, repair) for name in names]
        if not (repair and any(verdict.drift for verdict in verdicts)):
            return verdicts
        planning.publish(sync)
        return [
            _afterwards(v, _verify_outlet(link, v.index, False)) if v.drift else v for v in verdicts
        ]


def _afterwards(before: Verdict, after: Verdict) -> Verdict:
    return replace(after, repaired=max(before.drift - after.drift, 0))


@contextmanager
def _taking_a_turn(link: Link) -> Iterator[None]:
    """The lock is held for a page at a time, at the bulk rate, so that the workers go on."""
    with link.holding():
        rest = (link.files.state().paced_to - now_ms()) / 1000
    time.sleep(rest if link.is_capped and rest > 0 else 0.001)
    with link.holding():
        yield


def _live(link: Link) -> Replica:
    if (live := link.files.live()) is None:
        raise StorageError(f"{link.shard.source}: has gone meanwhile. Verify again.")
    return live


def _verify_table(link: Link, name: str, repair: bool) -> Verdict:
    verdict, after = Verdict(link.shard.number, name, part="replica"), None
    while True:
        with _taking_a_turn(link):
            live = _live(link)
            if name not in live.shape.tables:
                return replace(verdict, problem="the replica was replaced meanwhile. Verify again.")
            page = compare.read_page(live, link.lines["compare"], live.shape.tables[name], after)
            suspects = [change for batch in compare.differences(live, page) for change in batch]
            drifted = _without_those_on_their_way(link, name, suspects) if suspects else {}
            drift.count_rows(link.files.index(), _live(link), name, len(drifted))
            if repair:
                with write_transaction(live.db):
                    backlog.add_lookups(live.db, (Lookup(name, key, now_ms()) for key in drifted))
        verdict.checked += len(page.rows)
        verdict.in_flight += len(suspects) - len(drifted)
        verdict.add(drifted)
        if (after := page.last) is None:
            return verdict


def _without_those_on_their_way(
    link: Link, name: str, suspects: Sequence[Change]
) -> dict[Key, Drift]:
    """Do all the pulling that is due, and keep the rows that it neither fetched nor changed."""
    with link.noting_fetches() as fetched:
        drive(link, until_pulled(link.shard))
    live = _live(link)
    if (table := live.shape.tables.get(name)) is None:
        return {}
    asked = {packed(lookup.key) for lookup in fetched if lookup.table == name}
    drifted: dict[Key, Drift] = {}
    for old, new in suspects:
        key = (old or new or ())[: len(table.key)]
        if packed(key) not in asked and packed(live.find(table, key)) == packed(old):
            drifted[key] = "missing" if old is None else "orphaned" if new is None else "stale"
    return drifted


def _verify_outlet(link: Link, name: str, repair: bool) -> Verdict:
    verdict, line = Verdict(link.shard.number, name, part="published"), link.lines["compare"]
    after: EntityId | None = None
    while True:
        with _taking_a_turn(link):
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
