"""Sending SQL to D1, through the Worker in `deploy/d1`."""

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
# The gateway runs this many batches at once, which is all that Cloudflare allows an invocation.
BATCHES_AT_ONCE = 6

_OVERLOAD = re.compile(
    r"overload|timed out|time ?out|memory|cpu|too ?big|too large|exceeded|HTTP (413|429|50[34]|524)",
    re.IGNORECASE,
)


class D1Error(StorageError):
    """A batch failed, or its answer was lost. It may have been committed all the same."""

    @property
    def is_overload(self) -> bool:
        """Whether a smaller batch would stand a better chance."""
        return bool(_OVERLOAD.search(str(self)))

    @property
    def is_from_sqlite(self) -> bool:
        """Whether D1 was reached, and its SQLite rejected a statement."""
        return "SQLITE_" in str(self)

    @property
    def is_missing_table(self) -> bool:
        return "no such table" in str(self)


class RefusedError(D1Error):
    """Asking again will not help until someone has mended the gateway or the token."""


class Statement(NamedTuple):
    """Its columns need distinct names. A number is bound as a REAL, and rounded past 2^53."""

    sql: str
    params: Sequence[str | int | None] = ()


class Answer(msgspec.Struct):
    rows: list[list[list[Any]]] = []
    """For each statement."""
    read: int = 0
    written: int = 0
    error: str | None = None
    size: int = 0
    """The bytes that it took to send."""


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
    """Safe across threads."""

    def __init__(self, config: Config) -> None:
        self._token = require_token()
        self._url = config.d1.url
        self._seconds = config.d1.timeout_seconds
        # With no retries there are no redirects either, which would take the token elsewhere.
        self._pool = urllib3.PoolManager(retries=False, maxsize=IDLE_CONNECTIONS)

    def run(self, database: str, statements: Sequence[Statement]) -> Answer:
        """One atomic batch, which sees one snapshot. Raises D1Error."""
        answer = self.run_each({database: statements}, self._seconds)[database]
        if answer.error is not None:
            kind = RefusedError if "no D1 binding" in answer.error else D1Error
            raise kind(f"d1:{database}: {self._shown(answer.error.removeprefix('D1_ERROR: '))}.")
        return answer

    def run_each(
        self, batches: Mapping[str, Sequence[Statement]], seconds: float
    ) -> dict[str, Answer]:
        """A batch for each database, in one request. Those that fail have an `error`.

        Each batch gets `seconds`, counted from when the gateway has a connection for it.
        """
        listed = [
            {"database": database, "statements": [s._asdict() for s in statements]}
            for database, statements in batches.items()
        ]
        body = msgspec.json.encode({"timeout_ms": round(seconds * 1000), "batches": listed})
        reply, size = self._post(body, seconds * math.ceil(len(batches) / BATCHES_AT_ONCE))
        fits = len(reply.answers) == len(batches) and all(
            answer.error is not None or len(answer.rows) == len(statements)
            for answer, statements in zip(reply.answers, batches.values(), strict=True)
        )
        if not fits:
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
                # The gateway keeps to `seconds` itself, and can say which database was slow.
                timeout=urllib3.Timeout(connect=CONNECT_SECONDS, read=seconds * 1.5),
            )
        except urllib3.exceptions.HTTPError as error:
            raise D1Error(f"{self._url}: {self._shown(_why(error))}.") from None
        try:
            reply = msgspec.json.decode(response.data, type=_Reply)
        except (msgspec.MsgspecError, ValueError, RecursionError):
            reply = _Reply()
        if response.status == HTTPStatus.OK:
            return reply, len(response.data)
        if reply.error is None:
            raise D1Error(f"{self._url}: answered HTTP {response.status}, in place of the gateway.")
        fix = f" Check {TOKEN_VARIABLE}." if response.status == HTTPStatus.UNAUTHORIZED else ""
        raise RefusedError(f"{self._url}: the gateway refuses: {self._shown(reply.error)}.{fix}")

    def _shown(self, text: str) -> str:
        return text.replace(self._token, "…")[:MAX_ERROR_CHARACTERS].rstrip(".")


def _why(error: urllib3.exceptions.HTTPError) -> str:
    if isinstance(error, urllib3.exceptions.ReadTimeoutError):
        return "the gateway timed out"
    if isinstance(error, urllib3.exceptions.ProtocolError):
        return "the connection to the gateway was lost"
    cause = error.__cause__ or error
    return f"the gateway cannot be reached ({getattr(cause, 'strerror', None) or cause})"
