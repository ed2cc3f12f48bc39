"""Comparing every index with its query, a batch of keys at a time."""

import sqlite3
from collections.abc import Sequence

from ftsync.admin.in_flight import InFlight
from ftsync.errors import QueryError
from ftsync.indexfile import catalog, failures, pending
from ftsync.indexfile.scans import Scan
from ftsync.storage.damage import is_corruption
from ftsync.sync import bulk
from ftsync.sync.refresh import Difference, differences
from ftsync.sync.shard import ShardSync
from ftsync.sync.turn import PlannedIndex, Turn
from ftsync.verdict import Verdict
from ftsync_producers.shared.state import now_ms
from ftsync_producers.shared.values import Key


def verify(
    sync: ShardSync, unread: Sequence[bytes] = (), queue_repairs: bool = False
) -> list[Verdict]:
    """Return a verdict for each index.

    `unread` lists the direct events that are still on the stream. With `queue_repairs`, the drifted
    keys are added to the bulk queue.
    """
    try:
        with sync.view() as turn:
            # Newer versions of SQLite also report FTS5's faults here. Those concern one index and
            # not the file, so `_check_structure` reports them.
            rows = turn.db.execute("PRAGMA quick_check")
            findings = [text for (text,) in rows if text != "ok" and "fts5" not in text.lower()]
            live = catalog.live_generations(turn.db)
        changed = sync.config.unapplied(catalog.definitions(turn.db))
        if not findings:
            verdicts = {
                name: _verify_index(sync, live[name].id, name, InFlight(unread), queue_repairs)
                for name in sorted(live)
            }
            for name in changed:
                verdict = verdicts.setdefault(name, Verdict(sync.shard.number, name))
                verdict.problem = "the config has changed since it was built. Run `ftsync apply`."
            return list(verdicts.values())
    except sqlite3.DatabaseError as error:
        if not is_corruption(error):
            raise
    problem = f"{sync.shard.index_file} is corrupt."
    return [
        Verdict(sync.shard.number, name, problem=problem, damaged="file")
        for name in sync.config.indexes
    ]


def _verify_index(
    sync: ShardSync, number: int, name: str, in_flight: InFlight, repair: bool
) -> Verdict:
    verdict = Verdict(sync.shard.number, name)
    try:
        _compare_all(sync, number, verdict, in_flight, repair)
        _check_structure(sync, number, verdict, repair)
    except QueryError as error:
        with sync.view() as turn:
            verdict.problem = str(error)
            verdict.damaged = "index" if number in turn.plans.damaged else None
    return verdict


def _index(turn: Turn, number: int) -> PlannedIndex:
    if number not in turn.plans.indexes:
        raise QueryError(turn.plans.paused.get(number, "it was replaced meanwhile. Verify again."))
    return turn.plans.indexes[number]


def _compare_all(
    sync: ShardSync, number: int, verdict: Verdict, in_flight: InFlight, repair: bool
) -> None:
    scan, finished = Scan(generation=number, cause="verify", since=None), False
    while not finished:
        # Take a new snapshot for each batch, so that a long verify does not block checkpoints.
        with sync.view() as turn:
            index = _index(turn, number)
            from_source = scan.phase < len(index.plan.key_lists)
            keys, finished = bulk.next_page(turn, index, scan, index.plan.batch_size)
            keys = [key for key in keys if None in key] if finished else keys
            differing: dict[Key, str] = {}
            for _, difference in differences(turn, index, keys):
                if from_source or finished:
                    differing |= _wrong_documents(turn, index, difference, verdict)
                else:
                    differing |= dict.fromkeys(
                        difference.orphaned.keys() - difference.errors, "orphaned"
                    )
            drifted = in_flight.exclude(turn, index, list(differing))
        if drifted and not turn.state.writers_report:
            drifted = _still_wrong(sync, number, drifted, in_flight)
        verdict.in_flight += len(differing) - len(drifted)
        verdict.add({key: differing[key] for key in drifted})
        if drifted and repair:
            with sync.turn() as turn:
                pending.add(turn.db, _index(turn, number).id, "bulk", [drifted], now_ms())


def _still_wrong(sync: ShardSync, number: int, keys: list[Key], in_flight: InFlight) -> list[Key]:
    """Take a turn, and return the keys that still differ afterwards.

    With capture from the WAL, no event shows that a change is in flight. The turn applies any such
    change.
    """
    with sync.turn() as turn:
        index, wrong = _index(turn, number), set[Key]()
        ignored = Verdict(sync.shard.number, index.name)  # these keys are counted already
        for _, difference in differences(turn, index, keys):
            wrong.update(_wrong_documents(turn, index, difference, ignored))
            wrong.update(difference.orphaned.keys() - difference.errors)
        return in_flight.exclude(turn, index, [key for key in keys if key in wrong])


def _wrong_documents(
    turn: Turn, index: PlannedIndex, difference: Difference, verdict: Verdict
) -> dict[Key, str]:
    """Return "stale" or "missing" for each wrong key, and add to the counts of `verdict`.

    An entity that is recorded as failed counts as failed, and not as drift.
    """
    unchanged, stale = difference.unchanged, difference.stale
    awaiting = index.generation.store.awaiting_vectors(list(unchanged.values()))
    unfinished = {*difference.errors, *(key for key, n in unchanged.items() if n in awaiting)}
    recorded = failures.among(turn.db, index.id, unfinished)
    verdict.failed += len(recorded)
    verdict.checked += len({*difference.missing, *stale, *unchanged, *difference.errors})
    absent = {key for key, (entity, _) in stale.items() if entity.id not in difference.stored}
    missing = [*difference.missing, *absent, *unfinished - recorded]
    return dict.fromkeys(stale, "stale") | dict.fromkeys(missing, "missing")


def _check_structure(sync: ShardSync, number: int, verdict: Verdict, repair: bool) -> None:
    """Run FTS5's integrity check, and count the stored rows that belong to no entity.

    FTS5's check is an INSERT statement, so it needs the write lock.
    """
    with sync.turn() as turn:
        generation = _index(turn, number).generation
        store = generation.store
        try:
            for table in store.fts_tables():
                turn.db.execute(f"INSERT INTO {table} ({table}) VALUES ('integrity-check')")
        except sqlite3.DatabaseError as error:
            if not is_corruption(error):
                raise
            verdict.damaged, verdict.problem = "index", "it fails FTS5's integrity check."
        sql = f"{store.ids_sql()} EXCEPT SELECT id FROM {generation.entities.table}"
        strays = turn.db.execute(sql).fetchall()
        verdict.orphaned += len(strays)
        if repair and not verdict.damaged:
            store.delete([stray for (stray,) in strays])
        turn.counters.add("drift", verdict.index, amount=verdict.drift)
