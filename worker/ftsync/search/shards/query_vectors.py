"""Embedding a search's query, with a time limit on the user's embedder."""

import contextvars
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from pathlib import Path
from typing import NamedTuple

from ftsync.errors import EntityError
from ftsync.indexes import embedder
from ftsync.indexes.spec import Embedder
from ftsync.search.concurrency import forks
from ftsync.search.concurrency.deadlines import Deadline
from ftsync.search.concurrency.threads import DaemonPool
from ftsync_producers.shared.errors import ConfigError, StorageError

# The share of `search_timeout_seconds` that an embedder may take. The rest is left for searching.
SHARE_OF_TIMEOUT = 0.5
# The time allowed to import an embedder or load a model. It does not count towards the deadline.
LOAD_SECONDS = 60.0
# While a timed-out call is still running, the embedder is tried again only this often.
RETRY_SECONDS = 30.0

EmbedQuery = Callable[[Embedder], bytes]
"""Returns the query's vector from this embedder, or raises StorageError."""
_Outcome = bytes | EntityError

_pool = DaemonPool("ftsync-embed")


class _Overdue(NamedTuple):
    call: Future[_Outcome]
    retry_at: float


class QueryEmbedder:
    """Embeds queries. After a call times out, later searches fail at once instead of piling up."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._reset()
        forks.in_child(self, QueryEmbedder._reset)

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._overdue: dict[Embedder, _Overdue] = {}

    def for_search(self, query: str, deadline: Deadline) -> EmbedQuery:
        """Return a function that embeds the query only once, however many shards call it."""
        lock, outcomes = threading.Lock(), {}

        def embed_query(model: Embedder) -> bytes:
            with lock:
                if model not in outcomes:
                    outcomes[model] = self._embed(model, query, deadline)
            if isinstance(vector := outcomes[model], EntityError):
                raise StorageError(f"The query cannot be embedded: {vector}")
            return vector

        return embed_query

    def _embed(self, model: Embedder, query: str, deadline: Deadline) -> _Outcome:
        if not self._may_try(model):
            return EntityError("the embedder has still not answered an earlier search.")
        loaded, context = threading.Event(), contextvars.copy_context()

        def load_and_embed() -> _Outcome:
            try:
                embedder.load(model, self._folder)
            except ConfigError as error:
                return EntityError(str(error))
            finally:
                loaded.set()
            return embedder.embed(model, self._folder, [query])[0]

        call = _pool.submit(lambda: context.run(load_and_embed))
        with deadline.paused():
            loaded.wait(LOAD_SECONDS)
        seconds = deadline.seconds * SHARE_OF_TIMEOUT
        is_done = bool(wait([call], seconds).done)
        with self._lock:
            if is_done:
                self._overdue.pop(model, None)
                return call.result()
            self._overdue[model] = _Overdue(call, time.monotonic() + RETRY_SECONDS)
        return EntityError(
            f"the embedder did not answer within {seconds:g} s, half of search_timeout_seconds."
        )

    def _may_try(self, model: Embedder) -> bool:
        with self._lock:
            if (overdue := self._overdue.get(model)) is None or overdue.call.done():
                return True
            if time.monotonic() < overdue.retry_at:
                return False
            self._overdue[model] = _Overdue(overdue.call, time.monotonic() + RETRY_SECONDS)
            return True
