"""Searches the shards on another host over HTTP, and defines the messages that hosts exchange."""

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
    """Encode as MessagePack, because merging needs the exact type of each sort value."""
    return msgspec.msgpack.encode(answers)


def encode_legacy_page(page: ShardPage) -> bytes:
    """Encode the reply to a searcher from the first release, which asks one shard at a time."""
    hits = [{k: v for k, v in vars(hit).items() if k != "key_text"} for hit in page.hits]
    released = {name: getattr(page, name) for name in ("total", "sort_values", "directions")}
    return msgspec.msgpack.encode(released | {"hits": hits, "degraded": bool(page.problems)})


def decode_request(body: bytes) -> Request:
    try:
        return msgspec.msgpack.decode(body, type=Request)
    except (msgspec.MsgspecError, RecursionError) as error:
        raise SearchError(f"The request cannot be read: {error}") from None


class RemoteHost:
    """The client for one other host. A search sends it one request for all of its shards."""

    def __init__(self, config: Config, url: str) -> None:
        self._url = url
        self._route = f"{url}/shards/{quote(config.project.name)}/search"
        self._seconds = config.settings.remote_timeout_seconds
        # Import this codec now and not on the first connection: a fork during an import can hang
        # the child.
        codecs.lookup("idna")
        self._reset()
        forks.in_child(self, RemoteHost._reset)

    def _reset(self) -> None:
        """Create a new pool. A child that shared its parent's sockets could read the parent's replies."""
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
                answers = msgspec.msgpack.decode(response.data)
                return {number: _decode_answer(answers[number]) for number in shards}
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
    # A host that sends no facets is too old, and has also ignored the request's newer fields.
    if "facets" not in answer:
        return "runs an older ftsync. Upgrade it."
    return ShardPage(**answer | {"hits": [Hit(**hit) for hit in answer["hits"]]})
