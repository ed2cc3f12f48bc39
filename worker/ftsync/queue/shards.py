"""The shards that one worker indexes: their connections, their faults, and waiting for their news."""

import logging
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Protocol

from ftsync import health
from ftsync.admin import apply
from ftsync.config import Config
from ftsync.indexfile import faults
from ftsync.problems import Problem
from ftsync.queue.streams import StreamReader
from ftsync.storage.damage import MissingIndexError, is_lost
from ftsync.sync.shard import Due, ShardSync
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.errors import FtsyncError
from ftsync_producers.shared.sqlite.database import inode

log = logging.getLogger("ftsync.worker")

# A bulk transaction lasts this long while no edits arrive. With edits, it is one small batch.
QUIET_BULK_SECONDS = 0.04
QUIET_AFTER_SECONDS = 1.0
# A shard whose job has failed is left alone for this long.
RETRY_SECONDS = 0.5
# How often a watchable source is checked, which is how soon a plain writer's commit is noticed.
BUSY_CHECK_SECONDS = 0.002
QUIET_CHECK_SECONDS = 0.04


class Clock(Protocol):
    """The `time` module, or a test's stand-in for it."""

    def monotonic(self) -> float: ...

    def sleep(self, seconds: float, /) -> None: ...


class ServedShards:
    def __init__(
        self, config: Config, shards: Sequence[Shard], streams: StreamReader, clock: Clock
    ) -> None:
        self.syncs = {shard.number: ShardSync(config, shard) for shard in shards}
        self.stalls: dict[int, tuple[int, float]] = {}
        """For each shard that is failing: how many times in a row, and when to try again."""
        self._config = config
        self._streams = streams
        self._clock = clock
        self._followed: set[Shard] = set()
        self._reported: dict[int, set[tuple[str | None, str]]] = {}

    def available(self) -> dict[int, ShardSync]:
        """Return the shards that are not resting after a fault."""
        now = self._clock.monotonic()
        return {n: sync for n, sync in self.syncs.items() if self.stalls.get(n, (0, now))[1] <= now}

    def step(self, shard: int, due: Due, bulk: bool) -> Due:
        """Apply the shard's next changes and then, if asked, a slice of its bulk work."""
        sync, delivery = self.syncs[shard], self._streams.read(shard, due.stream_cursor)
        entries = delivery.entries if delivery else ()
        is_quiet = not entries and sync.seconds_since_edit > QUIET_AFTER_SECONDS
        is_relayed = any(entry.outbox for entry in entries)
        left = sync.step(
            delivery,
            (QUIET_BULK_SECONDS if is_quiet else 0) if bulk else None,
            poll=self._config.project.relay.worker and (bulk or due.live or not is_relayed),
        )
        self.stalls.pop(shard, None)
        if sync.shard not in self._followed:
            self._followed.add(sync.shard)
            log.info("Following shard %d, %s.", shard, sync.shard.name)
        return left

    def await_news(self, cursors: dict[int, str], seconds: float) -> set[int]:
        """Return the shards whose stream or source has something new, or none after `seconds`."""
        watched = {n: self.syncs[n] for n in cursors if self.syncs[n].is_watchable}
        deadline = self._clock.monotonic() + seconds
        while True:
            self.release_idle_sources()
            written = {number for number, sync in watched.items() if sync.has_new_commits()}
            is_open = any(sync.source.is_held for sync in self.syncs.values())
            if not (seconds and (watched or is_open)):
                return written | self._await_entries(cursors, deadline, None)
            if written or self._clock.monotonic() >= deadline:
                return written
            is_busy = any(
                s.source.timer.quiet_seconds < QUIET_AFTER_SECONDS for s in watched.values()
            )
            pause = BUSY_CHECK_SECONDS if is_busy or is_open else QUIET_CHECK_SECONDS
            if with_entries := self._await_entries(cursors, deadline, pause):
                return with_entries

    def _await_entries(
        self, cursors: dict[int, str], deadline: float, pause: float | None
    ) -> set[int]:
        """Wait on the streams until the deadline, or only for `pause` if the sources need checking."""
        seconds = max(deadline - self._clock.monotonic(), pause or 0)
        if self._streams.state == "down" or not cursors:
            self._clock.sleep(pause or seconds)
            return set()
        if pause:
            return self._streams.wait_briefly(cursors, seconds, pause)
        return self._streams.wait(cursors, seconds)

    def release_idle_sources(self) -> None:
        for sync in self.syncs.values():
            sync.source.release_if_idle()

    @contextmanager
    def guard(self, shard: int) -> Iterator[None]:
        """Rebuild a lost index file. After any other fault, leave the shard alone for a moment."""
        sync = self.syncs[shard]
        try:
            try:
                yield
            except (MissingIndexError, sqlite3.DatabaseError) as error:
                if not is_lost(error):
                    raise
                log.error("%s is missing or corrupt. Building it again.", sync.shard.index_file)
                apply.recreate(sync)
                self._count_stall(shard, rest=0)  # the shard counts as stalled until its next step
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

    def _count_stall(self, shard: int, rest: float) -> None:
        count, _ = self.stalls.get(shard, (0, 0))
        self.stalls[shard] = count + 1, self._clock.monotonic() + rest

    def report(self, shard: int) -> list[Problem]:
        """Log the shard's problems that are new since the last call, and return them all."""
        problems = health.check(self._config, self.syncs[shard].shard).problems
        before = self._reported.get(shard, set())
        self._reported[shard] = {(problem.index, problem.cause) for problem in problems}
        for problem in problems:
            if (problem.index, problem.cause) not in before:
                log.log(logging.ERROR if problem.is_lasting else logging.WARNING, "%s", problem)
        if before and not problems:
            log.info("Shard %d is healthy again.", shard)
        return problems
