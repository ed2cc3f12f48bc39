"""Connecting to a project's Redis, and naming its keys."""

import hashlib
import os
import re
import stat
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import parse_qsl, unquote, urlsplit

from ftsync_producers.shared.config.project import Project
from ftsync_producers.shared.errors import ConfigError

if TYPE_CHECKING:
    from redis import Redis

# Redis is never needed for correctness, so it is safe to give up early on a server that hangs.
TIMEOUT_SECONDS = 1.5
# Relays stop adding to a stream of this length. The events stay in the outbox until workers read
# them.
MAX_STREAM_ENTRIES = 500
SENTINEL_PORT = 26379
UNREACHABLE = "not reachable"

ADD_UNLESS_FULL = f"""
    if redis.call('XLEN', KEYS[1]) >= {MAX_STREAM_ENTRIES} then return false end
    return redis.call('XADD', KEYS[1], '*', unpack(ARGV))"""
"""A Lua script that adds an entry to a stream. Its arguments are the entry's fields and values."""

# These options would change the format of every reply. They are removed from the URL, because
# options in a URL override keyword arguments.
_REPLY_OPTIONS = re.compile(r"(?<=[?&])(?:protocol|decode_responses|legacy_responses)=[^&]*")


def key(project: Project, shard: int, name: str) -> str:
    return f"ftsync:{project.name}:{shard}:{name}"


def stream_key(project: Project, shard: int) -> str:
    return key(project, shard, "events")


def stream_order(entry_id: str) -> tuple[int, int]:
    milliseconds, _, sequence = entry_id.partition("-")
    return int(milliseconds), int(sequence)


def embedded_socket(project: Project) -> Path:
    """Return the socket path of the embedded server.

    Every process of the project computes the same path, and it is short enough for a Unix socket.
    """
    paths = [project.path.resolve()]
    # Give each set of databases its own server, so that a test's events stay out of development.
    if project.varies:
        paths += [database.parent.resolve() / database.name for database in project.databases]
    digest = hashlib.sha256(b"\0".join(map(os.fsencode, paths))).hexdigest()[:16]
    # Use /tmp and not TMPDIR, which can differ between the processes that share the socket.
    return Path(f"/tmp/ftsync-{os.getuid()}-{digest}/valkey.sock")


def is_private(folder: Path) -> bool:
    try:
        info = folder.lstat()
    except OSError:
        return False
    return stat.S_ISDIR(info.st_mode) and info.st_uid == os.getuid() and not info.st_mode & 0o077


def describe(project: Project) -> str:
    """Return the address of the project's Redis, without credentials."""
    if project.redis_url is None:
        return f"unix://{embedded_socket(project)}"
    scheme, separator, rest = project.redis_url.partition("://")
    address, _, options = rest.rpartition("@")[2].partition("?")
    if not separator or ("?" in rest.rpartition("@")[0] and not options):
        return "the configured Redis"  # the last "@" may be inside a password given as an option
    return f"{scheme}://{address}"


def connect(project: Project) -> "Redis":
    """Make a client, which connects on first use and never retries."""
    from redis import Redis
    from redis.backoff import NoBackoff
    from redis.retry import Retry

    options: dict[str, Any] = {
        "socket_timeout": TIMEOUT_SECONDS,
        "socket_connect_timeout": TIMEOUT_SECONDS,
        "retry": Retry(NoBackoff(), 0),
        "protocol": 2,
    }
    url = project.redis_url
    if url is None:
        return _connect_embedded(embedded_socket(project), options)
    try:
        if "+sentinel://" in url:
            return _connect_sentinel(url, options)
        client: Redis = Redis.from_url(_REPLY_OPTIONS.sub("", url), **options)
        # Build a connection, without opening it, so that an unknown option in the URL fails here.
        client.connection_pool.connection_class(**client.connection_pool.connection_kwargs)
    except (ValueError, TypeError):
        # The cause is left out because it can quote part of a password.
        raise ConfigError(
            f"{project.path}: redis (or FTSYNC_REDIS_URL): the URL cannot be read. Write "
            "redis://, rediss://, unix:// or redis+sentinel://HOST:PORT,HOST:PORT/MASTER, and "
            "percent-encode the password."
        ) from None
    return client


def reconnect(redis: "Redis") -> None:
    """Drop the idle connections. After a failover, the same address leads to another server."""
    redis.connection_pool.disconnect(inuse_connections=False)


def explain(error: BaseException) -> str:
    """Return why Redis cannot be used, for a message.

    A connection error is not quoted, because with a mistyped URL it can contain part of the
    password.
    """
    from redis import exceptions

    if isinstance(error, exceptions.AuthenticationError):
        return "it refuses the password"
    if isinstance(error, exceptions.NoPermissionError):
        return (
            "its ACL denies this user a key or a command (NOPERM). "
            "Allow the keys ftsync:* and rq:*, and the commands that the manual lists"
        )
    cluster = exceptions.ClusterError, exceptions.AskError, exceptions.ClusterCrossSlotError
    if isinstance(error, cluster):
        return "it runs in cluster mode, which RQ does not support. Use one server, or Sentinel"
    if isinstance(error, exceptions.ReadOnlyError):
        return "it is a read-only replica"
    if isinstance(error, exceptions.ConnectionError | exceptions.TimeoutError):
        return UNREACHABLE
    return str(error)


def _connect_embedded(socket: Path, options: dict[str, Any]) -> "Redis":
    import redis

    class PrivateSocket(redis.UnixDomainSocketConnection):
        def _connect(self) -> Any:
            if not is_private(socket.parent):
                raise redis.ConnectionError("the embedded server is not running")
            return super()._connect()  # type: ignore[no-untyped-call]

    pool = redis.ConnectionPool(connection_class=PrivateSocket, path=str(socket), **options)
    return redis.Redis.from_pool(pool)


def _connect_sentinel(url: str, options: dict[str, Any]) -> "Redis":
    from redis.sentinel import Sentinel

    parts = urlsplit(url)
    credentials, _, hosts = parts.netloc.rpartition("@")
    username, _, password = credentials.partition(":")
    master, _, database = parts.path.strip("/").partition("/")
    query = dict(parse_qsl(parts.query))
    if not master or parts.scheme not in ("redis+sentinel", "rediss+sentinel"):
        raise ValueError
    if parts.scheme == "rediss+sentinel":
        options |= {"ssl": True} | {k: v for k, v in query.items() if k.startswith("ssl_")}
    addresses = [urlsplit(f"//{host}") for host in hosts.split(",")]
    sentinel = Sentinel(
        [(address.hostname or "", address.port or SENTINEL_PORT) for address in addresses],
        sentinel_kwargs=options | {"password": query.get("sentinel_password")},
    )
    client: Redis = sentinel.master_for(
        master,
        db=int(database or 0),
        username=unquote(username) or None,
        password=unquote(password) or None,
        **options,
    )
    return client
