"""Which queues a shard has, and which of them a worker serves."""

from collections.abc import Collection

from ftsync.config import Config
from ftsync.connector import Connector
from ftsync.destinations.registry import destinations_of
from ftsync.sources.registry import source_of
from ftsync_producers.shared.changes import broker
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.errors import ConfigError

INDEX_QUEUES = ("live", "bulk", "embed")
"""Every shard has these. Its `Source` and each `Destination` may add one."""

ShardQueue = tuple[int, str]
"""A shard's number, and the name of one of its queues."""


def connectors_of(config: Config, shard: Shard) -> list[Connector]:
    return [source_of(config, shard), *destinations_of(config, shard)]


def queues_of(config: Config, shard: Shard) -> list[str]:
    """Name the shard's queues, in order of priority."""
    added = dict.fromkeys(each.queue for each in connectors_of(config, shard) if each.queue)
    return ["live", *added, "bulk", "embed"]


def priority(queue: str) -> int:
    return {"live": 0, "bulk": 2, "embed": 3}.get(queue, 1)


def served_by(config: Config, keys: Collection[str]) -> list[ShardQueue]:
    """Return the queues of a worker that was given these Redis keys, or else all the local ones."""
    project = config.project
    queues = {
        broker.key(project, shard.number, name): (shard.number, name)
        for shard in project.shards
        for name in queues_of(config, shard)
    }
    if foreign := set(keys) - queues.keys():
        raise ConfigError(
            f'"{min(foreign)}" is not a queue of this project. Its first is {next(iter(queues))}.'
        )
    local = {shard.number for shard in config.shards()}
    chosen = {queues[key] for key in keys} or {q for q in queues.values() if q[0] in local}
    # A shard's live and bulk jobs write the same file, so a worker serves both queues or neither.
    pair = ("live", "bulk")
    chosen |= {(shard, name) for shard, given in chosen if given in pair for name in pair}
    return sorted(chosen, key=lambda queue: (priority(queue[1]), queue))
