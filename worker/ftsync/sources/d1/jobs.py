"""The jobs of D1 shards, and the poll that says when a pull is needed.

A job's request runs on a thread. If D1 is slow, the job ends and leaves the thread to finish, so that
the worker's other shards go on.
"""

import logging
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from functools import partial
from typing import NamedTuple, TypeVar, cast

from ftsync.config import Config
from ftsync.connector import Needs, QueueJobs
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

# How long a job stays with its request.
PATIENCE_SECONDS = 0.05
# A database that takes longer over a poll is left to ask by itself, and keeps no other waiting.
POLL_TIMEOUT_SECONDS = 1.0
# The free plan allows 50 queries in a request. The gateway runs them six at a time.
POLLED_AT_ONCE = 40
# Just after a change, polls come this many times as often.
BUSY_POLL_FACTOR = 4
# How often the index files are looked at for something to publish, after a change and otherwise.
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
        self._sessions = {shard.number: D1Session(config, shard, self._gateway) for shard in shards}
        self._steps: dict[int, Future[None]] = {}
        self._poll: Future[Poll] | None = None

    def run(self, name: str, shard: int) -> None:
        """The job: one request of a hop."""
        if not self._is_stepping(shard):
            self._steps[shard] = _in_background(
                partial(self._step, self._sessions[shard], cast(Stage, name))
            )
            wait([self._steps[shard]], PATIENCE_SECONDS)

    def start(self) -> None:
        """Have every shard look at D1 afresh, as a burst must before it can say that it is done."""
        for session in self._sessions.values():
            if is_set_up(session.shard):
                with _logging_faults(session):
                    state_file.ask(session.shard)
        time.sleep(0.002)  # only what is read in a later millisecond answers it

    def needs(self, attempts: int, *, polling: bool) -> Needs:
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
        needs = [(number, due.now[0]) for number, due in due_by_shard.items() if due.now]
        counts = [
            due.state.faults[stage].failures if stage in due.state.faults else 0
            for due in due_by_shard.values()
            for stage in due.later
        ]
        next_poll = self._poll_if_due(due_by_shard) if polling else LOOK_SECONDS
        is_busy = elsewhere or any(
            now_ms() - k.busy_at < BUSY_FOR_MS for k in self._sessions.values()
        )
        return Needs(
            needs,
            unfinished=elsewhere or any(count < attempts for count in counts),
            failing=failing or any(counts),
            pause=BUSY_LOOK_SECONDS if is_busy else min(next_poll, LOOK_SECONDS),
        )

    def close(self) -> None:
        for number, session in self._sessions.items():
            if not self._is_stepping(number):
                session.close()
        self._gateway.close()

    def _is_stepping(self, shard: int) -> bool:
        return shard in self._steps and not self._steps[shard].done()

    @staticmethod
    def _step(session: D1Session, stage: Stage) -> None:
        with _logging_faults(session, stage):
            session.step(stage)

    def _poll_if_due(self, due_by_shard: dict[int, DueStages]) -> float:
        """When any shard is due, all are asked. Returns the seconds until there may be more to do."""
        waits = {
            number: self._ms_to_poll(self._sessions[number], due)
            for number, due in due_by_shard.items()
            if due.pollable
        }
        if self._poll is None and (soonest := min(waits.values(), default=self._poll_ms)) > 0:
            return soonest / 1000
        if self._poll is None:
            sessions = [self._sessions[number] for number in sorted(waits, key=waits.__getitem__)]
            for session in filter(_is_slow, sessions):
                if waits[session.shard.number] <= 0:
                    with _logging_faults(session):
                        session.request_pull()
            if shared := [session for session in sessions if not _is_slow(session)][
                :POLLED_AT_ONCE
            ]:
                self._poll = _in_background(partial(self._ask_all, shared))
        return BUSY_LOOK_SECONDS

    def _ms_to_poll(self, session: D1Session, due: DueStages) -> float:
        last = max(due.state.heard_at, due.state.stirred_at)
        interval = max(min(last - session.busy_at, self._poll_ms), self._poll_ms / BUSY_POLL_FACTOR)
        return interval - abs(now_ms() - last)

    def _ask_all(self, sessions: Sequence[D1Session]) -> Poll:
        started, answers = now_ms(), {}
        batches = {str(session.shard.binding): [history.HEAD] for session in sessions}
        with suppress(D1Error):  # each shard then asks by itself, and records what is wrong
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


def _in_background(action: Callable[[], T]) -> Future[T]:
    """On a daemon thread, unlike an executor's, so that a hung request never holds up an exit."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(action())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="ftsync-d1", daemon=True).start()
    return future
