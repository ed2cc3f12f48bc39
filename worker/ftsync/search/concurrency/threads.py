"""Thread pools for searches. A forked child inherits no threads, so each pool resets itself there."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from queue import SimpleQueue
from typing import Any, TypeVar

from ftsync.search.concurrency import forks

MAX_THREADS = 32

Result = TypeVar("Result")


class SearchPools:
    """Two pools, so that text searches never queue behind searches that wait for an embedder."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._reset()
        forks.in_child(self, SearchPools._reset)

    def _reset(self) -> None:
        self._text = ThreadPoolExecutor(MAX_THREADS, self._name)
        self._vector = ThreadPoolExecutor(MAX_THREADS, f"{self._name}-vector")

    def choose(self, *, embeds: bool) -> ThreadPoolExecutor:
        return self._vector if embeds else self._text

    def shutdown(self) -> None:
        self._text.shutdown()
        self._vector.shutdown()


class DaemonPool:
    """A pool of daemon threads, for calls that may never return.

    A ThreadPoolExecutor would make Python wait for such a call at exit.
    """

    def __init__(self, name: str) -> None:
        self._name = name
        self._reset()
        forks.in_child(self, DaemonPool._reset)

    def _reset(self) -> None:
        self._calls: SimpleQueue[tuple[Future[Any], Callable[[], Any]]] = SimpleQueue()
        self._idle = threading.Semaphore(0)
        self._unstarted = threading.Semaphore(MAX_THREADS)

    def submit(self, call: Callable[[], Result]) -> Future[Result]:
        future: Future[Result] = Future()
        self._calls.put((future, call))
        if not self._idle.acquire(blocking=False) and self._unstarted.acquire(blocking=False):
            threading.Thread(target=self._work, name=self._name, daemon=True).start()
        return future

    def _work(self) -> None:
        while True:
            future, call = self._calls.get()
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(call())
                except BaseException as error:  # raised again in the thread that waits
                    future.set_exception(error)
            self._idle.release()
