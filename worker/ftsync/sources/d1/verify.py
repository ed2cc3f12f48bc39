"""Compares a shard's replica with the rows in D1, for `verify`."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from ftsync.sources.d1.client.values import packed
from ftsync.sources.d1.replica import backlog, compare, drift
from ftsync.sources.d1.replica.database import Change, Replica
from ftsync.sources.d1.session import D1Session
from ftsync.sources.d1.waiting import drive
from ftsync.storage.connections import write_transaction
from ftsync.verdict import Verdict
from ftsync_producers.shared.errors import StorageError
from ftsync_producers.shared.sources.d1 import until_pulled
from ftsync_producers.shared.state import now_ms
from ftsync_producers.shared.values import Key

Verify = Callable[[str, bool], Verdict]
"""Takes the name of a table or index, and whether to repair it."""


def verify_replica(session: D1Session, repair: bool) -> list[Verdict]:
    def pull() -> None:
        drive(session, until_pulled(session.shard))

    pull()
    with session.locked():
        names = list(_live(session).schema.tables)
    return verify_each(names, partial(_verify_table, session), repair, pull)


def verify_each(
    names: list[str], verify: Verify, repair: bool, settle: Callable[[], object]
) -> list[Verdict]:
    """Verify each name. After a repair, call `settle`, and verify the names that had drifted again."""
    verdicts = [verify(name, repair) for name in names]
    if repair and any(verdict.drift for verdict in verdicts):
        settle()
        for position, before in enumerate(verdicts):
            if before.drift:
                after = verify(before.index, False)
                verdicts[position] = replace(after, repaired=max(before.drift - after.drift, 0))
    return verdicts


@contextmanager
def one_page(session: D1Session) -> Iterator[None]:
    """Wait for the bulk rate, then hold the lock for one page. Workers can run between pages."""
    with session.locked():
        rest = (session.files.state().paced_to - now_ms()) / 1000
    time.sleep(rest if session.is_capped and rest > 0 else 0.001)
    with session.locked():
        yield


def _live(session: D1Session) -> Replica:
    if (live := session.files.live()) is None:
        raise StorageError(f"{session.shard.source}: has gone meanwhile. Verify again.")
    return live


def _verify_table(session: D1Session, name: str, repair: bool) -> Verdict:
    verdict, after = Verdict(session.shard.number, name, part="replica"), None
    while True:
        with one_page(session):
            live = _live(session)
            if name not in live.schema.tables:
                return replace(verdict, problem="the replica was replaced meanwhile. Verify again.")
            table = live.schema.tables[name]
            page = compare.read_page(live, session.clients["compare"], table, after)
            differing = [change for batch in compare.differences(live, page) for change in batch]
            drifted = _confirmed_drift(session, name, differing) if differing else {}
            drift.count_rows(session.files.index(), _live(session), name, len(drifted))
            if repair:
                with write_transaction(live.db):
                    backlog.look_up(live.db, name, drifted, now_ms())
        verdict.checked += len(page.rows)
        verdict.in_flight += len(differing) - len(drifted)
        verdict.add(drifted)
        if (after := page.last) is None:
            return verdict


def _confirmed_drift(session: D1Session, name: str, differing: list[Change]) -> dict[Key, str]:
    """Pull everything that is due, and return the differing rows that the pull did not touch."""
    with session.recording_fetches() as fetched:
        drive(session, until_pulled(session.shard))
    live = _live(session)
    if (table := live.schema.tables.get(name)) is None:
        return {}
    pulled = {packed(lookup.key) for lookup in fetched if lookup.table == name}
    drifted: dict[Key, str] = {}
    for old, new in differing:
        key = (old or new or ())[: len(table.key)]
        if packed(key) not in pulled and packed(live.find(table, key)) == packed(old):
            drifted[key] = "missing" if old is None else "orphaned" if new is None else "stale"
    return drifted
