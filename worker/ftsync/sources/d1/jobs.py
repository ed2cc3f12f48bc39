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
from ftsync.sources.d1.session import Agenda, Link, explained
from ftsync.sources.d1.state_file import HOPS, Hop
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
    links: Sequence[Link]
    started: int
    seconds: float
    answers: dict[str, Answer]


class D1Jobs(QueueJobs):
    names = HOPS

    def __init__(self, config: Config, shards: Sequence[Shard]) -> None:
        self._poll_ms = config.d1.poll_seconds * 1000
        self._gateway = Gateway(config)
        self._links = {shard.number: Link(config, shard, self._gateway) for shard in shards}
        self._steps: dict[int, Future[None]] = {}
        self._poll: Future[Poll] | None = None

    def run(self, name: str, shard: int) -> None:
        """The job: one request of a hop."""
        if not self._is_stepping(shard):
            self._steps[shard] = _in_background(
                partial(self._step, self._links[shard], cast(Hop, name))
            )
            wait([self._steps[shard]], PATIENCE_SECONDS)

    def start(self) -> None:
        """Have every shard look at D1 afresh, as a burst must before it can say that it is done."""
        for link in self._links.values():
            if is_set_up(link.shard):
                with _logging_faults(link):
                    state_file.ask(link.shard)
        time.sleep(0.002)  # only what is read in a later millisecond answers it

    def needs(self, attempts: int, *, polling: bool) -> Needs:
        self._take_poll()
        agendas: dict[int, Agenda] = {}
        elsewhere = failing = False
        for number, link in self._links.items():
            if not is_set_up(link.shard):
                link.close()
                continue
            looked = False
            with _logging_faults(link):
                if agenda := None if self._is_stepping(number) else link.agenda():
                    agendas[number] = agenda
                looked, elsewhere = True, elsewhere or not agenda
            failing |= not looked
        needs = [(number, agenda.now[0]) for number, agenda in agendas.items() if agenda.now]
        counts = [
            agenda.state.faults[hop].failures if hop in agenda.state.faults else 0
            for agenda in agendas.values()
            for hop in agenda.later
        ]
        next_poll = self._poll_if_due(agendas) if polling else LOOK_SECONDS
        is_busy = elsewhere or any(now_ms() - k.busy_at < BUSY_FOR_MS for k in self._links.values())
        return Needs(
            needs,
            unfinished=elsewhere or any(count < attempts for count in counts),
            failing=failing or any(counts),
            pause=BUSY_LOOK_SECONDS if is_busy else min(next_poll, LOOK_SECONDS),
        )

    def close(self) -> None:
        for number, link in self._links.items():
            if not self._is_stepping(number):
                link.close()
        self._gateway.close()

    def _is_stepping(self, shard: int) -> bool:
        return shard in self._steps and not self._steps[shard].done()

    @staticmethod
    def _step(link: Link, hop: Hop) -> None:
        with _logging_faults(link, hop):
            link.step(hop)

    def _poll_if_due(self, agendas: dict[int, Agenda]) -> float:
        """When any shard is due, all are asked. Returns the seconds until there may be more to do."""
        waits = {
            number: self._ms_to_poll(self._links[number], agenda)
            for number, agenda in agendas.items()
            if agenda.pollable
        }
        if self._poll is None and (soonest := min(waits.values(), default=self._poll_ms)) > 0:
            return soonest / 1000
        if self._poll is None:
            links = [self._links[number] for number in sorted(waits, key=waits.__getitem__)]
            for link in filter(_is_slow, links):
                if waits[link.shard.number] <= 0:
                    with _logging_faults(link):
                        link.stir()
            if shared := [link for link in links if not _is_slow(link)][:POLLED_AT_ONCE]:
                self._poll = _in_background(partial(self._ask_all, shared))
        return BUSY_LOOK_SECONDS

    def _ms_to_poll(self, link: Link, agenda: Agenda) -> float:
        last = max(agenda.state.heard_at, agenda.state.stirred_at)
        interval = max(min(last - link.busy_at, self._poll_ms), self._poll_ms / BUSY_POLL_FACTOR)
        return interval - abs(now_ms() - last)

    def _ask_all(self, links: Sequence[Link]) -> Poll:
        started, answers = now_ms(), {}
        batches = {str(link.shard.binding): [history.HEAD] for link in links}
        with suppress(D1Error):  # each shard then asks by itself, and records what is wrong
            answers = self._gateway.run_each(batches, POLL_TIMEOUT_SECONDS)
        return Poll(links, started, (now_ms() - started) / 1000, answers)

    def _take_poll(self) -> None:
        if self._poll and self._poll.done():
            finished, self._poll = self._poll, None
            links, started, seconds, answers = finished.result()
            for link in links:
                if is_set_up(link.shard) and not self._is_stepping(link.shard.number):
                    with _logging_faults(link):
                        answer = answers.get(str(link.shard.binding))
                        link.note_poll(answer, started, seconds, 1 / len(links))


def _is_slow(link: Link) -> bool:
    return link.lines["pull"].seconds > POLL_TIMEOUT_SECONDS


@contextmanager
def _logging_faults(link: Link, action: str = "use its files") -> Iterator[None]:
    try:
        yield
    except Exception as error:
        expected = isinstance(error, FtsyncError | sqlite3.Error | OSError)
        why = explained(error, link.shard)
        message = "Shard %s cannot %s, and will try again: %s"
        log.error(message, str(link.shard.number), action, why, exc_info=not expected)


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
