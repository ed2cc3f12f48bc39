"""Serving the application with Waitress, on a thread."""

import ipaddress
import logging
import socket
import threading
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

from waitress import wasyncore
from waitress.server import create_server

from ftsync.config import Config
from ftsync.http.app import App
from ftsync_producers.errors import ConfigError
from ftsync_producers.project import Shard

THREADS = 8
MAX_REQUEST_BYTES = 64 * 1024


@contextmanager
def serving(
    config: Config, shards: Sequence[Shard], listen: str, *, expect_workers: bool
) -> Iterator[str]:
    """Yields the server's URL."""
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)
    with _bind(listen) as listener:
        host, port = listener.getsockname()[:2]
        loopback = ipaddress.ip_address(host).is_loopback
        with closing(App(config, shards, loopback=loopback, expect_workers=expect_workers)) as app:
            channels: dict[int, Any] = {}
            server: Any = create_server(
                app,
                channels,
                sockets=[listener],
                threads=THREADS,
                ident="ftsync",
                asyncore_use_poll=True,
                max_request_header_size=MAX_REQUEST_BYTES,
                max_request_body_size=MAX_REQUEST_BYTES,
            )
            thread = threading.Thread(target=server.run, name="ftsync-http", daemon=True)
            thread.start()
            try:
                yield f"http://{f'[{host}]' if ':' in host else host}:{port}"
            finally:
                server.task_dispatcher.shutdown()
                server.trigger.pull_trigger(lambda: wasyncore.close_all(channels))
                thread.join()


def _bind(listen: str) -> socket.socket:
    host, found, port = listen.rpartition(":")
    if not (found and port.isdecimal() and int(port) < 2**16):
        raise ConfigError("--listen: write HOST:PORT, such as 127.0.0.1:9464.")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host.strip("[]") or "127.0.0.1", int(port)), family=family)
    except OSError as error:
        raise ConfigError(
            f"Cannot listen on {listen}: {error.strerror}. Choose another with --listen."
        ) from None
