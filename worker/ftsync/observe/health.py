"""Whether search is being kept fresh, and if not, why."""

from collections.abc import Iterator

from ftsync.observe.status import Status

MAX_LAG_SECONDS = 60


def problems(status: Status, *, expect_redis: bool, expect_workers: bool) -> Iterator[str]:
    if expect_redis and not status.redis_reachable:
        yield "Redis cannot be reached."
    for shard in status.shards:
        if shard.error:
            yield f"Shard {shard.shard} cannot be read."
        if status.redis_reachable and shard.workers == 0 and (expect_workers or shard.lag_seconds):
            yield f"Shard {shard.shard} has no worker."
        if (shard.lag_seconds or 0) > MAX_LAG_SECONDS:
            yield f"Shard {shard.shard} is {shard.lag_seconds:.0f} s behind."
        for name in sorted({*shard.unapplied} - {index.name for index in shard.indexes}):
            yield f"Index {name} is not built on shard {shard.shard}."
        for index in shard.indexes:
            if index.paused:
                yield f"Index {index.name} is paused on shard {shard.shard}."
