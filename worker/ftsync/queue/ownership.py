"""Keeping workers for two different databases off one project's streams and queues."""

import hashlib
import os
import secrets
from collections.abc import Iterable

from redis import Redis

from ftsync.storage.locks import lock_file, locked
from ftsync_producers import broker
from ftsync_producers.errors import ConfigError
from ftsync_producers.project import Project, Shard

# A claim outlives killed workers by this much, which is all that moving a shard has to wait.
CLAIM_SECONDS = 10

_CLAIM = """
    local owner = redis.call('GET', KEYS[1])
    if owner and owner ~= ARGV[1] then return 0 end
    if owner then redis.call('EXPIRE', KEYS[1], ARGV[2])
    else redis.call('SET', KEYS[1], ARGV[1], 'EX', ARGV[2]) end
    return 1"""
_RELEASE = "if redis.call('GET', KEYS[1]) == ARGV[1] then redis.call('DEL', KEYS[1]) end"


class ForeignShardError(ConfigError):
    """Another database is being served under this project's name and shard number."""


def identity(shard: Shard) -> str:
    """The same for every worker of these files, also after a restore; different for any copy."""
    with locked(shard, "setup", wait=True):
        path = lock_file(shard, "setup")
        if not (token := path.read_bytes()):
            path.write_bytes(token := secrets.token_hex(16).encode())
        place = b"%d %s" % (path.stat().st_ino, os.fsencode(shard.source))
    return hashlib.sha256(token + place).hexdigest()


def claim(redis: Redis, project: Project, identities: Iterable[tuple[int, str]]) -> None:
    for shard, own in identities:
        if not redis.eval(_CLAIM, 1, broker.key(project, shard, "owner"), own, CLAIM_SECONDS):
            raise ForeignShardError(
                f'{project.path}: name: shard {shard} of "{project.name}" is served on this Redis '
                f"for a different database than {project.shards[shard].source}. Give each its own "
                f"`name` or Redis. If the shard has moved, wait {CLAIM_SECONDS} s after its old workers stop."
            )


def release(redis: Redis, project: Project, identities: Iterable[tuple[int, str]]) -> None:
    """Any other worker of the same files claims them again with its next heartbeat."""
    for shard, own in identities:
        redis.eval(_RELEASE, 1, broker.key(project, shard, "owner"), own)
