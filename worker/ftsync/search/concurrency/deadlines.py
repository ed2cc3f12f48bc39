"""Stops a search that has run for `search_timeout_seconds`.

A watchdog thread interrupts the search's connection. An SQLite progress handler would be too slow:
FTS5 can spend milliseconds on one instruction, so the handler would have to run every few
instructions, and each run takes the GIL.
"""

import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from ftsync.search.concurrency import forks
from ftsync_producers.shared.errors import StorageError

# The watchdog interrupts again this often, since SQLite ignores an interrupt between statements.
TICK_SECONDS = 0.025
# The watchdog's thread ends once it has found no search this many times in a row.
IDLE_TICKS = 40


class DeadlineError(StorageError):
    def __init__(self, seconds: float) -> None:
        super().__init__(
            f"The search was stopped after {seconds:g} s. "
            "Simplify the query, or raise search_timeout_seconds."
        )


class Deadline:
    """The time limit of one search, shared by all of its shards and rounds."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self._at = time.monotonic() + seconds

    @property
    def has_passed(self) -> bool:
        return time.monotonic() >= self._at

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Extend the deadline by the time that the block takes."""
        started = time.monotonic()
        try:
            yield
        finally:
            self._at += time.monotonic() - started

    @contextmanager
    def enforced(self, db: sqlite3.Connection) -> Iterator[None]:
        """Interrupt `db` and raise DeadlineError if the block runs past the deadline.

        After that error, close the connection, because an interrupt may still be pending on it.
        """
        if self.has_passed:
            raise DeadlineError(self.seconds)
        watch = _watchdog.add(db, self)
        try:
            yield
        except Exception:
            # FTS5 may report an interrupt as another error, which must not be mistaken for
            # corruption.
            if not watch.interrupted:
                raise
        finally:
            _watchdog.remove(db)
        if watch.interrupted:
            raise DeadlineError(self.seconds)


@contextmanager
def exempt(db: sqlite3.Connection) -> Iterator[None]:
    """Suspend the deadline on `db` while the block loads a cache.

    If the deadline interrupted the load, every later search would start it again and time out too.
    """
    watch = _watchdog.watches[db]
    watch.exempt = True
    try:
        with watch.deadline.paused():
            yield
    finally:
        watch.exempt = False


@dataclass
class _Watch:
    deadline: Deadline
    exempt: bool = False
    interrupted: bool = False


class _Watchdog:
    def __init__(self) -> None:
        self.watches: dict[sqlite3.Connection, _Watch] = {}
        self._reset()
        forks.in_child(self, _Watchdog._reset)

    def _reset(self) -> None:
        # The watchdog holds this lock while it interrupts, so no connection is closed or reused
        # meanwhile.
        self._lock = threading.Lock()
        self._is_running = False

    def add(self, db: sqlite3.Connection, deadline: Deadline) -> _Watch:
        with self._lock:
            watch = self.watches[db] = _Watch(deadline)
            if not self._is_running:
                with suppress(RuntimeError):  # no thread can start while Python shuts down
                    threading.Thread(target=self._run, name="ftsync-deadline", daemon=True).start()
                    self._is_running = True
        return watch

    def remove(self, db: sqlite3.Connection) -> None:
        with self._lock:
            del self.watches[db]

    def _run(self) -> None:
        idle_ticks = 0
        while True:
            time.sleep(TICK_SECONDS)
            with self._lock:
                self._interrupt_overdue()
                idle_ticks = 0 if self.watches else idle_ticks + 1
                if idle_ticks >= IDLE_TICKS:
                    self._is_running = False
                    return

    def _interrupt_overdue(self) -> None:
        for db, watch in self.watches.items():
            if not watch.exempt and watch.deadline.has_passed:
                watch.interrupted = True
                db.interrupt()


_watchdog = _Watchdog()
