"""Deciding which jobs a worker's shards need, and waiting until they need one.

The needs are worked out afresh from the files and the streams. So a job that Redis loses, or that dies
with its worker, is simply enqueued again. The scheduler knows nothing of RQ, and works without Redis.
"""

import logging
import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import cycle, islice
from typing import NamedTuple, TypeVar

from ftsync.config import Config
from ftsync.connector import Connector, QueueState
from ftsync.indexfile import meta
from ftsync.problems import Problem
from ftsync.queue.jobs import Jobs
from ftsync.queue.queues import INDEX_QUEUES, ShardQueue, connectors_of, priority
from ftsync.queue.shards import RETRY_SECONDS, Clock, ServedShards
from ftsync.queue.streams import StreamReader
from ftsync.storage.locks import is_free

log = logging.getLogger("ftsync.worker")

T = TypeVar("T")

# How soon a worker finds an outbox row that no producer has relayed.
POLL_SECONDS = 0.2
# The poll can be rarer if every feed detects commits by itself, since a commit then ends the wait.
WATCHING_POLL_SECONDS = 0.5
# Poll more often while another worker has locked one of our shards, since that lock may end soon.
SHARED_POLL_SECONDS = 0.05
# The longest poll interval, since a wait on Redis must end before the socket times out.
MAX_POLL_SECONDS = 1.0
# A health check opens the shard's files afresh, which costs milliseconds, so checks are spaced out.
REPORT_SECONDS = 2.0
IDLE_REPORT_SECONDS = 30.0
REPORTS_AT_ONCE = 5
# The longest pause of a connector's queue that keeps failing.
MAX_RETRY_SECONDS = 30.0
# `run --burst` gives up on a shard that fails this many times in a row.
BURST_ATTEMPTS = 4


class Need(NamedTuple):
    """A job to enqueue."""

    shard: int
    queue: str
    job: str


@dataclass
class Survey:
    needs: list[Need] = field(default_factory=list)
    cursors: dict[int, str] = field(default_factory=dict)
    """The cursor of each stream that no other worker is following."""
    unfinished: bool = False
    """Some work is due, but another worker has it or it is waiting for a retry."""
    failing: bool = False
    pause: float = math.inf
    """The next survey must come within this many seconds."""


class Scheduler:
    def __init__(
        self,
        config: Config,
        served: Sequence[ShardQueue],
        streams: StreamReader,
        stopping: Callable[[], bool],
        clock: Clock = time,
    ) -> None:
        indexed, connectors = {}, defaultdict[str, list[Connector]](list)
        for number, queue in served:
            shard = config.project.shard(number)
            if queue in INDEX_QUEUES:
                indexed[number] = shard
            else:
                connectors[queue] += [c for c in connectors_of(config, shard) if c.queue == queue]
        self.shards = ServedShards(config, list(indexed.values()), streams, clock)
        self.left_behind = False
        """The last burst ended with an index behind its source."""
        self._jobs = Jobs(self.shards, stopping, clock)
        self._connector_jobs = {
            queue: first.jobs(config, [each.shard for each in (first, *others)])
            for queue, (first, *others) in connectors.items()
        }
        self.functions: dict[str, Callable[[int], object]] = {
            name: getattr(self._jobs, name) for name in ("drain", "bulk", "embed", "maintain")
        }
        """Each job by name. Its argument is the shard's number."""
        for queue, jobs in self._connector_jobs.items():
            self.functions |= {name: partial(self._run, queue, name) for name in jobs.names}
        self._queue_faults: dict[str, tuple[int, float]] = {}
        """For each connector's queue that is failing: how many times in a row, and when to retry."""
        self._served = set(served)
        self._streams = streams
        self._stopping = stopping
        self._clock = clock
        self._has_worked = False
        self._reported_at = clock.monotonic()
        self._to_report = cycle(indexed)

    def start(self) -> None:
        for jobs in self._connector_jobs.values():
            jobs.start()

    def close(self) -> None:
        for sync in self.shards.syncs.values():
            sync.finish()
        for jobs in self._connector_jobs.values():
            jobs.close()

    def next_job(
        self,
        dequeue: Callable[[], T | None],
        enqueue: Callable[[Need], bool],
        burst: bool,
        max_idle_seconds: float | None = None,
    ) -> T | None:
        """Enqueue what is needed, and wait, until `dequeue` gives a job.

        Jobs are enqueued in rounds, one for each shard in need, so that no shard starves. A job that
        `enqueue` refuses is run at once. Returns None when the worker is stopping, has been idle
        for too long, or has finished its burst.
        """
        idle_since, was_idle = self._clock.monotonic(), False
        while not self._stopping():
            self._report_if_due()
            self.shards.release_idle_sources()
            if job := dequeue():
                return job
            survey = self.survey(burst)
            for need in survey.needs:
                self._has_worked = True
                if not enqueue(need):
                    self.functions[need.job](need.shard)
            retrying = any(count < BURST_ATTEMPTS for count, _ in self.shards.stalls.values())
            is_idle = not (survey.needs or survey.unfinished or retrying)
            # A pull may have ended just after its shard was surveyed, so a burst surveys twice.
            if burst and is_idle and was_idle:
                lasting = any(problem.is_lasting for problem in self._report(self.shards.syncs))
                self.left_behind = lasting or survey.failing or bool(self.shards.stalls)
                break
            was_idle = is_idle
            if survey.needs or (burst and is_idle):
                continue
            idle_seconds = self._clock.monotonic() - idle_since
            if max_idle_seconds is not None and idle_seconds > max_idle_seconds:
                break
            self.shards.await_news(survey.cursors, self._pause(survey))
        return None

    def survey(self, burst: bool = False) -> Survey:
        survey = Survey()
        for shard in self.shards.available():
            with self.shards.guard(shard):
                self._survey_shard(shard, survey)
        for queue in self._connector_jobs:
            needs = self._needs_of(queue, burst)
            survey.needs += [Need(shard, queue, job) for shard, job in needs.jobs]
            survey.unfinished |= needs.unfinished
            survey.failing |= needs.failing
            survey.pause = min(survey.pause, needs.pause)
        survey.needs.sort(key=lambda need: priority(need.queue))
        return survey

    def _needs_of(self, queue: str, burst: bool) -> QueueState:
        if self._queue_faults.get(queue, (0, -math.inf))[1] <= self._clock.monotonic():
            with self._guard(queue):
                needs = self._connector_jobs[queue].needs(BURST_ATTEMPTS, polling=not burst)
                if not needs.jobs:
                    self._queue_faults.pop(queue, None)
                return needs
        return QueueState(
            (), unfinished=self._queue_faults[queue][0] < BURST_ATTEMPTS, failing=True
        )

    def _run(self, queue: str, job: str, shard: int) -> None:
        with self._guard(queue):
            self._connector_jobs[queue].run(job, shard)
            self._queue_faults.pop(queue, None)

    @contextmanager
    def _guard(self, queue: str) -> Iterator[None]:
        """After a fault, pause a connector's queue, for twice as long each time."""
        try:
            yield
        except Exception as error:
            log.error("The %s queue has failed, and will be retried: %r", queue, error)
            count, _ = self._queue_faults.get(queue, (0, 0))
            pause = min(RETRY_SECONDS * 2 ** min(count, 16), MAX_RETRY_SECONDS)
            self._queue_faults[queue] = count + 1, self._clock.monotonic() + pause

    def _survey_shard(self, shard: int, survey: Survey) -> None:
        sync = self.shards.syncs[shard]
        due = sync.due()
        if (shard, "live") in self._served:
            delivery = self._streams.read(shard, due.stream_cursor, count=1)
            has_news = due.live or bool(delivery and (delivery.entries or delivery.reset))
            if not is_free(sync.shard, "sync"):
                survey.unfinished |= has_news or due.bulk
                sync.source.leave_to_other_worker()
            else:
                survey.cursors[shard] = due.stream_cursor
                if due.bulk:  # a bulk job applies new changes too, and before anything else
                    survey.needs.append(Need(shard, "bulk", "bulk"))
                elif not has_news:
                    self.shards.stalls.pop(shard, None)
                elif not any(
                    need.job == "drain" for need in survey.needs
                ):  # one job serves all shards
                    survey.needs.append(Need(shard, "live", "drain"))
            every = sync.config.settings.schedule.maintain_seconds
            if meta.is_due(sync.index_file.connection(), "maintain", every):
                survey.needs.append(Need(shard, "bulk", "maintain"))
        if (shard, "embed") in self._served and due.embed:
            if is_free(sync.shard, "embed"):
                survey.needs.append(Need(shard, "embed", "embed"))
            else:
                survey.unfinished = True

    def _pause(self, survey: Survey) -> float:
        syncs = self.shards.syncs.values()
        if len(survey.cursors) < len(syncs):
            pause = SHARED_POLL_SECONDS if survey.unfinished else POLL_SECONDS
        else:
            pause = WATCHING_POLL_SECONDS if all(s.is_watchable for s in syncs) else POLL_SECONDS
        return min(max(pause, min(self._jobs.check_seconds, MAX_POLL_SECONDS)), survey.pause)

    def _report_if_due(self) -> None:
        every = REPORT_SECONDS if self._has_worked or self.shards.stalls else IDLE_REPORT_SECONDS
        if self._clock.monotonic() - self._reported_at > every:
            self._report(islice(self._to_report, min(REPORTS_AT_ONCE, len(self.shards.syncs))))

    def _report(self, shards: Iterable[int]) -> list[Problem]:
        self._reported_at, self._has_worked = self._clock.monotonic(), False
        return [problem for shard in shards for problem in self.shards.report(shard)]
