"""Searching the shards that another host holds, through that host's HTTP route."""

import codecs
import os
from collections.abc import Sequence
from http import HTTPStatus
from typing import Any
from urllib.parse import quote

import msgspec

from ftsync.config import Config
from ftsync.errors import SearchError
from ftsync.search.concurrency import forks
from ftsync.search.results import Answers, Hit, Request, ShardPage
from ftsync_producers.shared.errors import StorageError

CONTENT_TYPE = "application/msgpack"
IDLE_CONNECTIONS = 8
# Marks a request that may wait for an embedder, so that the host can queue it apart from the others.
EMBEDS_HEADER = "Ftsync-Embeds"


def token() -> str | None:
    return os.environ.get("FTSYNC_TOKEN") or None


def authorization() -> dict[str, str]:
    return {"Authorization": f"Bearer {token()}"} if token() else {}


def encode_answers(answers: Answers) -> bytes:
    """MessagePack, because merging needs each sort value's exact type."""
    return msgspec.msgpack.encode(answers)


def encode_single(page: ShardPage) -> bytes:
    """For the route that asks one shard at a time, as searchers of the first release do."""
    hits = [
        {name: value for name, value in vars(hit).items() if name != "key_text"}
        for hit in page.hits
    ]
    released = {name: getattr(page, name) for name in ("total", "sort_values", "directions")}
    return msgspec.msgpack.encode(released | {"hits": hits, "degraded": bool(page.problems)})


def decode_request(body: bytes) -> Request:
    try:
        return msgspec.msgpack.decode(body, type=Request)
    except (msgspec.MsgspecError, RecursionError) as error:
        raise SearchError(f"The request cannot be read: {error}") from None


class RemoteHost:
    """One pool of connections, and one request for each search, however many shards it holds."""

    def __init__(self, config: Config, url: str) -> None:
        self._url = url
        self._route = f"{url}/shards/{quote(config.project.name)}/search"
        self._seconds = config.settings.remote_timeout_seconds
        # The first connection would import this, and a fork during an import can hang the child.
        codecs.lookup("idna")
        self._reset()
        forks.in_child(self, RemoteHost._reset)

    def _reset(self) -> None:
        """A child that shared its parent's sockets could read the answer to the other's search."""
        import urllib3

        timeout = urllib3.Timeout(total=self._seconds)
        self._pool = urllib3.PoolManager(timeout=timeout, retries=False, maxsize=IDLE_CONNECTIONS)

    def search(self, shards: Sequence[int], request: Request, *, embeds: bool) -> Answers:
        try:
            answers = self._ask(shards, request, {EMBEDS_HEADER: "1"} if embeds else {})
        except StorageError as error:
            answers = dict.fromkeys(shards, str(error))
        return {n: f"{self._url}: {a}" if isinstance(a, str) else a for n, a in answers.items()}

    def _ask(self, shards: Sequence[int], request: Request, headers: dict[str, str]) -> Answers:
        import urllib3

        try:
            response = self._pool.request(
                "POST",
                f"{self._route}?{','.join(map(str, shards))}",
                body=msgspec.msgpack.encode(request),
                headers={"Content-Type": CONTENT_TYPE} | headers | authorization(),
            )
            if response.status == HTTPStatus.OK:
                found = msgspec.msgpack.decode(response.data)
                return {number: _decode_answer(found[number]) for number in shards}
            if response.status == HTTPStatus.REQUEST_ENTITY_TOO_LARGE:
                raise StorageError(
                    "refused the request as too large. Upgrade its ftsync, or raise its proxy's limit."
                )
            reason: Any = msgspec.json.decode(response.data)["error"]
        except urllib3.exceptions.HTTPError as error:
            raise StorageError(str(error)) from None
        except (msgspec.MsgspecError, TypeError, LookupError):
            raise StorageError(f"did not answer as ftsync does (HTTP {response.status}).") from None
        if response.status == HTTPStatus.METHOD_NOT_ALLOWED:
            reason = "runs an older ftsync. Upgrade it."
        raise (SearchError if response.status == HTTPStatus.BAD_REQUEST else StorageError)(reason)

    def close(self) -> None:
        self._pool.clear()


def _decode_answer(answer: Any) -> ShardPage | str:
    if isinstance(answer, str):
        return answer
    if "facets" not in answer:  # so it has also ignored the parts of the request that are new to it
        return "runs an older ftsync. Upgrade it."
    return ShardPage(**answer | {"hits": [Hit(**hit) for hit in answer["hits"]]})
