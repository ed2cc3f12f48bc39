"""The RQ worker: `rq worker -w ftsync.Worker`."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from redis import Redis, RedisError
from rq import Queue, SimpleWorker
from rq.exceptions import StopRequested
from rq.job import Job
from rq.utils import now
from rq.worker_registration import register

from ftsync.config import Config, load_config
from ftsync.health import Problem
from ftsync.queue import dispatch
from ftsync.queue.dispatch import Need
from ftsync.queue.jobs import Jobs
from ftsync.queue.ownership import Claim, ForeignShardError
from ftsync.queue.queues import QUEUE_KINDS, QueueKind, Serializer, TrustedJob, queue
from ftsync_producers import broker
from ftsync_producers.errors import ConfigError

log = logging.getLogger("ftsync.worker")

# How soon the relay finds an outbox row that nobody published.
POLL_SECONDS = 0.2
# Shorter while another worker has one of our shards, which it may leave at any moment.
SHARED_POLL_SECONDS = 0.05
HEARTBEAT_SECONDS = 2
# A killed worker is out of `rq info` and the metrics after this.
PRESENCE_SECONDS = 8
# Opening a shard's files afresh costs milliseconds, so its health is logged only this often.
REPORT_SECONDS = 2.0
FAILED_JOB_SECONDS = 60
# A job's hash outlives a killed worker by this much. A job that runs for longer only loses its record.
JOB_HASH_SECONDS = 600
# A burst gives up on a shard that fails this many times in a row.
BURST_ATTEMPTS = 4

_JOB_PREFIX = "ftsync.jobs."


class Worker(SimpleWorker):
    """Enqueues the jobs that its shards need, and runs them without forking.

    Given no queue, it serves every local shard of the project in `FTSYNC_CONFIG` or `./ftsync.toml`.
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
        self._jobs = Jobs(config, shards, redis, lambda: self._stop_requested)
        self._functions = {
            _JOB_PREFIX + name: getattr(self._jobs, name)
            for name in ("drain", "bulk", "embed", "maintain")
        }
        self._left_behind = False
        self._reported_at = time.monotonic()
        self._claims = [Claim(redis, config.project, shard) for shard in shards]
        self._leaving = threading.Event()
        self._presence = threading.Thread(target=self._stay_present, daemon=True)
        self._refusal: ConfigError | None = None

    def work(self, *arguments: Any, **keywords: Any) -> bool:
        """Raises ConfigError if another database has this project's name on Redis.

        A burst that leaves an index behind exits with status 1, which RQ has no other way to give.
        """
        keywords["with_scheduler"] = False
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
        while not self._stop_requested:
            if time.monotonic() - self._reported_at > REPORT_SECONDS:
                self._report()
            if dequeued := self._dequeue():
                return dequeued
            found = dispatch.survey(self._jobs, self._served)
            for need in found.needs:
                if not self._enqueue(need):
                    self._functions[_JOB_PREFIX + need.function](need.shard)
            retrying = any(count < BURST_ATTEMPTS for count, _ in self._jobs.faults.values())
            if found.needs:
                continue
            if burst and not found.busy_elsewhere and not retrying:
                lasting = any(problem.is_lasting for problem in self._report())
                self._left_behind = lasting or bool(self._jobs.faults)
                return None
            if max_idle_time is not None and time.monotonic() - idle_since > max_idle_time:
                return None
            shared = len(found.cursors) < len(self._jobs.syncs) and found.busy_elsewhere
            self._jobs.await_entries(found.cursors, SHARED_POLL_SECONDS if shared else POLL_SECONDS)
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

    def _report(self) -> list[Problem]:
        self._reported_at = time.monotonic()
        return [problem for shard in self._jobs.syncs for problem in self._jobs.report(shard)]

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
            self._refusal, self._stop_requested = refusal, True
            self._jobs.redis_state = "down"
        except RedisError as error:
            self._jobs.redis_failed(error)

    # What follows adapts RQ, which expects to wait minutes on Redis and quits when it fails.

    def register_birth(self) -> None:
        self.birth_date = self.last_heartbeat = now()
        self._announce()
        self._presence.start()

    def prepare_job_execution(self, job: Job, *arguments: Any, **keywords: Any) -> None:
        super().prepare_job_execution(job, *arguments, **keywords)
        self.connection.expire(job.key, JOB_HASH_SECONDS)  # which RQ has just taken away

    def heartbeat(self, timeout: int | None = None, pipeline: Any = None) -> None:
        if pipeline is not None:
            super().heartbeat(PRESENCE_SECONDS, pipeline)

    def set_state(self, state: str, pipeline: Any = None) -> None:
        self._state = state
        if pipeline is not None:
            super().set_state(state, pipeline)
        else:
            self._if_redis_works(partial(super().set_state, state))

    def check_for_suspension(self, burst: bool) -> None:
        try:
            self._if_redis_works(partial(super().check_for_suspension, burst))
        except StopRequested:
            self._left_behind = burst
            raise

    def run_maintenance_tasks(self) -> None:
        self._if_redis_works(super().run_maintenance_tasks)

    def teardown(self) -> None:
        self._leaving.set()
        self._presence.join()
        self._if_redis_works(self.register_death)
        for claim in self._claims:
            self._if_redis_works(claim.release)
        for sync in self._jobs.syncs.values():
            sync.close()

    def subscribe(self) -> None:
        """RQ's command channel would let anyone on Redis signal this process."""

    def _shutdown(self) -> None:
        self._stop_requested = True

    def _set_connection(self, connection: Redis) -> Redis:
        options = connection.connection_pool.connection_kwargs
        options["socket_timeout"] = options.get("socket_timeout") or broker.TIMEOUT_SECONDS
        return connection

    def _set_ip_address(self, connection: Redis) -> None:
        self.ip_address = "unknown"

    def _if_redis_works(self, action: Callable[[], object]) -> None:
        if self._jobs.redis_works:
            with self._jobs.using_redis():
                action()


def _served(config: Config, names: set[str]) -> list[tuple[int, QueueKind]]:
    """A shard's live and bulk queues go together, since their jobs take turns on one file."""
    known = {
        broker.key(config.project, s.number, k): (s.number, k)
        for k in QUEUE_KINDS
        for s in config.project.shards
    }
    if foreign := names - known.keys():
        raise ConfigError(
            f'"{min(foreign)}" is not a queue of this project. Its first is {next(iter(known))}.'
        )
    local = {shard.number for shard in config.shards()}
    chosen = {
        (s, k == "embed")
        for name, (s, k) in known.items()
        if (name in names if names else s in local)
    }
    return [(shard, kind) for shard, kind in known.values() if (shard, kind == "embed") in chosen]
