"""Keeping workers for two different databases off one project's streams and queues."""

import hashlib
import os
import secrets
from contextlib import suppress
from typing import Any

from redis import Redis

from ftsync.storage.locks import lock_file, locked
from ftsync_producers.shared.changes import broker
from ftsync_producers.shared.config.project import Project, Shard
from ftsync_producers.shared.errors import ConfigError, StorageError

# A claim outlives killed workers by this much, which is all that moving a shard has to wait.
CLAIM_SECONDS = 10

# A claim says whose it is and since when. The older wins, so that one who slips in while Redis is
# empty does not oust the workers that were there before. Returns that time, or nothing if refused.
_CLAIM = """
    local own, held, seconds = ARGV[1], tonumber(ARGV[2]), ARGV[3]
    local owner, since = string.match(redis.call('GET', KEYS[1]) or '', '(%x+) (%d+)')
    if owner and (not held or tonumber(since) <= held) then
        if owner ~= own then return nil end
        redis.call('EXPIRE', KEYS[1], seconds)
        return tonumber(since)
    end
    local now = redis.call('TIME')
    held = held or now[1] * 1000 + math.floor(now[2] / 1000)
    redis.call('SET', KEYS[1], string.format('%s %d', own, held), 'EX', seconds)
    return held"""
_RELEASE = """
    if string.match(redis.call('GET', KEYS[1]) or '', '%x+') == ARGV[1] then
        redis.call('DEL', KEYS[1])
    end"""


class ForeignShardError(ConfigError):
    """Another database is being served under this project's name and shard number."""


class Claim:
    """One worker's hold on a shard's keys in Redis."""

    def __init__(self, redis: Redis, project: Project, shard: Shard) -> None:
        self._redis = redis
        self._project = project
        self._shard = shard
        self._key = broker.key(project, shard.number, "owner")
        self._identity: str | None = None
        self._since: Any = ""

    def renew(self) -> None:
        self._shard = self._shard.current()
        # The identity changes if the index file's companions are deleted and made again.
        if self._identity is None or lock_file(self._shard, "setup").exists():
            with suppress(StorageError, OSError):  # the shard's own jobs report it
                if (current := _identity(self._shard)) != self._identity:
                    self.release()
                    self._identity = current
        if self._identity is None:
            return
        since = self._redis.eval(_CLAIM, 1, self._key, self._identity, self._since, CLAIM_SECONDS)
        if since is None:
            raise ForeignShardError(
                f'{self._project.path}: name: shard {self._shard.number} of "{self._project.name}" '
                f"is served on this Redis for a different database than {self._shard.source}. "
                "Give each its own `name` or Redis. "
                f"If the shard has moved, wait {CLAIM_SECONDS} s after its old workers stop."
            )
        self._since = since

    def release(self) -> None:
        """Any other worker of the same files claims them again with its next heartbeat."""
        if self._identity:
            self._redis.eval(_RELEASE, 1, self._key, self._identity)


def _identity(shard: Shard) -> str:
    """The same for every worker of these files, also after a restore; different for any copy."""
    with locked(shard, "setup", wait=True):
        path = lock_file(shard, "setup")
        if not (token := path.read_bytes()):
            path.write_bytes(token := secrets.token_hex(16).encode())
        place = b"%d %s" % (path.stat().st_ino, os.fsencode(shard.source))
    return hashlib.sha256(token + place).hexdigest()
