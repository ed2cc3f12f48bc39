"""The RQ worker, `rq worker -w ftsync.Worker`, and every override of RQ that ftsync makes.

RQ expects to wait minutes on Redis, quits when Redis fails, and runs whatever a job names. These
overrides change all three. `test_worker_overrides` fails when the members that they replace change.
"""

import logging
import os
import socket
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from types import FrameType
from typing import Any

import orjson
from redis import Redis, RedisError
from rq import Queue, SimpleWorker
from rq.exceptions import StopRequested
from rq.job import Job
from rq.utils import now
from rq.worker import WorkerStatus
from rq.worker_registration import register

from ftsync.config import Config, load_config
from ftsync.queue.ownership import Claim, ForeignShardError
from ftsync.queue.queues import served_by
from ftsync.queue.scheduler import Need, Scheduler
from ftsync.queue.streams import StreamReader
from ftsync.storage import descriptors
from ftsync_producers.shared.changes import broker
from ftsync_producers.shared.errors import ConfigError, FtsyncError
from ftsync_producers.shared.sqlite import kept_files

log = logging.getLogger("ftsync.worker")

HEARTBEAT_SECONDS = 2
# A killed worker disappears from `rq info` and the metrics after this long.
PRESENCE_SECONDS = 8
# A job's hash outlives a killed worker by this long. A job that runs for longer only loses its record.
JOB_HASH_SECONDS = 600
FAILED_JOB_SECONDS = 60

_JOB_PREFIX = "ftsync.jobs."
# Fields of a job's hash that would have RQ import a function, or call a URL.
_FOREIGN_FIELDS = (
    b"success_callback_name",
    b"failure_callback_name",
    b"stopped_callback_name",
    b"webhooks",
)


class RejectedJobError(FtsyncError):
    """A job in our queues is not one of ours."""


class Serializer:
    """Serializes jobs as JSON, because RQ's default, pickle, can run arbitrary code."""

    dumps = staticmethod(orjson.dumps)
    loads = staticmethod(orjson.loads)


class TrustedJob(Job):
    """A job that trusts nothing that it finds in Redis."""

    functions: Mapping[str, Callable[[int], object]] = {}
    """All that this job may run. The worker sets it, and nothing is ever imported by name."""
    _foreign = False

    def restore(self, raw_data: Any) -> Any:
        self._foreign = any(raw_data.get(field) for field in _FOREIGN_FIELDS)
        return super().restore({k: v for k, v in raw_data.items() if k not in _FOREIGN_FIELDS})

    @property
    def func(self) -> Callable[[int], object]:
        name = self.func_name
        if (
            self._foreign
            or self.instance
            or not isinstance(name, str)
            or name not in self.functions
        ):
            raise RejectedJobError(
                f"{name!r} is not an ftsync job, or it has a callback or a webhook"
            )
        return self.functions[name]


class Worker(SimpleWorker):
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
        served = served_by(config, names - {"default"})
        self._queues = {
            (shard, name): Queue(
                broker.key(config.project, shard, name),
                redis,
                job_class=TrustedJob,
                serializer=Serializer,
            )
            for shard, name in served
        }
        keywords.update(
            connection=redis, serializer=Serializer, job_class=TrustedJob, maintenance_interval=60
        )
        # Preparing would ask Redis for this client's address, and Redis may be down.
        keywords["prepare_for_work"] = False
        super().__init__(list(self._queues.values()), *arguments, **keywords)
        self.hostname, self.pid = socket.gethostname(), os.getpid()
        shards = config.shards(tuple(shard for shard, _ in served))
        descriptors.allow_descriptors(descriptors.PER_SHARD * (len(shards) + 8))
        self._streams = StreamReader(redis, config.project)
        self._scheduler = Scheduler(config, served, self._streams, lambda: self.stopping)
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
        self._scheduler.start()
        worked = super().work(*arguments, **keywords)
        if self._refusal:
            raise self._refusal
        if self._scheduler.left_behind:
            log.error("The burst ended with an index behind, or with RQ suspended.")
            raise SystemExit(1)
        return worked

    @property
    def stopping(self) -> bool:
        """Whether the worker will stop after its current job. RQ's own loops read the same flag."""
        return self._stop_requested

    @property
    def connection_timeout(self) -> Any:
        return broker.TIMEOUT_SECONDS

    def dequeue_job_and_maintain_ttl(
        self, timeout: int | None, max_idle_time: int | None = None
    ) -> tuple[Job, Queue] | None:
        job = self._scheduler.next_job(self._dequeue, self._enqueue, timeout is None, max_idle_time)
        if job is None and self.stopping:
            raise StopRequested
        return job

    def execute_job(self, job: Job, queue: Queue) -> None:
        if isinstance(job, TrustedJob):
            job.functions = {_JOB_PREFIX + name: f for name, f in self._scheduler.functions.items()}
        with self._streams.noting_failure():
            super().execute_job(job, queue)

    def prepare_job_execution(self, job: Job, remove_from_intermediate_queue: bool = False) -> None:
        super().prepare_job_execution(job, remove_from_intermediate_queue)
        self.connection.expire(job.key, JOB_HASH_SECONDS)  # RQ has just removed the expiry

    def handle_exception(self, job: Job, *exc_info: Any) -> None:
        """Our own jobs handle their faults, so this is a foreign job or a failing Redis."""
        if isinstance(error := exc_info[1], RedisError):
            self._streams.note_failure(error)
        else:
            log.error("Rejected job %s, which is not one of ftsync's own: %r", job.id, error)

    def request_stop(self, signum: int, frame: FrameType | None) -> None:
        self._stop_requested = True
        # An idle RQ worker stops by raising inside the signal handler, wherever that may land.
        with suppress(StopRequested):
            super().request_stop(signum, frame)  # type: ignore[no-untyped-call]

    def set_shutdown_requested_date(self) -> None:
        """RQ would write to Redis inside the signal handler."""

    def subscribe(self) -> None:
        """RQ's command channel would let anyone on Redis signal this process."""

    def heartbeat(self, timeout: int | None = None, pipeline: Any = None) -> None:
        if pipeline is not None:  # a thread sends the others, since it is never busy with a job
            super().heartbeat(PRESENCE_SECONDS, pipeline)

    def register_birth(self) -> None:
        self.birth_date = self.last_heartbeat = now()
        self._announce()
        self._presence.start()

    def check_for_suspension(self, burst: bool) -> None:
        try:
            self._if_redis_works(partial(super().check_for_suspension, burst))
        except StopRequested:
            self._scheduler.left_behind = burst
            raise

    def set_state(self, state: str, pipeline: Any = None) -> None:
        if state == WorkerStatus.SUSPENDED:  # RQ then sleeps in a loop of its own
            for sync in self._scheduler.shards.syncs.values():
                sync.source.release()
        if pipeline is not None:
            super().set_state(state, pipeline)
            return
        with self.connection.pipeline(transaction=False) as pipeline:
            super().set_state(state, pipeline)
            self._if_redis_works(pipeline.execute)

    def run_maintenance_tasks(self) -> None:
        self._if_redis_works(super().run_maintenance_tasks)

    def teardown(self) -> None:
        self._leaving.set()
        self._presence.join()
        self._if_redis_works(self.register_death)
        for claim in self._claims:
            self._if_redis_works(claim.release)
        self._scheduler.close()

    def _if_redis_works(self, action: Callable[[], object]) -> None:
        if self._streams.state == "up":
            with self._streams.noting_failure():
                action()

    def _dequeue(self) -> tuple[Job, Queue] | None:
        if self._streams.state == "up":
            with (
                self._streams.noting_failure(),
                self.connection.pipeline(transaction=False) as pipeline,
            ):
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
        if self._streams.state == "up":
            with self._streams.noting_failure():
                self._queues[need.shard, need.queue].enqueue_call(
                    _JOB_PREFIX + need.job,
                    args=(need.shard,),
                    timeout=-1,  # a slice ends itself, and a slow query must be allowed to finish
                    ttl=JOB_HASH_SECONDS,
                    result_ttl=0,
                    failure_ttl=FAILED_JOB_SECONDS,
                )
        return self._streams.state == "up"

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
            self._streams.state = "up"
        except ForeignShardError as refusal:
            self._refusal = refusal
            self._stop_requested = True
            self._streams.state = "down"
        except RedisError as error:
            self._streams.note_failure(error)
