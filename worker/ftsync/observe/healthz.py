"""What `/healthz` reports: each shard's problems, an unusable Redis, and missing workers."""

from collections.abc import Iterator

from ftsync.observe.status import Status
from ftsync_producers.shared.changes.broker import UNREACHABLE


def problems(status: Status, *, expect_redis: bool, expect_workers: bool) -> Iterator[str]:
    if expect_redis and status.redis_error == UNREACHABLE:
        yield "Redis cannot be reached."
    elif expect_redis and status.redis_error:
        yield f"Redis cannot be used: {status.redis_error}."
    for shard in status.shards:
        needs_worker = expect_workers or shard.health.lag_seconds
        if status.redis_reachable and shard.workers == 0 and needs_worker:
            yield f"Shard {shard.shard} has no worker."
        yield from (problem.summary for problem in shard.health.problems)
