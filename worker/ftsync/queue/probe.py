"""Asking whether a worker could use a Redis server."""

from redis import ReadOnlyError, Redis

from ftsync_producers.shared.changes import broker
from ftsync_producers.shared.config.project import Project


def probe(redis: Redis, project: Project) -> None:
    """Raise the RedisError that would keep a worker from using this server. Changes nothing."""
    # Two keys that never exist, in the two namespaces and in different slots of a cluster.
    keys = broker.key(project, 0, "probe"), "rq:ftsync-probe"
    try:
        redis.delete(*keys)
    except ReadOnlyError:  # the connection may have outlasted a failover
        broker.reconnect(redis)
        redis.delete(*keys)
    redis.eval("return 0", 0)
