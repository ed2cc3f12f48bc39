"""Waiting for the workers, by reading the state that they commit in each index file."""

import sqlite3
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from functools import partial
from typing import Any

from ftsync_producers.shared.changes import broker, outbox
from ftsync_producers.shared.config.project import Project, Shard
from ftsync_producers.shared.errors import StorageError, WaitTimeoutError
from ftsync_producers.shared.sources import registry
from ftsync_producers.shared.sqlite.database import has_table, open_index_file
from ftsync_producers.shared.sqlite.file_stats import FileStats
from ftsync_producers.shared.sqlite.source import connect_source
from ftsync_producers.shared.state import (
    Backlog,
    Horizon,
    SyncState,
    failure_count,
    now_ms,
    recorded_fault,
    unsent,
)

FIRST_POLL_SECONDS = 0.001
LAST_POLL_SECONDS = 0.025
# How long workers get to recreate a missing index file, before the shard counts as never set up.
RECREATE_SECONDS = 3.0
# The source is opened again only when its files or the workers' state change, or after this long.
REOPEN_SECONDS = 1.0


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
    timeout: float | None,
    meanwhile: Callable[[], object] = lambda: None,
) -> int:
    """Block until every change committed or enqueued so far is searchable or recorded as failed.

    Returns the number of failures. `meanwhile` is called between polls.
    """
    await_all = partial(_await_all, Deadline(timeout), meanwhile)
    await_all({s.number: registry.until_pulled(s) for s in shards})
    direct = _last_direct_events(project, shards)
    await_all({s.number: _until_indexed(project, s, direct.get(s.number, "0-0")) for s in shards})
    await_all({s.number: registry.until_sent(s) for s in shards})
    # Count last, since a destination may refuse an entity as it is sent.
    return await_all({s.number: _until_sent_and_counted(s) for s in shards})


def _await_all(
    deadline: Deadline, meanwhile: Callable[[], object], waiting: dict[int, Iterator[int | None]]
) -> int:
    """Poll each shard's iterator until it ends or yields a number, and return the sum of the numbers."""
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
    """Return the stream id of each shard's newest direct event, which is an event with no outbox row."""
    from redis import RedisError

    newest = {}
    with suppress(RedisError), broker.connect(project) as redis:
        for shard in shards:
            # Relays add at most MAX_STREAM_ENTRIES entries, so one more reaches past all of theirs.
            entries: Any = redis.xrevrange(
                broker.stream_key(project, shard.number), count=broker.MAX_STREAM_ENTRIES + 1
            )
            for entry_id, fields in entries:
                if fields.keys().isdisjoint((b"outbox", b"committed")):
                    newest[shard.number] = entry_id.decode()
                    break
    return newest


def _has_passed(project: Project, shard: Shard, state: SyncState, entry: str) -> bool:
    """Whether the workers have applied this direct event, or reconciled because Redis lost it."""
    from redis import RedisError

    if broker.stream_order(state.stream_cursor) >= broker.stream_order(entry):
        return True
    if state.direct_events and state.stream_cursor == "0-0":
        with suppress(RedisError), broker.connect(project) as redis:
            return not redis.xrange(broker.stream_key(project, shard.number), entry, entry)
    return False


class _Target:
    """Decides whether the workers have seen the commits that `wait` must cover.

    Progress is counted in turns and not by the clock, since a clock can be set back.
    """

    def __init__(self, project: Project) -> None:
        self._project = project
        self._recreation = Deadline(RECREATE_SECONDS)
        self._outbox_head: int | None = None
        self._has_seen = registry.progress_check()
        self._polls: set[int] = set()
        self._looked_at: tuple[SyncState | None, FileStats] | None = None
        self._next_look = Deadline(0)
        self._was_reached = False

    def is_reached(self, shard: Shard, state: SyncState | None) -> bool:
        stats = FileStats.of(shard.source)
        if state and state.is_caught_up(stats):
            return True
        if self._looked_at != (state, stats) or self._next_look.has_passed:
            self._looked_at, self._next_look = (state, stats), Deadline(REOPEN_SECONDS)
            self._was_reached = self._look(shard, state)
        return self._was_reached

    def _look(self, shard: Shard, state: SyncState | None) -> bool:
        with closing(connect_source(shard.source)) as source:
            has_outbox = has_table(source, outbox.TABLE)
            # Without an outbox, a lost index file looks like one that was never built. Only waiting
            # for the workers to recreate it tells the two apart.
            is_waiting = not (self._project.writers_report or self._recreation.has_passed)
            if not (has_outbox or is_waiting or shard.index_file.exists()):
                raise StorageError(f"{shard.source}: is not set up. Run `ftsync apply` first.")
            head = outbox.head(source).id if has_outbox else 0
            self._outbox_head = head if self._outbox_head is None else min(self._outbox_head, head)
            if state is None:
                return False
            has_seen_pages = self._has_seen(state, source)
            return (
                self._has_polled(state)
                and has_seen_pages
                and state.watermark >= self._outbox_head
                and state.matches(source, shard)
            )

    def _has_polled(self, state: SyncState) -> bool:
        """Require two new polls, since the first may have begun before `wait` was called."""
        if state.polled_at is None:
            return True
        self._polls.add(state.polled_at)
        return len(self._polls) > 2


def _until_indexed(project: Project, shard: Shard, direct: str) -> Iterator[None]:
    """Yield while the shard's indexes are behind. `direct` is the last direct event to wait for."""
    target, horizon = _Target(project), Horizon()
    while True:
        shard, state, backlog = shard.current(), None, Backlog(None, None)
        # The index file may be missing or half made while a worker replaces it.
        with (
            suppress(sqlite3.DatabaseError, StorageError),
            closing(open_index_file(shard.index_file)) as index,
        ):
            index.execute("BEGIN")
            backlog, state = Backlog.read(index), SyncState.read(index)
        try:
            is_reached = target.is_reached(shard, state)
        except (sqlite3.DatabaseError, OSError) as error:
            raise StorageError(f"{shard.source}: {error}.") from error
        is_usable = is_reached and recorded_fault(shard, "damaged") is None
        has_events = state and is_usable and _has_passed(project, shard, state, direct)
        if has_events and horizon.is_passed(backlog):
            return
        yield


def _until_sent_and_counted(shard: Shard) -> Iterator[int | None]:
    """Yield None until the destinations have what is indexed now, and then the number of failures."""
    started_at = now_ms()
    while True:
        count = None
        with (
            suppress(sqlite3.DatabaseError, StorageError),
            closing(open_index_file(shard.current().index_file)) as index,
        ):
            _, oldest = unsent(index)
            count = failure_count(index) if oldest is None or oldest > started_at else None
        yield count
