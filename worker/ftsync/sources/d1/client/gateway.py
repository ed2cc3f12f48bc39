"""Sends SQL to D1 through the gateway, which is the Cloudflare Worker in `deploy/d1`."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import Any, NamedTuple

import msgspec
import urllib3

from ftsync.config import Config
from ftsync_producers.shared.errors import ConfigError, StorageError

TOKEN_VARIABLE = "FTSYNC_D1_TOKEN"
CONNECT_SECONDS = 5.0
MAX_ERROR_CHARACTERS = 300
IDLE_CONNECTIONS = 16
# The gateway runs this many batches at once, which is Cloudflare's limit for one invocation.
BATCHES_AT_ONCE = 6

_OVERLOAD = re.compile(
    r"overload|timed out|time ?out|memory|cpu|too ?big|too large|exceeded|HTTP (413|429|50[34]|524)",
    re.IGNORECASE,
)


class D1Error(StorageError):
    """A batch failed, or its answer was lost. The batch may still have been committed."""

    @property
    def is_overload(self) -> bool:
        """Whether D1 ran out of time, memory or capacity, so that a smaller batch might succeed."""
        return bool(_OVERLOAD.search(str(self)))

    @property
    def is_from_sqlite(self) -> bool:
        """Whether D1 was reached, and its SQLite rejected a statement."""
        return "SQLITE_" in str(self)

    @property
    def is_missing_table(self) -> bool:
        return "no such table" in str(self)


class RefusedError(D1Error):
    """A retry cannot succeed until someone fixes the gateway or the token."""


class Statement(NamedTuple):
    """SQL for D1, whose result columns must have distinct names.

    D1 binds a number as a REAL, so an integer parameter above 2^53 is rounded.
    """

    sql: str
    params: Sequence[str | int | None] = ()


class Answer(msgspec.Struct):
    """The result of one batch. `read` and `written` count the rows that D1 bills."""

    rows: list[list[list[Any]]] = []
    """The result rows of each statement."""
    read: int = 0
    written: int = 0
    error: str | None = None
    size: int = 0
    """This answer's share of the response body, in bytes."""


class _Reply(msgspec.Struct):
    answers: list[Answer] = []
    error: str | None = None


def require_token() -> str:
    token = os.environ.get(TOKEN_VARIABLE, "").strip()
    if not token:
        raise ConfigError(
            f"{TOKEN_VARIABLE} is not set. Give it the gateway's FTSYNC_TOKEN secret."
        )
    if not (token.isascii() and token.isprintable()):
        raise ConfigError(f"{TOKEN_VARIABLE} must be printable ASCII, on one line.")
    return token


class Gateway:
    """An HTTP client for the gateway. Threads may share it."""

    def __init__(self, config: Config) -> None:
        self._token = require_token()
        self._url = config.d1.url
        self.settings = config.d1
        # Turning retries off also turns off redirects, which could send the token to another host.
        self._pool = urllib3.PoolManager(retries=False, maxsize=IDLE_CONNECTIONS)

    def run(self, database: str, statements: Sequence[Statement]) -> Answer:
        """Run the statements as one atomic batch, which sees one snapshot. Raises D1Error."""
        answer = self.run_each({database: statements}, self.settings.timeout_seconds)[database]
        if answer.error is not None:
            cls = RefusedError if "no D1 binding" in answer.error else D1Error
            raise cls(f"d1:{database}: {self._redact(answer.error.removeprefix('D1_ERROR: '))}.")
        return answer

    def run_each(
        self, batches: Mapping[str, Sequence[Statement]], seconds: float
    ) -> dict[str, Answer]:
        """Run one batch on each database, in a single request.

        A failed batch's answer has an `error`.

        Each batch may take `seconds`, counted from when the gateway has a connection for it.
        """
        requested = [
            {"database": database, "statements": [s._asdict() for s in statements]}
            for database, statements in batches.items()
        ]
        body = msgspec.json.encode({"timeout_ms": round(seconds * 1000), "batches": requested})
        reply, size = self._post(body, seconds * math.ceil(len(batches) / BATCHES_AT_ONCE))
        is_valid = len(reply.answers) == len(batches) and all(
            answer.error is not None or len(answer.rows) == len(statements)
            for answer, statements in zip(reply.answers, batches.values(), strict=True)
        )
        if not is_valid:
            raise D1Error(f"{self._url}: does not answer as ftsync's gateway does. Check d1.url.")
        for answer in reply.answers:
            answer.size = size // len(batches)
        return dict(zip(batches, reply.answers, strict=True))

    def close(self) -> None:
        self._pool.clear()

    def _post(self, body: bytes, seconds: float) -> tuple[_Reply, int]:
        try:
            response = self._pool.request(
                "POST",
                self._url,
                body=body,
                headers={
                    "Authorization": f"Bearer {self._token}",
                    "Content-Type": "application/json",
                    "Accept-Encoding": "gzip",
                    "User-Agent": "ftsync",
                },
                # Wait longer than the gateway's own time-out, whose error names the slow database.
                timeout=urllib3.Timeout(connect=CONNECT_SECONDS, read=seconds * 1.5),
            )
        except urllib3.exceptions.HTTPError as error:
            raise D1Error(f"{self._url}: {self._redact(_describe(error))}.") from None
        try:
            reply = msgspec.json.decode(response.data, type=_Reply)
        except (msgspec.MsgspecError, ValueError, RecursionError):
            reply = _Reply()
        if response.status == HTTPStatus.OK:
            return reply, len(response.data)
        if reply.error is None:
            raise D1Error(f"{self._url}: answered HTTP {response.status}, in place of the gateway.")
        fix = f" Check {TOKEN_VARIABLE}." if response.status == HTTPStatus.UNAUTHORIZED else ""
        raise RefusedError(f"{self._url}: the gateway refuses: {self._redact(reply.error)}.{fix}")

    def _redact(self, text: str) -> str:
        return text.replace(self._token, "…")[:MAX_ERROR_CHARACTERS].rstrip(".")


def _describe(error: urllib3.exceptions.HTTPError) -> str:
    if isinstance(error, urllib3.exceptions.ReadTimeoutError):
        return "the gateway timed out"
    if isinstance(error, urllib3.exceptions.ProtocolError):
        return "the connection to the gateway was lost"
    cause = error.__cause__ or error
    return f"the gateway cannot be reached ({getattr(cause, 'strerror', None) or cause})"
