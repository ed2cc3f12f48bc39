"""Checking that a worker could use a Redis server."""

from redis import ReadOnlyError, Redis

from ftsync_producers.shared.changes import broker
from ftsync_producers.shared.config.project import Project


def probe(redis: Redis, project: Project) -> None:
    """Raise the RedisError that would keep a worker from using this server. Changes nothing."""
    # These keys never exist. Deleting them tests write access to ftsync's and RQ's namespaces, and
    # fails on a cluster, where they are in different slots.
    keys = broker.key(project, 0, "probe"), "rq:ftsync-probe"
    try:
        redis.delete(*keys)
    except ReadOnlyError:  # after a failover, the connection may lead to a replica
        broker.reconnect(redis)
        redis.delete(*keys)
    redis.eval("return 0", 0)
