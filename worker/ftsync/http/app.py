"""The WSGI application.

It serves the search page, `/search/<index>`, `/metrics` and `/healthz`. Other ftsync hosts search
this host's shards through `/shards/<project>/search`.
"""

import hmac
import ipaddress
import logging
import re
import time
from collections.abc import Container, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from http import HTTPStatus
from typing import NamedTuple
from urllib.parse import urlsplit
from wsgiref.types import StartResponse, WSGIEnvironment

from prometheus_client import CollectorRegistry, disable_created_metrics, generate_latest

from ftsync.config import Config, load_config
from ftsync.errors import SearchError, UnknownIndexError
from ftsync.http import page, parameters
from ftsync.observe import healthz
from ftsync.observe.metrics import FileCollector, SearchMetrics
from ftsync.observe.status import Status, read_status
from ftsync.search.concurrency.deadlines import Deadline
from ftsync.search.searcher import ServerSearcher
from ftsync.search.shards import remote
from ftsync.search.shards.host import LocalHost
from ftsync.search.shards.placement import NOT_FOLLOWED, Following, Placement, PlacementWatch
from ftsync_producers.shared.changes import broker
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.errors import ConfigError, FtsyncError, StorageError
from ftsync_producers.shared.values import dump_json

log = logging.getLogger("ftsync.http")

# The server sets this header to the `time.monotonic()` at which it queued the request.
QUEUED_AT = "X_QUEUED_AT"
_EMBEDS = remote.EMBEDS_HEADER.upper().replace("-", "_")
_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class Response(NamedTuple):
    status: HTTPStatus
    body: bytes
    content_type: str = "application/json"


def _error(status: HTTPStatus, reason: object) -> Response:
    return Response(status, dump_json({"error": str(reason).encode(errors="replace").decode()}))


def _decoded(path: str) -> str:
    return path.encode("latin-1").decode(errors="replace")


def _host_name(address: str) -> str:
    """Return the lower-case host name of a URL or a Host header, or "" if it is malformed."""
    url = address if "://" in address else f"//{address}"
    try:
        return (urlsplit(url).hostname or "").rstrip(".")
    except ValueError:
        return ""


class _LocalShards:
    """The connections to this host's shards and to Redis, for one placement of the shards."""

    def __init__(self, placement: Placement) -> None:
        self._placement = placement
        self._redis = broker.connect(placement.config.project)
        self.host = LocalHost(placement.config, placement.shards, open_the_source=True)

    def status(self) -> Status:
        return read_status(self._placement.config, self._placement.shards, self._redis)

    def close(self) -> None:
        self._redis.close()
        self.host.close()


class App:
    def __init__(
        self,
        config: Config,
        shards: Sequence[Shard],
        *,
        loopback: bool,
        expect_workers: bool,
        only: tuple[int, ...] = (),
    ) -> None:
        self._watch = PlacementWatch(config, shards, only)
        self._loopback = loopback
        self._expect_workers = expect_workers
        self._searcher = ServerSearcher(config.project.path)
        self._local = Following(self._watch, _LocalShards)
        self._registry = CollectorRegistry()
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self._registry.register(FileCollector(self._status))
        self._searches = SearchMetrics(self._registry, config.indexes)

    @property
    def _config(self) -> Config:
        return self._watch.latest.config

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        try:
            response = self._route(environ)
        except UnknownIndexError as error:
            response = _error(HTTPStatus.NOT_FOUND, error)
        except SearchError as error:
            response = _error(HTTPStatus.BAD_REQUEST, error)
        except FtsyncError as error:
            log.error("A search failed: %s", error)
            response = _error(HTTPStatus.SERVICE_UNAVAILABLE, error)
        headers = [
            ("Content-Type", response.content_type),
            ("Content-Length", str(len(response.body))),
            ("X-Content-Type-Options", "nosniff"),
            ("Content-Security-Policy", page.POLICY),
        ]
        if response.status == HTTPStatus.UNAUTHORIZED:
            headers.append(("WWW-Authenticate", "Bearer"))
        start_response(f"{response.status.value} {response.status.phrase}", headers)
        return [] if environ["REQUEST_METHOD"] == "HEAD" else [response.body]

    def close(self) -> None:
        self._searcher.close()
        self._local.close()

    def may_embed(self, path: str, query_string: str, headers: Container[str]) -> bool:
        """Return whether a request may wait for an embedder. `headers` has Waitress's upper-case names."""
        index = _decoded(path).removeprefix("/search/")
        is_hybrid = re.search("(?:^|&)hybrid=[^&]", query_string) is not None
        return is_hybrid or _EMBEDS in headers or self._searcher.embeds(index)

    def _route(self, environ: WSGIEnvironment) -> Response:
        path = _decoded(environ["PATH_INFO"])
        if between_hosts := re.fullmatch(r"/shards/([^/]+)/(?:([0-9]{1,9})/)?search", path):
            project, only = between_hosts.groups()
            return self._refusal(environ) or self._search_shards(project, only, environ)
        if environ["REQUEST_METHOD"] not in ("GET", "HEAD"):
            return _error(HTTPStatus.METHOD_NOT_ALLOWED, "Use GET.")
        if path.startswith("/search/"):
            return self._refusal(environ) or self._search(path.removeprefix("/search/"), environ)
        if path == "/page/overview":
            return self._refusal(environ) or self._overview()
        if path in page.static_files():
            return Response(HTTPStatus.OK, *page.static_files()[path])
        if path == "/metrics":
            return Response(HTTPStatus.OK, generate_latest(self._registry), _METRICS_TYPE)
        if path == "/healthz":
            return self._health()
        routes = "The routes are /, /search/<index>, /metrics and /healthz."
        return _error(HTTPStatus.NOT_FOUND, routes)

    def _refusal(self, environ: WSGIEnvironment) -> Response | None:
        """Return an error response if the client may not search, or else None."""
        token = remote.token()
        scheme, _, sent_token = environ.get("HTTP_AUTHORIZATION", "").partition(" ")
        if token is None and not self._loopback:
            reason = "Search is off: set FTSYNC_TOKEN, since the server listens beyond loopback."
            body = dump_json({"error": reason, "token_is_unset": True})
            return Response(HTTPStatus.UNAUTHORIZED, body)
        if token is None and not self._is_own_name(host := environ.get("HTTP_HOST", "localhost")):
            return _error(
                HTTPStatus.FORBIDDEN,
                f'Search is refused for the host name "{host[:100]}", which a web page could point '
                "at this machine. For a proxy, add its name to `allowed_hosts`, or set FTSYNC_TOKEN.",
            )
        if token and not (
            scheme.lower() == "bearer"
            and hmac.compare_digest(sent_token.encode("latin-1"), token.encode())
        ):
            return _error(HTTPStatus.UNAUTHORIZED, "Send the header Authorization: Bearer <token>.")
        return None

    def _is_own_name(self, host: str) -> bool:
        """Return whether the Host header is safe from DNS rebinding.

        Any IP address is safe: a browser lets a page read the reply only if the page itself was
        loaded from that address.
        """
        name = _host_name(host)
        with suppress(ValueError):
            return bool(ipaddress.ip_address(name))
        config = self._watch.look().config
        allowed = [*config.settings.allowed_hosts, *config.remote.values()]
        return name in ("localhost", *map(_host_name, allowed)) or name.endswith(".localhost")

    def _status(self) -> Status:
        with self._local.use() as local:
            return local.status()

    def _problems(self, status: Status) -> list[str]:
        workers = self._expect_workers
        redis = workers or self._config.project.redis_url is not None
        problems = list(healthz.problems(status, expect_redis=redis, expect_workers=workers))
        return [*problems, f"{NOT_FOLLOWED} Its log says why."] if self._watch.error else problems

    def _overview(self) -> Response:
        status, config = self._status(), self._config
        with suppress(ConfigError):  # an index may have been added since the server started
            config = replace(config, indexes=load_config(config.project.origin).indexes)
        overview = page.overview(config, status, self._problems(status))
        return Response(HTTPStatus.OK, dump_json(overview))

    def _health(self) -> Response:
        problems = self._problems(self._status())
        status = HTTPStatus.SERVICE_UNAVAILABLE if problems else HTTPStatus.OK
        return Response(status, dump_json({"ok": not problems, "problems": problems}))

    def _refuse_overdue(self, environ: WSGIEnvironment) -> None:
        """Refuse a search that has waited in the queue for longer than the search timeout.

        Otherwise each queued search could run for a full timeout, long after its client gave up.
        """
        now, seconds = time.monotonic(), self._config.settings.search_timeout_seconds
        if now - float(environ.get(f"HTTP_{QUEUED_AT}", now)) > seconds:
            raise StorageError(
                f"The server is busy: the search waited over {seconds:g} s for a thread. Try again."
            )

    def _search(self, index: str, environ: WSGIEnvironment) -> Response:
        started, outcome = time.perf_counter(), "error"
        try:
            self._refuse_overdue(environ)
            arguments = parameters.search_arguments(environ.get("QUERY_STRING", ""))
            result = self._searcher.search(index, **arguments)
            outcome = "partial" if result.partial else "degraded" if result.degraded else "ok"
        except SearchError:
            outcome = "refused"
            raise
        finally:
            # Label only indexes that exist, or any client could create unlimited metric series.
            if index in self._config.indexes or outcome in ("ok", "partial", "degraded"):
                self._searches.requests.labels(index, outcome).inc()
                self._searches.seconds.labels(index).observe(time.perf_counter() - started)
        return Response(HTTPStatus.OK, dump_json(result))

    def _search_shards(self, project: str, only: str | None, environ: WSGIEnvironment) -> Response:
        """Answer another host. The query string lists the shards, unless the path names `only` one."""
        numbers = only or environ.get("QUERY_STRING", "")
        is_well_formed = re.fullmatch(r"([0-9]{1,9},)+", f"{numbers},")
        if project != self._config.project.name or not is_well_formed:
            return _error(HTTPStatus.NOT_FOUND, "This host has no such shards of that project.")
        self._refuse_overdue(environ)
        request = remote.decode_request(environ["wsgi.input"].read())
        if request.limit > (most := parameters.MAX_OFFSET + parameters.MAX_LIMIT):
            raise SearchError(f"With a remote shard, offset + limit must be at most {most:,}.")
        shards = sorted(set(map(int, numbers.split(","))))
        deadline = Deadline(self._config.settings.search_timeout_seconds)
        embeds = f"HTTP_{_EMBEDS}" in environ
        with self._local.use() as local:
            answers = local.host.search(shards, request, deadline, embeds=embeds)
        if not only:
            return Response(HTTPStatus.OK, remote.encode_answers(answers), remote.CONTENT_TYPE)
        if isinstance(answer := answers[int(only)], str):
            raise StorageError(answer)
        return Response(HTTPStatus.OK, remote.encode_legacy_page(answer), remote.CONTENT_TYPE)
