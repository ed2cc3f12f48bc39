"""The jobs of D1 shards, and the shared poll that finds out when a pull is needed.

A job's request runs on a thread. If D1 is slow, the job ends and leaves the thread to finish, so
that the worker can serve its other shards.
"""

import logging
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from typing import NamedTuple, TypeVar, cast

from ftsync.config import Config
from ftsync.connector import QueueJobs, QueueState
from ftsync.sources.d1 import state_file
from ftsync.sources.d1.client.gateway import Answer, D1Error, Gateway
from ftsync.sources.d1.replica import history
from ftsync.sources.d1.session import D1Session, DueStages, explained
from ftsync.sources.d1.state_file import STAGES, Stage
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.errors import FtsyncError
from ftsync_producers.shared.sources.d1 import is_set_up
from ftsync_producers.shared.state import now_ms

log = logging.getLogger("ftsync.d1")

T = TypeVar("T")

# How long a job waits for its request, before it leaves the request to its thread.
JOB_WAIT_SECONDS = 0.05
# A database that is slower than this is polled by itself, so that it delays no other.
POLL_TIMEOUT_SECONDS = 1.0
# The free plan allows 50 queries in a request. The gateway runs them six at a time.
POLLED_AT_ONCE = 40
# Just after a change, polls come this many times as often.
BUSY_POLL_FACTOR = 4
# How often the index files are checked for something to send: just after a change, and otherwise.
BUSY_LOOK_SECONDS = 0.02
BUSY_FOR_MS = 1000
LOOK_SECONDS = 0.2


class Poll(NamedTuple):
    sessions: Sequence[D1Session]
    started: int
    seconds: float
    answers: dict[str, Answer]


class D1Jobs(QueueJobs):
    names = STAGES

    def __init__(self, config: Config, shards: Sequence[Shard]) -> None:
        self._poll_ms = config.d1.poll_seconds * 1000
        self._gateway = Gateway(config)
        self._sessions = {s.number: D1Session(config, s, self._gateway) for s in shards}
        self._steps: dict[int, Future[None]] = {}
        self._poll: Future[Poll] | None = None

    def run(self, name: str, shard: int) -> None:
        """Run one step of the stage `name`, unless the shard's last step is still running."""
        if not self._is_stepping(shard):
            self._steps[shard] = _in_background(_step, self._sessions[shard], cast(Stage, name))
            wait([self._steps[shard]], JOB_WAIT_SECONDS)

    def start(self) -> None:
        """Make every shard check D1 now. A burst must do so before it can say that it is done."""
        for session in self._sessions.values():
            if is_set_up(session.shard):
                with _logging_faults(session):
                    state_file.ask(session.shard)
        time.sleep(0.002)  # only a read in a later millisecond counts as an answer

    def needs(self, attempts: int, *, polling: bool) -> QueueState:
        self._take_poll()
        due_by_shard: dict[int, DueStages] = {}
        elsewhere = failing = False
        for number, session in self._sessions.items():
            if not is_set_up(session.shard):
                session.close()
                continue
            looked = False
            with _logging_faults(session):
                if due := None if self._is_stepping(number) else session.due():
                    due_by_shard[number] = due
                looked, elsewhere = True, elsewhere or not due
            failing |= not looked
        jobs = [(number, due.now[0]) for number, due in due_by_shard.items() if due.now]
        counts = [due.state.failures(stage) for due in due_by_shard.values() for stage in due.later]
        next_poll = self._poll_if_due(due_by_shard) if polling else LOOK_SECONDS
        was_busy = any(now_ms() - s.busy_at < BUSY_FOR_MS for s in self._sessions.values())
        return QueueState(
            jobs,
            unfinished=elsewhere or any(count < attempts for count in counts),
            failing=failing or any(counts),
            pause=BUSY_LOOK_SECONDS if elsewhere or was_busy else min(next_poll, LOOK_SECONDS),
        )

    def close(self) -> None:
        for number, session in self._sessions.items():
            if not self._is_stepping(number):
                session.close()
        self._gateway.close()

    def _is_stepping(self, shard: int) -> bool:
        return shard in self._steps and not self._steps[shard].done()

    def _poll_if_due(self, due_by_shard: dict[int, DueStages]) -> float:
        """Poll all idle shards once any is due. Return the seconds until there may be more to do."""
        if self._poll is not None:
            return BUSY_LOOK_SECONDS
        waits = {n: self._ms_to_poll(n, due) for n, due in due_by_shard.items() if due.pollable}
        if (soonest := min(waits.values(), default=self._poll_ms)) > 0:
            return soonest / 1000
        sessions = [self._sessions[number] for number in sorted(waits, key=waits.__getitem__)]
        for session in filter(_is_slow, sessions):
            if waits[session.shard.number] <= 0:
                with _logging_faults(session):
                    session.request_pull()
        if shared := [session for session in sessions if not _is_slow(session)]:
            self._poll = _in_background(self._poll_all, shared[:POLLED_AT_ONCE])
        return BUSY_LOOK_SECONDS

    def _ms_to_poll(self, shard: int, due: DueStages) -> float:
        last = max(due.state.heard_at, due.state.stirred_at)
        quiet_ms = last - self._sessions[shard].busy_at
        interval = max(min(quiet_ms, self._poll_ms), self._poll_ms / BUSY_POLL_FACTOR)
        return interval - abs(now_ms() - last)

    def _poll_all(self, sessions: Sequence[D1Session]) -> Poll:
        started, answers = now_ms(), {}
        batches = {str(session.shard.binding): [history.HEAD] for session in sessions}
        with suppress(D1Error):  # each shard then pulls by itself, and records the fault
            answers = self._gateway.run_each(batches, POLL_TIMEOUT_SECONDS)
        return Poll(sessions, started, (now_ms() - started) / 1000, answers)

    def _take_poll(self) -> None:
        if self._poll and self._poll.done():
            finished, self._poll = self._poll, None
            sessions, started, seconds, answers = finished.result()
            for session in sessions:
                if is_set_up(session.shard) and not self._is_stepping(session.shard.number):
                    with _logging_faults(session):
                        answer = answers.get(str(session.shard.binding))
                        session.note_poll(answer, started, seconds, 1 / len(sessions))


def _step(session: D1Session, stage: Stage) -> None:
    with _logging_faults(session, stage):
        session.step(stage)


def _is_slow(session: D1Session) -> bool:
    return session.clients["pull"].seconds > POLL_TIMEOUT_SECONDS


@contextmanager
def _logging_faults(session: D1Session, action: str = "use its files") -> Iterator[None]:
    try:
        yield
    except Exception as error:
        expected = isinstance(error, FtsyncError | sqlite3.Error | OSError)
        why = explained(error, session.shard)
        message = "Shard %s cannot %s, and will try again: %s"
        log.error(message, str(session.shard.number), action, why, exc_info=not expected)


def _in_background(action: Callable[..., T], *args: object) -> Future[T]:
    """Run the action on a daemon thread. An executor's thread would block an exit if it hung."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(action(*args))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="ftsync-d1", daemon=True).start()
    return future
