"""Does the work that is too large for one turn, in slices: deferred keys, backfills and reconciles."""

import sqlite3
import time
from collections.abc import Container
from typing import Any

from ftsync.errors import QueryError
from ftsync.indexfile import backlog, failures, pending, progress, scans
from ftsync.indexfile.scans import Scan
from ftsync.plan.planner import Plan
from ftsync.storage.connections import source_errors
from ftsync.storage.damage import reason
from ftsync.sync import withdrawal
from ftsync.sync.documents import is_data_error, is_garbled, storable_key
from ftsync.sync.refresh import refresh
from ftsync.sync.turn import PlannedIndex, Turn
from ftsync_producers.shared.sqlite.database import plain_text
from ftsync_producers.shared.sqlite.sqltext import quote
from ftsync_producers.shared.state import now_ms
from ftsync_producers.shared.values import Key

# The cause of a scheduled reconcile. No event asked for it, so any difference it finds is drift.
SCHEDULE = "schedule"
# Key values to check in one page of stored keys. The page is large because checking that a key
# still exists is far cheaper than computing its document.
EXISTENCE_PAGE = 1024
MAX_NULL_KEYS = 100


def work(turn: Turn, seconds: float, rotation: int, waiting: Container[int]) -> None:
    """Do slices of work for `seconds`, and always at least one. With 0 seconds, the slice is small.

    The tasks alternate, starting at position `rotation`, so that a long task does not delay the
    others. The scans of the `waiting` generations are skipped.
    """
    deadline, turn.in_bulk = time.monotonic() + seconds, True
    while tasks := _tasks(turn, waiting):
        task = tasks[rotation % len(tasks)]
        rotation += 1
        if isinstance(task, Scan) and task.generation in turn.plans.paused:
            withdrawal.check_page(turn, task)
        else:
            with turn.pausing_on_error(index := turn.plans.indexes[task.generation]):
                if isinstance(task, Scan):
                    size = index.plan.batch_size if seconds else index.plan.slice_size
                    _scan(turn, index, task, size)
                else:
                    pending.remove(turn.db, task)
                    refresh(turn, index, task.keys, task.since)
        if time.monotonic() >= deadline or turn.allowance <= 0:
            return


def _tasks(turn: Turn, waiting: Container[int]) -> list[Scan | pending.Chunk]:
    running = [scan for scan in scans.running(turn.db) if scan.generation not in waiting]
    return [*running, *pending.chunks(turn.db, "bulk", limit=1)]


def _scan(turn: Turn, index: PlannedIndex, scan: Scan, size: int) -> None:
    if scan.total is None:
        scan.total = sum(_query(turn, keys.count())[0][0] for keys in index.plan.key_lists)
    keys, finished = next_page(turn, index, scan, size)
    since = scan.since or now_ms()
    if finished:
        pending.add(turn.db, index.id, "bulk", pending.batched(keys, index.plan.slice_size), since)
        scans.finish(turn.db, index.id)
        progress.note_scanned(turn.db, index.id)
        return
    differed = refresh(turn, index, keys, since)
    if scan.cause == SCHEDULE and not backlog.has_more_than_a_scan(turn.db, index.id):
        turn.counters.add("drift", index.name, amount=differed)
    scans.save(turn.db, scan)


def next_page(turn: Turn, index: PlannedIndex, scan: Scan, size: int) -> tuple[list[Key], bool]:
    """Advance the scan, and return the keys to compare and whether they are the last.

    A scan has one phase for each of the plan's key lists. The next phase finds the stored keys that
    the query has lost. The last returns the keys that neither of those can find: NULL keys and the
    keys of failed entities.
    """
    plan, width = index.plan, len(index.plan.key)
    if scan.phase < len(plan.key_lists):
        keys, cursor = _source_keys(turn, plan, scan, size)
        scan.done += len(keys)
    elif scan.phase == len(plan.key_lists):
        size = max(size, EXISTENCE_PAGE // width)
        stored = index.generation.entities.page(scan.cursor, size)
        keys, cursor = _absent(turn, index, stored), stored[-1] if len(stored) == size else None
    else:
        return list({*_null_keys(turn, index), *failures.failed_keys(turn.db, index.id)}), True
    scan.cursor = cursor
    if cursor is None:
        scan.phase += 1
    return keys, False


def _source_keys(turn: Turn, plan: Plan, scan: Scan, size: int) -> tuple[list[Key], Key | None]:
    """Return a page of the source's keys, and the next page's cursor, or None after the last page."""
    sql = plan.key_lists[scan.phase].page(first=scan.cursor is None)
    width, after = len(plan.key), scan.cursor or ()
    try:
        rows = _query(turn, sql, *after, size)
        more, keys = len(rows) == size, [row[-width:] for row in rows]
    except QueryError:
        with plain_text(turn.source):
            rows = _query(turn, sql, *after, size)
        more = len(rows) == size
        while more and any(map(is_garbled, rows[-1])):  # invalid UTF-8 cannot be a cursor
            rows.pop()
            if not rows:
                raise
        keys = [storable_key(plan, row[-width:]) for row in rows]
    return keys, rows[-1][:-width] if more else None


def _absent(turn: Turn, index: PlannedIndex, stored: list[Key]) -> list[Key]:
    """Return the stored keys that the query does not give. If a bad row fails it, return them all."""
    if not stored:
        return []
    sql, values = index.plan.select(stored, fields=False)
    try:
        present = set(_query(turn, sql, *values))
    except QueryError:
        return stored
    return [key for key in stored if key not in present]


def _null_keys(turn: Turn, index: PlannedIndex) -> list[Key]:
    columns = [quote(column.name) for column in index.plan.key]
    test = " OR ".join(f"{column} IS NULL" for column in columns)
    sql = f"SELECT DISTINCT {', '.join(columns)} FROM {index.plan.statement.relation} WHERE {test} LIMIT ?"
    try:
        return _query(turn, sql, MAX_NULL_KEYS)
    except QueryError:
        return []  # a bad row failed the query, and is already recorded under its own key


def _query(turn: Turn, sql: str, *values: object) -> list[tuple[Any, ...]]:
    with source_errors(turn.shard):
        try:
            return turn.source.execute(sql, values).fetchall()
        except sqlite3.Error as error:
            if is_data_error(error):
                raise QueryError(f"its keys cannot be listed: {reason(error)}.") from None
            raise
