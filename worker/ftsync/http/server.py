"""Runs the WSGI application under Waitress, on a background thread."""

import ipaddress
import logging
import socket
import threading
import time
from collections.abc import Iterator, Sequence, Sized
from contextlib import closing, contextmanager
from itertools import product
from typing import Any

from waitress import wasyncore
from waitress.server import create_server
from waitress.task import ThreadedTaskDispatcher

from ftsync.config import Config
from ftsync.http.app import QUEUED_AT, App
from ftsync.search.query import filters
from ftsync.storage.descriptors import allow_descriptors
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.errors import ConfigError

# The size of the thread pool for each path prefix. Separate pools keep health checks from waiting
# behind searches, and keep two hosts that search each other from deadlocking on each other's
# threads.
THREADS = {"/search/": 8, "/shards/": 8, "/page/": 2, "": 2}
# These prefixes have a second pool, for the searches that may wait for an embedder.
EMBEDDING_PATHS = ("/search/", "/shards/")
MAX_CONNECTIONS = 2000
IDLE_CONNECTION_SECONDS = 30
# Room for a URL with the most values that filters may have, each as long as a UUID or an email address.
MAX_HEADER_BYTES = 1024 * 1024
# Room for the largest filters, at four bytes a character, and as much again for a hybrid search's keys.
MAX_BODY_BYTES = 8 * filters.MAX_CHARACTERS


class _Dispatcher:
    """Replaces Waitress's single thread pool with one pool for each class of request."""

    def __init__(self, app: App, channels: Sized, max_connections: int) -> None:
        self._app = app
        self._channels = channels
        self._max_connections = max_connections
        keys = [*product(THREADS, [False]), *product(EMBEDDING_PATHS, [True])]
        self._pools = {key: ThreadedTaskDispatcher() for key in keys}
        for (prefix, _), pool in self._pools.items():
            pool.set_thread_count(THREADS[prefix])

    def add_task(self, channel: Any) -> None:
        request = channel.requests[0]
        request.headers[QUEUED_AT] = str(time.monotonic())
        # Waitress accepts no new clients at its limit, so stop keeping connections alive at half of
        # it.
        if len(self._channels) > self._max_connections // 2:
            request.headers["CONNECTION"] = "close"
        path = getattr(request, "path", "")  # a malformed request has none
        prefix = next(prefix for prefix in THREADS if path.startswith(prefix))
        embeds = prefix in EMBEDDING_PATHS and self._app.may_embed(
            path, request.query, request.headers
        )
        self._pools[prefix, embeds].add_task(channel)

    def shutdown(self) -> None:
        for pool in self._pools.values():
            pool.shutdown()


@contextmanager
def serving(
    config: Config,
    shards: Sequence[Shard],
    listen: str,
    *,
    expect_workers: bool,
    only: tuple[int, ...] = (),
) -> Iterator[str]:
    """Serve for the duration of the block, and yield the server's URL.

    When the config's shards change, the server follows them. If `only` is not empty, it serves just
    those shard numbers.
    """
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)
    with _bind(listen) as listener:
        host, port = listener.getsockname()[:2]
        loopback = ipaddress.ip_address(host).is_loopback
        app = App(config, shards, loopback=loopback, expect_workers=expect_workers, only=only)
        with closing(app):
            channels: dict[int, Any] = {}
            max_connections = _connection_limit()
            dispatcher: Any = _Dispatcher(app, channels, max_connections)
            server: Any = create_server(
                app,
                channels,
                sockets=[listener],
                _dispatcher=dispatcher,
                connection_limit=max_connections,
                channel_timeout=IDLE_CONNECTION_SECONDS,
                ident="ftsync",
                asyncore_use_poll=True,
                max_request_header_size=MAX_HEADER_BYTES,
                max_request_body_size=MAX_BODY_BYTES,
            )
            thread = threading.Thread(target=server.run, name="ftsync-http", daemon=True)
            thread.start()
            try:
                yield f"http://{f'[{host}]' if ':' in host else host}:{port}"
            finally:
                dispatcher.shutdown()
                server.trigger.pull_trigger(lambda: wasyncore.close_all(channels))
                thread.join()


def _connection_limit() -> int:
    """Allow connections at most half of the file descriptors, leaving the rest for the shards."""
    return min(allow_descriptors(2 * MAX_CONNECTIONS) // 2, MAX_CONNECTIONS)


def _bind(listen: str) -> socket.socket:
    host, colon, port = listen.rpartition(":")
    if not (colon and port.isdecimal() and int(port) < 2**16):
        raise ConfigError("--listen: write HOST:PORT, such as 127.0.0.1:9464.")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host.strip("[]") or "127.0.0.1", int(port)), family=family)
    except OSError as error:
        raise ConfigError(
            f"Cannot listen on {listen}: {error.strerror}. Choose another with --listen."
        ) from None
