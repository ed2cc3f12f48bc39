"""The jobs. Each serves a shard for a slice of time, and can be killed at any instant."""

import logging
import math
import sqlite3
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from typing import Literal

from redis import Redis, RedisError

from ftsync import health
from ftsync.admin import apply, maintain
from ftsync.config import Config
from ftsync.indexfile import (
    faults,
    meta,
)
from ftsync.problems import Problem
from ftsync.queue import streams
from ftsync.storage.damage import MissingIndexError, is_lost
from ftsync.storage.locks import locked
from ftsync.sync.catch_up import BETWEEN_SLICES_SECONDS
from ftsync.sync.embedding import embed_next
from ftsync.sync.intake import Delivery
from ftsync.sync.shard import Due, ShardSync
from ftsync_producers.shared.changes import broker
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.errors import FtsyncError
from ftsync_producers.shared.sqlite.database import inode

log = logging.getLogger("ftsync.worker")

# RQ spends milliseconds on each job, so a job stays for as long as events keep coming, up to this.
JOB_SECONDS = 2.0
# It stays this long even while another of the worker's shards waits for a bulk job.
SHARED_JOB_SECONDS = 0.03
LINGER_SECONDS = 0.1
# Streams and WALs say at once when a shard has news. For all else its files must be read, which takes
# half a millisecond, so the time between two looks at them all grows with their number.
LOOK_SECONDS_PER_SHARD = 0.02
# Between bulk transactions while no edits arrive. With edits, each transaction is one small batch.
QUIET_BULK_SECONDS = 0.04
QUIET_AFTER_SECONDS = 1.0
RETRY_SECONDS = 0.5
# How often the WAL's header is looked at, which is how soon a plain writer's commit is noticed.
BUSY_LOOK_SECONDS = 0.002
QUIET_LOOK_SECONDS = 0.04


class Jobs:
    """The job functions, and what they keep from one job to the next: connections and plans."""

    def __init__(
        self, config: Config, shards: Sequence[Shard], redis: Redis, stopping: Callable[[], bool]
    ) -> None:
        self.config = config
        self.redis = redis
        self.redis_state: Literal["up", "full", "down"] = "up"
        """A full Redis takes no jobs, but its streams are read and trimmed, which makes room."""
        self.syncs = {shard.number: ShardSync(config, shard) for shard in shards}
        self.stalls: dict[int, tuple[int, float]] = {}
        """For each shard that is failing: how many times in a row, and when to try again."""
        self._stopping = stopping
        self._listener = ThreadPoolExecutor(1, "ftsync-stream")
        self._listening: Future[set[int]] | None = None
        self._followed: set[Shard] = set()
        self._reported: dict[int, set[tuple[str | None, str]]] = {}

    @property
    def redis_works(self) -> bool:
        return self.redis_state == "up"

    @property
    def look_seconds(self) -> float:
        return LOOK_SECONDS_PER_SHARD * len(self.syncs)

    def drain(self, shard: int) -> None:
        """Apply events as they come, those of the worker's other shards too."""
        self._serve(shard, bulk=False)

    def bulk(self, shard: int) -> None:
        """Do fan-outs, backfills and reconciles, applying new events before each slice."""
        self._serve(shard, bulk=True)

    def embed(self, shard: int) -> None:
        sync, deadline = self.syncs[shard], time.monotonic() + JOB_SECONDS
        with self.guard(shard):
            while time.monotonic() < deadline and not self._stopping() and embed_next(sync):
                pass

    def maintain(self, shard: int) -> None:
        sync = self.syncs[shard]
        with self.guard(shard):
            with sync.turn() as turn:
                mine = meta.claim(
                    turn.db, "maintain", self.config.settings.schedule.maintain_seconds
                )
            if mine:
                log.info("Maintained shard %d: %s", shard, maintain.maintain(sync, self._keep_up))

    def delivery(
        self, shard: int, cursor: str, count: int = streams.ENTRIES_AT_ONCE
    ) -> Delivery | None:
        if self.redis_state != "down":
            with self.using_redis():
                return streams.read(self.redis, self.config.project, shard, cursor, count)
        return None

    def await_news(self, cursors: dict[int, str], seconds: float) -> set[int]:
        """Return the shards whose stream or WAL has something new, as soon as there are any."""
        followed = {n: self.syncs[n] for n in cursors if self.syncs[n].is_watchable}

        def look() -> set[int]:
            self.release_idle_sources()
            return {number for number, sync in followed.items() if sync.has_new_commits()}

        if not (seconds and (followed or self._holds_a_source())):
            return look() | self._await_entries(cursors, seconds)
        # The stream is awaited on a thread, while this one looks at the WAL. If the WAL stirs first,
        # the thread is left to it, and at worst reports entries that have been applied since.
        deadline = time.monotonic() + seconds
        self._listening = self._listening or self._listener.submit(
            self._await_entries, cursors, seconds
        )
        while not (stirred := look()):
            is_busy = any(
                s.source.hold.quiet_seconds < QUIET_AFTER_SECONDS for s in followed.values()
            )
            pause = BUSY_LOOK_SECONDS if is_busy or self._holds_a_source() else QUIET_LOOK_SECONDS
            if wait([self._listening], pause).done:
                found, self._listening = self._listening.result(), None
                if found or (left := deadline - time.monotonic()) < pause:
                    return found
                self._listening = self._listener.submit(self._await_entries, cursors, left)
            elif time.monotonic() > deadline:
                break
        return stirred

    def release_idle_sources(self) -> None:
        for sync in self.syncs.values():
            sync.source.release_if_idle()

    def release_sources(self) -> None:
        """Before a wait during which `await_news` is not called."""
        for sync in self.syncs.values():
            sync.source.release()

    def _holds_a_source(self) -> bool:
        return any(sync.source.is_held for sync in self.syncs.values())

    def _await_entries(self, cursors: dict[int, str], seconds: float) -> set[int]:
        if self.redis_state != "down" and cursors:
            with self.using_redis():
                return streams.await_entries(self.redis, self.config.project, cursors, seconds)
        time.sleep(seconds)
        return set()

    @staticmethod
    def _is_quiet(sync: ShardSync) -> bool:
        return sync.seconds_since_edit > QUIET_AFTER_SECONDS

    @contextmanager
    def using_redis(self) -> Iterator[None]:
        try:
            yield
        except RedisError as error:
            self.redis_failed(error)

    def redis_failed(self, error: RedisError) -> None:
        """The worker's next heartbeat that gets through puts Redis back in use."""
        if self.redis_works:
            why = broker.explain(error)
            log.error("Redis cannot be used: %s. Syncing from the outbox meanwhile.", why)
        broker.reconnect(self.redis)
        self.redis_state = "full" if "maxmemory" in str(error) else "down"

    @contextmanager
    def guard(self, shard: int) -> Iterator[None]:
        """Heal a lost index file. For any other fault, leave the shard alone for a moment."""
        sync = self.syncs[shard]
        try:
            try:
                yield
            except (MissingIndexError, sqlite3.DatabaseError) as error:
                if not is_lost(error):
                    raise
                log.error("%s is missing or corrupt. Building it again.", sync.shard.index_file)
                apply.recreate(sync)
                self._count_stall(shard, rest=0)  # it stands until the backfill has begun
        except Exception as error:
            where = f"{sync.shard.index_file}: " if isinstance(error, sqlite3.Error) else ""
            expected = isinstance(error, FtsyncError | sqlite3.Error | OSError)
            why = f"{where}{error}" if expected else repr(error)
            log.error(
                "Shard %d is stalled, and will be retried: %s", shard, why, exc_info=not expected
            )
            faults.record(sync.shard, "stalled", why, inode(sync.shard.index_file))
            sync.close()
            self._count_stall(shard, RETRY_SECONDS)

    def report(self, shard: int) -> list[Problem]:
        """Log the shard's problems that are new since the last call, and return them all."""
        problems = health.check(self.config, self.syncs[shard].shard).problems
        before, self._reported[shard] = self._reported.get(shard, set()), set()
        for problem in problems:
            self._reported[shard].add(subject := (problem.index, problem.cause))
            if subject not in before:
                log.log(logging.ERROR if problem.is_lasting else logging.WARNING, "%s", problem)
        if before and not problems:
            log.info("Shard %d is healthy again.", shard)
        return problems

    def is_resting(self, shard: int) -> bool:
        return shard in self.stalls and self.stalls[shard][1] > time.monotonic()

    def _count_stall(self, shard: int, rest: float) -> None:
        count, _ = self.stalls.get(shard, (0, 0))
        self.stalls[shard] = count + 1, time.monotonic() + rest

    def _serve(self, shard: int, bulk: bool) -> None:
        sync = self.syncs[shard]
        # SQLite's lock is what keeps two workers correct. This one only keeps them from queuing.
        with self.guard(shard), locked(sync.shard, "sync") as mine:
            started, due, has_work = time.monotonic(), sync.due(), True
            others, looked_at = dict[int, Due](), -math.inf
            while mine and not self._stopping():
                if has_work:
                    due = self._step(sync, due, bulk)
                    self.stalls.pop(shard, None)
                now = time.monotonic()
                if len(self.syncs) > 1 and now - looked_at > self.look_seconds:
                    others, looked_at = self._unserved_shards(shard), now
                    due = due if has_work else sync.due()
                is_over = due.bulk != bulk or now - started > JOB_SECONDS
                busy = due.live or bulk
                waiting = {number for number, other in others.items() if other.live}
                if others or not (busy or is_over):
                    cursors = {n: each.stream_cursor for n, each in (others | {shard: due}).items()}
                    pause = 0 if busy or waiting or is_over else LINGER_SECONDS
                    waiting |= self.await_news(cursors, pause)
                self._visit_all(waiting, others)
                has_work = busy or shard in waiting
                if now - started > SHARED_JOB_SECONDS and any(o.bulk for o in others.values()):
                    break
                if is_over or not (has_work or waiting):
                    break
                if bulk:
                    time.sleep(BETWEEN_SLICES_SECONDS)

    def _visit_all(self, waiting: set[int], others: dict[int, Due]) -> None:
        """Apply the next events of those `others` that are `waiting`, and note what is left.

        One that another worker has is dropped, so that workers come to share them out.
        """
        for number in waiting & others.keys():
            sync = self.syncs[number]
            del others[number]
            with self.guard(number), locked(sync.shard, "sync") as mine:
                if mine and not self._stopping():
                    others[number] = self._step(sync, sync.due(), bulk=False)
                    self.stalls.pop(number, None)

    def _step(self, sync: ShardSync, due: Due, bulk: bool) -> Due:
        delivery = self.delivery(sync.shard.number, due.stream_cursor)
        relayed = delivery and any(entry.outbox for entry in delivery.entries)
        quiet = self._is_quiet(sync) and not (delivery and delivery.entries)
        left = sync.step(
            delivery,
            (QUIET_BULK_SECONDS if quiet else 0) if bulk else None,
            relay=self.config.project.relay.worker and (bulk or due.live or not relayed),
        )
        if sync.shard not in self._followed:
            self._followed.add(sync.shard)
            log.info("Following shard %d, %s.", sync.shard.number, sync.shard.name)
        return left

    def _keep_up(self) -> None:
        """Apply every shard's waiting events, from inside a job that is too long to wait for."""
        for number, sync in self.syncs.items():
            if not self.is_resting(number):
                with self.guard(number):
                    due = sync.due()
                    if due.live or self.await_news({number: due.stream_cursor}, 0):
                        self._step(sync, due, bulk=False)

    def _unserved_shards(self, current: int) -> dict[int, Due]:
        found: dict[int, Due] = {}
        for number, sync in self.syncs.items():
            if number != current and not self.is_resting(number):
                with suppress(FtsyncError, sqlite3.Error), locked(sync.shard, "sync") as free:
                    if free:
                        found[number] = sync.due()
                    else:
                        sync.source.leave_to_other_worker()
        return found
