"""Stopping a search that has run for `search_timeout_seconds`.

A watchdog thread interrupts the search's connection. A progress handler would not do: FTS5 can work
for milliseconds in one instruction, so the handler would have to run often, and each run takes the GIL.
"""

import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from ftsync.search.concurrency import forks
from ftsync_producers.shared.errors import StorageError

# SQLite ignores an interrupt that comes between two statements, so it is repeated this often.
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
    """One for each search, shared by all of its shards and rounds."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self._at = time.monotonic() + seconds

    @property
    def has_passed(self) -> bool:
        return time.monotonic() >= self._at

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Give back the time that is spent inside."""
        started = time.monotonic()
        try:
            yield
        finally:
            self._at += time.monotonic() - started

    @contextmanager
    def enforced(self, db: sqlite3.Connection) -> Iterator[None]:
        """Raises DeadlineError. The connection may then still be interrupted, so close it."""
        if self.has_passed:
            raise DeadlineError(self.seconds)
        watch = _watchdog.add(db, self)
        try:
            yield
        except Exception:
            # FTS5 may report an interrupt as some other error, which must not pass for corruption.
            if not watch.interrupted:
                raise
        finally:
            _watchdog.remove(db)
        if watch.interrupted:
            raise DeadlineError(self.seconds)


@contextmanager
def exempt(db: sqlite3.Connection) -> Iterator[None]:
    """For loading a cache. If the deadline stopped that, every later search would be stopped too."""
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
        # Held while interrupting, so that no connection is closed or used again at that moment.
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
