"""The RQ worker: `rq worker -w ftsync.Worker`."""

import logging
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import cycle, islice
from typing import Any

from redis import Redis, RedisError
from rq import Queue
from rq.exceptions import StopRequested
from rq.job import Job
from rq.utils import now
from rq.worker import WorkerStatus
from rq.worker_registration import register

from ftsync.config import Config, load_config
from ftsync.problems import Problem
from ftsync.queue import dispatch
from ftsync.queue.adapters import JOB_HASH_SECONDS, PatientWorker
from ftsync.queue.dispatch import Need
from ftsync.queue.jobs import Jobs
from ftsync.queue.ownership import Claim, ForeignShardError
from ftsync.queue.queues import QUEUE_KINDS, QueueKind, Serializer, TrustedJob, kinds_of, queue
from ftsync.sources.d1.jobs import D1Jobs
from ftsync.sources.d1.state_file import HOPS
from ftsync.storage import descriptors
from ftsync_producers.shared.changes import broker
from ftsync_producers.shared.errors import ConfigError
from ftsync_producers.shared.sqlite import kept_files

log = logging.getLogger("ftsync.worker")

# How soon the relay finds an outbox row that nobody published.
POLL_SECONDS = 0.2
# Longer where every shard's WAL is followed, since a commit then ends the wait by itself.
FOLLOWING_POLL_SECONDS = 0.5
# Shorter while another worker has one of our shards, which it may leave at any moment.
SHARED_POLL_SECONDS = 0.05
# However many shards there are, since a wait on Redis must end before its socket times out.
MAX_POLL_SECONDS = 1.0
HEARTBEAT_SECONDS = 2
# Opening a shard's files afresh costs milliseconds, so its health is logged only this often.
REPORT_SECONDS = 2.0
IDLE_REPORT_SECONDS = 30.0
REPORTS_AT_ONCE = 5
FAILED_JOB_SECONDS = 60
# A burst gives up on a shard that fails this many times in a row.
BURST_ATTEMPTS = 4

_JOB_PREFIX = "ftsync.jobs."


class Worker(PatientWorker):
    """Enqueues the jobs that its shards need, and runs them without forking.

    `queues` are some of the project's queues; given none, it serves every local shard. `config` is
    the loaded config, by default that of `$FTSYNC_CONFIG` or `./ftsync.toml`. The other `arguments`
    and `keywords` are those of `rq.Worker`, but the serializer and the job class are always its own.
    While Redis cannot be used, it runs the same jobs directly.
    """

    def __init__(
        self,
        queues: Sequence[Queue | str],
        *arguments: Any,
        config: Config | None = None,
        **keywords: Any,
    ) -> None:
        config = config or load_config()
        redis: Redis = keywords.pop("connection", None) or broker.connect(config.project)
        names = {item if isinstance(item, str) else item.name for item in queues}
        self._served = _served(config, names - {"default"})
        self._queues = {
            (s, kind): queue(redis, config.project, s, kind) for s, kind in self._served
        }
        keywords.update(
            connection=redis, serializer=Serializer, job_class=TrustedJob, maintenance_interval=60
        )
        super().__init__(list(self._queues.values()), *arguments, **keywords)
        shards = config.shards(tuple(shard for shard, _ in self._served))
        descriptors.allow_descriptors(descriptors.PER_SHARD * (len(shards) + 8))
        indexed = {shard for shard, kind in self._served if kind != "d1"}
        self._jobs = Jobs(
            config, [s for s in shards if s.number in indexed], redis, lambda: self.stopping
        )
        self._functions = {
            _JOB_PREFIX + name: getattr(self._jobs, name)
            for name in ("drain", "bulk", "embed", "maintain")
        }
        on_d1 = [shard for shard in shards if (shard.number, "d1") in self._served]
        self._d1 = D1Jobs(config, on_d1) if on_d1 else None
        if self._d1:
            self._functions |= {_JOB_PREFIX + hop: partial(self._d1.run, hop) for hop in HOPS}
        self._left_behind = self._has_worked = False
        self._reported_at = time.monotonic()
        self._to_report = cycle(self._jobs.syncs)
        self._claims = [Claim(redis, config.project, shard) for shard in shards]
        self._leaving = threading.Event()
        self._presence = threading.Thread(target=self._stay_present, daemon=True)
        self._refusal: ConfigError | None = None

    def work(self, *arguments: Any, **keywords: Any) -> bool:
        """Work until stopped, with the `arguments` and `keywords` of `rq.Worker.work`.

        Raises ConfigError if another database has this project's name on Redis.
        A burst that leaves an index behind exits with status 1, which RQ has no other way to give.
        """
        keywords["with_scheduler"] = False
        kept_files.allow_closing()
        if self._d1:
            self._d1.start()
        worked = super().work(*arguments, **keywords)
        if self._refusal:
            raise self._refusal
        if self._left_behind:
            log.error("The burst ended with an index behind, or with RQ suspended.")
            raise SystemExit(1)
        return worked

    def dequeue_job_and_maintain_ttl(
        self, timeout: int | None, max_idle_time: int | None = None
    ) -> tuple[Job, Queue] | None:
        """Jobs are enqueued in rounds, one for each shard in need, so that none is starved."""
        burst, idle_since = timeout is None, time.monotonic()
        was_idle = False
        while not self.stopping:
            every = REPORT_SECONDS if self._has_worked or self._jobs.stalls else IDLE_REPORT_SECONDS
            if time.monotonic() - self._reported_at > every:
                self._report(islice(self._to_report, min(REPORTS_AT_ONCE, len(self._jobs.syncs))))
            self._jobs.release_idle_sources()
            if dequeued := self._dequeue():
                return dequeued
            found = dispatch.survey(self._jobs, self._served)
            if self._d1:
                found.add(self._d1.needs(BURST_ATTEMPTS, polling=not burst))
            for need in found.needs:
                self._has_worked = True
                if not self._enqueue(need):
                    self._functions[_JOB_PREFIX + need.function](need.shard)
            retrying = any(count < BURST_ATTEMPTS for count, _ in self._jobs.stalls.values())
            is_idle = not (found.needs or found.busy_elsewhere or retrying)
            # A pull may have ended just after its shard was looked at, so a burst looks twice.
            is_done, was_idle = is_idle and was_idle, is_idle
            if found.needs or (burst and is_idle and not is_done):
                continue
            if burst and is_done:
                lasting = any(problem.is_lasting for problem in self._report(self._jobs.syncs))
                self._left_behind = lasting or found.failing or bool(self._jobs.stalls)
                return None
            if max_idle_time is not None and time.monotonic() - idle_since > max_idle_time:
                return None
            pause = max(self._pause(found), min(self._jobs.look_seconds, MAX_POLL_SECONDS))
            self._jobs.await_news(found.cursors, min(pause, found.look_again))
        raise StopRequested

    def execute_job(self, job: Job, queue: Queue) -> None:
        if isinstance(job, TrustedJob):
            job.functions = self._functions
        with self._jobs.using_redis():
            super().execute_job(job, queue)

    def handle_exception(self, job: Job, *exc_info: Any) -> None:
        """Our own jobs deal with their faults, so this is a foreign job or a failing Redis."""
        if isinstance(error := exc_info[1], RedisError):
            self._jobs.redis_failed(error)
        else:
            log.error("Rejected job %s, which is not one of ftsync's own: %r", job.id, error)

    def _pause(self, found: dispatch.Survey) -> float:
        syncs = self._jobs.syncs
        if len(found.cursors) < len(syncs):
            return SHARED_POLL_SECONDS if found.busy_elsewhere else POLL_SECONDS
        return (
            FOLLOWING_POLL_SECONDS if all(s.is_watchable for s in syncs.values()) else POLL_SECONDS
        )

    def _report(self, shards: Iterable[int]) -> list[Problem]:
        self._reported_at, self._has_worked = time.monotonic(), False
        return [problem for shard in shards for problem in self._jobs.report(shard)]

    def _dequeue(self) -> tuple[Job, Queue] | None:
        if self._jobs.redis_works:
            with self._jobs.using_redis(), self.connection.pipeline(transaction=False) as pipeline:
                for each in self.queues:
                    pipeline.llen(each.key)
                if any(pipeline.execute()):
                    try:
                        return Queue.dequeue_any(
                            self.queues, None, self.connection, TrustedJob, Serializer
                        )
                    except (ValueError, TypeError) as error:
                        log.error("Rejected a job that cannot be read: %r", error)
        return None

    def _enqueue(self, need: Need) -> bool:
        if self._jobs.redis_works:
            with self._jobs.using_redis():
                self._queues[need.shard, need.queue].enqueue_call(
                    _JOB_PREFIX + need.function,
                    args=(need.shard,),
                    timeout=-1,  # a slice ends itself, and a slow query must be allowed to finish
                    ttl=JOB_HASH_SECONDS,
                    result_ttl=0,
                    failure_ttl=FAILED_JOB_SECONDS,
                )
        return self._jobs.redis_works

    def _stay_present(self) -> None:
        while not self._leaving.wait(HEARTBEAT_SECONDS):
            self._announce()

    def _announce(self) -> None:
        """Claim the shards and register with RQ, each time in full, since Redis may have been wiped."""
        try:
            for claim in self._claims:
                claim.renew()
            with self.connection.pipeline() as pipeline:
                pipeline.hset(self.key, mapping=self.serialize())
                pipeline.sadd(Queue.redis_queues_keys, *(each.key for each in self.queues))
                register(self, pipeline)
                self.heartbeat(pipeline=pipeline)
                pipeline.execute()
            self._jobs.redis_state = "up"
        except ForeignShardError as refusal:
            self._refusal = refusal
            self.stop_soon()
            self._jobs.redis_state = "down"
        except RedisError as error:
            self._jobs.redis_failed(error)

    def register_birth(self) -> None:
        self.birth_date = self.last_heartbeat = now()
        self._announce()
        self._presence.start()

    def check_for_suspension(self, burst: bool) -> None:
        try:
            super().check_for_suspension(burst)
        except StopRequested:
            self._left_behind = burst
            raise

    def set_state(self, state: str, pipeline: Any = None) -> None:
        if state == WorkerStatus.SUSPENDED:  # RQ then sleeps in a loop of its own
            self._jobs.release_sources()
        super().set_state(state, pipeline)

    def teardown(self) -> None:
        self._leaving.set()
        self._presence.join()
        self.if_redis_works(self.register_death)
        for claim in self._claims:
            self.if_redis_works(claim.release)
        for sync in self._jobs.syncs.values():
            sync.finish()
        if self._d1:
            self._d1.close()

    def if_redis_works(self, action: Callable[[], object]) -> None:
        if self._jobs.redis_works:
            with self._jobs.using_redis():
                action()


def _served(config: Config, names: set[str]) -> list[tuple[int, QueueKind]]:
    known = {
        broker.key(config.project, s.number, k): (s.number, k)
        for k in QUEUE_KINDS
        for s in config.project.shards
        if k in kinds_of(s)
    }
    if foreign := names - known.keys():
        raise ConfigError(
            f'"{min(foreign)}" is not a queue of this project. Its first is {next(iter(known))}.'
        )
    local = {shard.number for shard in config.shards()}
    chosen = {
        (s, _group(k)) for name, (s, k) in known.items() if (name in names if names else s in local)
    }
    return [(shard, kind) for shard, kind in known.values() if (shard, _group(kind)) in chosen]


def _group(kind: QueueKind) -> QueueKind:
    """A shard's live and bulk queues go together, since their jobs take turns on one file."""
    return "live" if kind == "bulk" else kind
