"""Waiting for the workers, by reading the state that they commit in each index file."""

import sqlite3
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from typing import Any

from ftsync_producers.shared import broker, outbox
from ftsync_producers.shared.database import (
    has_table,
    open_existing,
    open_index_file,
)
from ftsync_producers.shared.errors import StorageError, WaitTimeoutError
from ftsync_producers.shared.project import Project, Shard
from ftsync_producers.shared.state import SyncState, now_ms, recorded_fault
from ftsync_producers.shared.wal_index import Position, Stamp, WalIndex

FIRST_POLL_SECONDS = 0.001
LAST_POLL_SECONDS = 0.025
HEALING_MS = 3000


class Deadline:
    def __init__(self, seconds: float | None) -> None:
        self.seconds = seconds
        self._began = time.monotonic()

    @property
    def has_passed(self) -> bool:
        return self.seconds is not None and not time.monotonic() - self._began < self.seconds


def wait(
    project: Project,
    shards: Sequence[Shard],
    deadline: Deadline,
    meanwhile: Callable[[], object] = lambda: None,
) -> int:
    """Block until all that is committed or enqueued now is searchable or failed; count the failed.

    `meanwhile` is called between polls.
    """
    started = now_ms()
    direct = _last_direct_events(project, shards)
    waiting = {s.number: _watch(project, s, direct.get(s.number, "0-0"), started) for s in shards}
    return await_all(waiting, deadline, meanwhile)


def await_all(
    waiting: dict[int, Iterator[int | None]], deadline: Deadline, meanwhile: Callable[[], object]
) -> int:
    """Advance each shard's iterator until it ends or gives a count of failures, and add those up."""
    failed, pause = 0, FIRST_POLL_SECONDS
    while True:
        for number, polls in list(waiting.items()):
            if (count := next(polls, 0)) is not None:
                failed += count
                del waiting[number]
        if not waiting:
            return failed
        if deadline.has_passed:
            raise WaitTimeoutError(
                f"Shard {', '.join(map(str, waiting))} did not catch up in {deadline.seconds:g} s. "
                "Is `ftsync run` running? `ftsync status` shows what is behind."
            )
        meanwhile()
        time.sleep(pause)
        pause = min(pause * 1.3, LAST_POLL_SECONDS)


def _last_direct_events(project: Project, shards: Sequence[Shard]) -> dict[int, str]:
    """The newest stream entry of each shard that has no outbox row behind it."""
    from redis import RedisError

    found = {}
    with suppress(RedisError), broker.connect(project) as redis:
        for shard in shards:
            # Relays never fill the stream beyond their limit, so this reaches past all of theirs.
            entries: Any = redis.xrevrange(
                broker.stream_key(project, shard.number), count=broker.MAX_STREAM_ENTRIES + 1
            )
            ids = [
                entry_id.decode()
                for entry_id, fields in entries
                if fields.keys().isdisjoint((b"outbox", b"committed"))
            ]
            if ids:
                found[shard.number] = ids[0]
    return found


def _has_passed(project: Project, shard: Shard, state: SyncState, entry: str) -> bool:
    """Whether the workers have applied a direct event, or found it wiped and reconciled instead."""
    from redis import RedisError

    if broker.stream_order(state.stream_cursor) >= broker.stream_order(entry):
        return True
    if state.direct_events and state.stream_cursor == "0-0":
        with suppress(RedisError), broker.connect(project) as redis:
            return not redis.xrange(broker.stream_key(project, shard.number), entry, entry)
    return False


def _has_seen(position: Position, started: int, source: sqlite3.Connection, shard: Shard) -> bool:
    header = WalIndex(shard.source, source).header()
    return position.seen_at > started or position.is_current(header, Stamp.of(shard.source))


def _watch(project: Project, shard: Shard, direct: str, started: int) -> Iterator[int | None]:
    """Yield None while the shard is behind, then its number of failures."""
    target = horizon = None
    while True:
        failures, shard = None, shard.current()
        try:
            with closing(open_existing(shard.source)) as source:
                has_outbox = has_table(source, outbox.TABLE)
                # With capture from the WAL, only time tells a lost index file from one never built.
                may_return = has_outbox or (
                    project.captures_wal and now_ms() < started + HEALING_MS
                )
                if not (may_return or shard.index_file.exists()):
                    raise StorageError(f"{shard.source}: is not set up. Run `ftsync apply` first.")
                head = outbox.head(source).id if has_outbox else 0
                target = head if target is None else min(target, head)
                # The index file may be missing or half made while a worker replaces it.
                with (
                    suppress(sqlite3.DatabaseError, StorageError),
                    closing(open_index_file(shard.index_file)) as index,
                ):
                    index.execute("BEGIN")
                    state = SyncState.read(index)
                    if (
                        state.watermark >= target
                        and _has_passed(project, shard, state, direct)
                        and (state.polled_at is None or state.polled_at > started)
                        and state.matches(source, shard)
                        and (state.wal is None or _has_seen(state.wal, started, source, shard))
                        and recorded_fault(shard, "damaged") is None
                    ):
                        # Work queued from here on is not ours, or steady writing would never end it.
                        oldest, newest = index.execute("SELECT * FROM backlog_span").fetchone()
                        horizon = newest if horizon is None else horizon
                        if oldest is None or oldest > horizon:
                            failures = index.execute("SELECT * FROM failure_count").fetchone()[0]
        except (sqlite3.DatabaseError, OSError) as error:
            raise StorageError(f"{shard.source}: {error}.") from error
        yield failures
