"""Comparing every index with its query, a page at a time."""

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
    """`unread` are the direct events that are still on the stream."""
    try:
        with sync.view() as turn:
            # Newer versions of SQLite include FTS5's findings, which are each index's own.
            findings = [
                f
                for (f,) in turn.db.execute("PRAGMA quick_check")
                if f != "ok" and "fts5" not in f.lower()
            ]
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
        # A snapshot for each page, so that a long verify does not hold back checkpoints.
        with sync.view() as turn:
            index = _index(turn, number)
            listing = scan.phase < len(index.plan.key_lists)
            keys, finished = bulk.next_page(turn, index, scan, index.plan.batch_size)
            keys = [key for key in keys if None in key] if finished else keys
            suspects: dict[Key, str] = {}
            for _, found in differences(turn, index, keys):
                if listing or finished:
                    suspects |= _wrong_documents(turn, index, found, verdict)
                else:
                    suspects |= dict.fromkeys(found.orphaned.keys() - found.errors, "orphaned")
            drifted = in_flight.exclude(turn, index, list(suspects))
        if drifted and not turn.state.writers_report:
            drifted = _still_wrong(sync, number, drifted, in_flight)
        verdict.in_flight += len(suspects) - len(drifted)
        verdict.add({key: suspects[key] for key in drifted})
        if drifted and repair:
            with sync.turn() as turn:
                pending.add(turn.db, _index(turn, number).id, "bulk", [drifted], now_ms())


def _still_wrong(sync: ShardSync, number: int, keys: list[Key], in_flight: InFlight) -> list[Key]:
    """No event tells of a change that the WAL holds, so take a turn, which applies it, and look again."""
    with sync.turn() as turn:
        index, wrong = _index(turn, number), set[Key]()
        for _, found in differences(turn, index, keys):
            wrong.update(
                _wrong_documents(turn, index, found, Verdict(sync.shard.number, index.name))
            )
            wrong.update(found.orphaned.keys() - found.errors)
        return in_flight.exclude(turn, index, [key for key in keys if key in wrong])


def _wrong_documents(
    turn: Turn, index: PlannedIndex, difference: Difference, verdict: Verdict
) -> dict[Key, str]:
    """An entity that is recorded as failed is counted as that, and is not drift."""
    awaiting = index.generation.store.awaiting_vectors(list(difference.unchanged.values()))
    unfinished = {
        *difference.errors,
        *(k for k, n in difference.unchanged.items() if n in awaiting),
    }
    recorded = failures.among(turn.db, index.id, unfinished)
    verdict.failed += len(recorded)
    verdict.checked += len(
        {*difference.missing, *difference.stale, *difference.unchanged, *difference.errors}
    )
    absent = {
        k for k, (entity, _) in difference.stale.items() if entity.id not in difference.stored
    }
    missing = [*difference.missing, *absent, *unfinished - recorded]
    return dict.fromkeys(difference.stale, "stale") | dict.fromkeys(missing, "missing")


def _check_structure(sync: ShardSync, number: int, verdict: Verdict, repair: bool) -> None:
    """FTS5's own check is a write statement, so this part holds the lock."""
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
        strays = turn.db.execute(
            f"{store.ids_sql()} EXCEPT SELECT id FROM {generation.entities.table}"
        ).fetchall()
        verdict.orphaned += len(strays)
        if repair and not verdict.damaged:
            store.delete([stray for (stray,) in strays])
        turn.counters.add("drift", verdict.index, amount=verdict.drift)
