"""The jobs of the live, bulk and embed queues. Each can be killed at any instant."""

import logging
import math
import sqlite3
from collections.abc import Callable
from contextlib import suppress

from ftsync.admin import maintain
from ftsync.indexfile import meta
from ftsync.queue.shards import Clock, ServedShards
from ftsync.storage.locks import locked
from ftsync.sync.catch_up import BETWEEN_SLICES_SECONDS
from ftsync.sync.embedding import embed_next
from ftsync.sync.shard import Due
from ftsync_producers.shared.errors import FtsyncError

log = logging.getLogger("ftsync.worker")

# RQ spends milliseconds on each job, so a job goes on for as long as events keep coming, up to this.
JOB_SECONDS = 2.0
# A job gives way after this long if another of the worker's shards is waiting for a bulk job.
SHARED_JOB_SECONDS = 0.03
# A job that has applied everything waits this long for more before it ends.
LINGER_SECONDS = 0.1
# A stream or a WAL signals new changes at once. Any other work is found only by reading a shard's
# files, which takes half a millisecond, so the time between such reads grows with the number of shards.
CHECK_SECONDS_PER_SHARD = 0.02


class Jobs:
    def __init__(self, shards: ServedShards, stopping: Callable[[], bool], clock: Clock) -> None:
        self.check_seconds = CHECK_SECONDS_PER_SHARD * len(shards.syncs)
        self._shards = shards
        self._stopping = stopping
        self._clock = clock

    def drain(self, shard: int) -> None:
        """Apply changes as they come, to this shard and to the worker's others."""
        self._serve(shard, bulk=False)

    def bulk(self, shard: int) -> None:
        """Do fan-outs, backfills and reconciles, and apply new changes before each slice."""
        self._serve(shard, bulk=True)

    def embed(self, shard: int) -> None:
        sync, deadline = self._shards.syncs[shard], self._clock.monotonic() + JOB_SECONDS
        with self._shards.guard(shard):
            while self._clock.monotonic() < deadline and not self._stopping() and embed_next(sync):
                pass

    def maintain(self, shard: int) -> None:
        sync = self._shards.syncs[shard]
        with self._shards.guard(shard):
            with sync.turn() as turn:
                every = sync.config.settings.schedule.maintain_seconds
                is_mine = meta.claim(turn.db, "maintain", every)
            if is_mine:
                log.info("Maintained shard %d: %s", shard, maintain.maintain(sync, self._keep_up))

    def _serve(self, shard: int, bulk: bool) -> None:
        shards, sync = self._shards, self._shards.syncs[shard]
        # SQLite's lock is what keeps two workers correct. This lock only keeps them from queuing.
        with shards.guard(shard), locked(sync.shard, "sync") as is_mine:
            started, due, has_work = self._clock.monotonic(), sync.due(), True
            others, checked_at = dict[int, Due](), -math.inf
            while is_mine and not self._stopping():
                if has_work:
                    due = shards.step(shard, due, bulk)
                now = self._clock.monotonic()
                if len(shards.syncs) > 1 and now - checked_at > self.check_seconds:
                    others, checked_at = self._unserved_shards(shard), now
                    due = due if has_work else sync.due()
                is_over = due.bulk != bulk or now - started > JOB_SECONDS
                is_busy = due.live or bulk
                waiting = {number for number, other in others.items() if other.live}
                if others or not (is_busy or is_over):
                    cursors = {n: each.stream_cursor for n, each in (others | {shard: due}).items()}
                    pause = 0 if is_busy or waiting or is_over else LINGER_SECONDS
                    waiting |= shards.await_news(cursors, pause)
                self._step_others(waiting, others)
                has_work = is_busy or shard in waiting
                if now - started > SHARED_JOB_SECONDS and any(o.bulk for o in others.values()):
                    break
                if is_over or not (has_work or waiting):
                    break
                if bulk:
                    self._clock.sleep(BETWEEN_SLICES_SECONDS)

    def _step_others(self, waiting: set[int], others: dict[int, Due]) -> None:
        """Apply the next changes of each of `others` that is `waiting`, and record what is left.

        A shard that another worker has locked is dropped, so that workers come to share the shards.
        """
        for number in waiting & others.keys():
            sync = self._shards.syncs[number]
            del others[number]
            with self._shards.guard(number), locked(sync.shard, "sync") as is_mine:
                if is_mine and not self._stopping():
                    others[number] = self._shards.step(number, sync.due(), bulk=False)

    def _keep_up(self) -> None:
        """Apply every shard's waiting changes, from inside a job that is too long to wait for."""
        for number, sync in self._shards.available().items():
            with self._shards.guard(number):
                due = sync.due()
                if due.live or self._shards.await_news({number: due.stream_cursor}, 0):
                    self._shards.step(number, due, bulk=False)

    def _unserved_shards(self, current: int) -> dict[int, Due]:
        """Return what is due on each other shard that no other worker has locked."""
        unserved: dict[int, Due] = {}
        for number, sync in self._shards.available().items():
            if number != current:
                with suppress(FtsyncError, sqlite3.Error), locked(sync.shard, "sync") as is_free:
                    if is_free:
                        unserved[number] = sync.due()
                    else:
                        sync.source.leave_to_other_worker()
        return unserved
