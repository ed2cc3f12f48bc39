"""Searching a shard that another host holds, through that host's HTTP route."""

import os
from typing import Any
from urllib.parse import quote

import msgspec

from ftsync.config import Config
from ftsync.errors import SearchError
from ftsync.search.results import Hit, Request, ShardPage
from ftsync_producers.errors import StorageError

CONTENT_TYPE = "application/msgpack"


def token() -> str | None:
    return os.environ.get("FTSYNC_TOKEN") or None


def authorization() -> dict[str, str]:
    return {"Authorization": f"Bearer {token()}"} if token() else {}


def encode(message: Request | ShardPage) -> bytes:
    """MessagePack, because merging needs each sort value's exact type."""
    return msgspec.msgpack.encode(message)


def decode_request(body: bytes) -> Request:
    try:
        return msgspec.msgpack.decode(body, type=Request)
    except (msgspec.MsgspecError, RecursionError) as error:
        raise SearchError(f"The request cannot be read: {error}") from None


class RemoteShard:
    def __init__(self, config: Config, number: int) -> None:
        import urllib3

        self._url = config.remote[number]
        self._route = f"{self._url}/shards/{quote(config.project.name)}/{number}/search"
        timeout = urllib3.Timeout(total=config.settings.remote_timeout_seconds)
        self._pool = urllib3.PoolManager(timeout=timeout, retries=False, maxsize=8)

    def search(self, request: Request, embed_query: object) -> ShardPage:
        import urllib3

        headers = {"Content-Type": CONTENT_TYPE} | authorization()
        try:
            response = self._pool.request(
                "POST", self._route, body=encode(request), headers=headers
            )
            if response.status == 200:
                page = msgspec.msgpack.decode(response.data)
                return ShardPage(**page | {"hits": [Hit(**hit) for hit in page["hits"]]})
            reason: Any = msgspec.json.decode(response.data)["error"]
        except urllib3.exceptions.HTTPError as error:
            raise StorageError(f"{self._url}: {error}") from None
        except (msgspec.MsgspecError, TypeError, KeyError):
            raise StorageError(
                f"{self._url}: did not answer as ftsync does (HTTP {response.status})."
            ) from None
        raise (
            SearchError(reason)
            if response.status == 400
            else StorageError(f"{self._url}: {reason}")
        )

    def close(self) -> None:
        self._pool.clear()
