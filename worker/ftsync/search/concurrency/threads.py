"""The pools of threads that searches use. A forked child has none of the threads, and starts anew."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from queue import SimpleQueue
from typing import Any, TypeVar

from ftsync.search.concurrency import forks

MAX_THREADS = 32

Result = TypeVar("Result")


class SearchPools:
    """Searches that may wait for an embedder have their own pool, so text never queues behind them."""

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
    """For calls that may never return. Python would wait at exit for a ThreadPoolExecutor's."""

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
