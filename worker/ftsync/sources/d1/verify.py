"""Comparing a shard's replica with the rows in D1, for `verify`."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from ftsync.sources.d1.client.values import packed
from ftsync.sources.d1.replica import backlog, compare, drift
from ftsync.sources.d1.replica.backlog import Lookup
from ftsync.sources.d1.replica.database import Change, Replica
from ftsync.sources.d1.session import Link
from ftsync.sources.d1.waiting import drive
from ftsync.storage.connections import write_transaction
from ftsync.verdict import Verdict
from ftsync_producers.shared.errors import StorageError
from ftsync_producers.shared.sources.d1 import until_pulled
from ftsync_producers.shared.state import now_ms
from ftsync_producers.shared.values import Key


def verify_replica(link: Link, repair: bool) -> list[Verdict]:
    def pull() -> None:
        drive(link, until_pulled(link.shard))

    pull()
    with link.holding():
        names = list(_live(link).shape.tables)
    return verify_each(names, partial(_verify_table, link), repair, pull)


def verify_each(
    names: Sequence[str],
    verify: Callable[[str, bool], Verdict],
    repair: bool,
    settle: Callable[[], object],
) -> list[Verdict]:
    """Verify each name. After a repair, call `settle`, and verify again those that had drifted."""
    verdicts = [verify(name, repair) for name in names]
    if repair and any(verdict.drift for verdict in verdicts):
        settle()
        for position, before in enumerate(verdicts):
            if before.drift:
                after = verify(before.index, False)
                verdicts[position] = replace(after, repaired=max(before.drift - after.drift, 0))
    return verdicts


@contextmanager
def one_page(link: Link) -> Iterator[None]:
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
        with one_page(link):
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
) -> dict[Key, str]:
    """Do all the pulling that is due, and keep the rows that it neither fetched nor changed."""
    with link.noting_fetches() as fetched:
        drive(link, until_pulled(link.shard))
    live = _live(link)
    if (table := live.shape.tables.get(name)) is None:
        return {}
    asked = {packed(lookup.key) for lookup in fetched if lookup.table == name}
    drifted: dict[Key, str] = {}
    for old, new in suspects:
        key = (old or new or ())[: len(table.key)]
        if packed(key) not in asked and packed(live.find(table, key)) == packed(old):
            drifted[key] = "missing" if old is None else "orphaned" if new is None else "stale"
    return drifted
