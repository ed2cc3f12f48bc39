"""The RQ queues, and a job class that trusts nothing it finds in Redis."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, get_args

import orjson
from redis import Redis
from rq import Queue
from rq.job import Job

from ftsync_producers.shared.changes import broker
from ftsync_producers.shared.config.project import Project, Shard
from ftsync_producers.shared.errors import FtsyncError

QueueKind = Literal["live", "d1", "bulk", "embed"]
QUEUE_KINDS: tuple[QueueKind, ...] = get_args(QueueKind)
"""In order of priority."""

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
    """In place of pickle, which runs whatever it is given."""

    dumps = staticmethod(orjson.dumps)
    loads = staticmethod(orjson.loads)


class TrustedJob(Job):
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
            raise RejectedJobError(f"it names {name!r}, or a callback")
        return self.functions[name]


def kinds_of(shard: Shard) -> list[QueueKind]:
    return [kind for kind in QUEUE_KINDS if kind != "d1" or shard.binding]


def queue(redis: Redis, project: Project, shard: int, kind: QueueKind) -> Queue:
    return Queue(
        broker.key(project, shard, kind), redis, job_class=TrustedJob, serializer=Serializer
    )
