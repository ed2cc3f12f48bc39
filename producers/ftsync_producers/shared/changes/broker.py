"""Where a project's Redis is, and what its keys are called."""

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

# Redis is never needed for correctness, so giving up early on a frozen one costs nothing.
TIMEOUT_SECONDS = 1.5
# Relays stop adding to a stream of this length: the outbox holds their events until workers return.
MAX_STREAM_ENTRIES = 500
SENTINEL_PORT = 26379
UNREACHABLE = "not reachable"

# Options in a URL outrank keywords, and these would change the shape of every reply.
_REPLY_OPTIONS = re.compile(r"(?<=[?&])(?:protocol|decode_responses|legacy_responses)=[^&]*")


def key(project: Project, shard: int, name: str) -> str:
    return f"ftsync:{project.name}:{shard}:{name}"


def stream_key(project: Project, shard: int) -> str:
    return key(project, shard, "events")


def stream_order(entry_id: str) -> tuple[int, int]:
    milliseconds, _, sequence = entry_id.partition("-")
    return int(milliseconds), int(sequence)


def embedded_socket(project: Project) -> Path:
    """The same for every process of the project, and short enough for a socket's address."""
    paths = [project.path.resolve()]
    if project.varies:  # or a test's events would reach the workers of the development database
        paths += [database.parent.resolve() / database.name for database in project.databases]
    digest = hashlib.sha256(b"\0".join(map(os.fsencode, paths))).hexdigest()[:16]
    # Not TMPDIR, which differs between the processes that must meet here.
    return Path(f"/tmp/ftsync-{os.getuid()}-{digest}/valkey.sock")


def is_private(folder: Path) -> bool:
    try:
        found = folder.lstat()
    except OSError:
        return False
    return stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o077


def describe(project: Project) -> str:
    """The address of the project's Redis, with no credentials."""
    if project.redis_url is None:
        return f"unix://{embedded_socket(project)}"
    scheme, found, rest = project.redis_url.partition("://")
    address, _, options = rest.rpartition("@")[2].partition("?")
    if not found or ("?" in rest.rpartition("@")[0] and not options):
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
    """Why Redis cannot be used. The words of a mistyped URL's error can hold part of its password."""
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
