"""Keeping two different databases from sharing one shard's streams and queues in Redis.

That would happen if, say, a staging copy had the same project name and Redis as production. So
workers claim each shard under the identity of its files, and renew the claim with each heartbeat.
"""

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

# A claim expires this long after its workers are killed. A moved shard must wait as long.
CLAIM_SECONDS = 10

# A claim stores its owner and the time when it was first made. The older claim wins, so a newcomer
# that arrives while Redis is empty cannot displace the earlier workers. The script returns the
# claim's time, or nil if it is refused.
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
    """One worker's claim to a shard's keys in Redis."""

    def __init__(self, redis: Redis, project: Project, shard: Shard) -> None:
        self._redis = redis
        self._project = project
        self._shard = shard
        self._key = broker.key(project, shard.number, "owner")
        self._identity: str | None = None
        self._since: Any = ""

    def renew(self) -> None:
        self._shard = self._shard.current()
        # The identity changes if the shard's lock file is deleted and created again.
        if self._identity is None or lock_file(self._shard, "setup").exists():
            with suppress(StorageError, OSError):  # the shard's jobs report these errors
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
        """Give up the claim. Any other worker of the same files makes it again at its next heartbeat."""
        if self._identity:
            self._redis.eval(_RELEASE, 1, self._key, self._identity)


def _identity(shard: Shard) -> str:
    """Return an id that all workers of these files share. It survives a restore, but not a copy."""
    with locked(shard, "setup", wait=True):
        path = lock_file(shard, "setup")
        if not (token := path.read_bytes()):
            path.write_bytes(token := secrets.token_hex(16).encode())
        place = b"%d %s" % (path.stat().st_ino, os.fsencode(shard.source))
    return hashlib.sha256(token + place).hexdigest()
