"""The producer's relay: a thread that copies committed outbox rows to the shard's stream."""

import atexit
import codecs
import logging
import os
import sys
import threading
import time
import weakref
from collections.abc import Callable
from dataclasses import dataclass

from ftsync_producers.shared.changes import broker, outbox
from ftsync_producers.shared.config.project import Project
from ftsync_producers.shared.sqlite.file_stats import Stamps
from ftsync_producers.shared.sqlite.source import Guest, open_guest

log = logging.getLogger("ftsync.producer")

ROWS_PER_ENTRY = 256
# A longer event stays behind, and the worker fetches it from the outbox. This bounds the stream.
MAX_INLINE_EVENT = 1024
# Each send takes the interpreter's lock from the writer, so a busy writer gets fewer, larger ones.
PAUSE_PER_ROW_SECONDS = 0.0005
MAX_PAUSE_SECONDS = 0.02
RETRY_SECONDS = 0.5
# A row not seen by now was rolled back, or is left to the workers' relay.
GIVE_UP_SECONDS = 60.0
# A source is closed once it has not been written for this long.
HOLD_SECONDS = 0.05

# One aggregate, so that SQLite builds the whole entry without the interpreter's lock.
_READ = f"""
    SELECT count(*), max(id), json_group_array(json_array(id, token, created_at, event))
    FROM (SELECT id, token, created_at,
                 iif(typeof(event) = 'text' AND length(event) <= {MAX_INLINE_EVENT}, event, NULL) AS event
          FROM {outbox.TABLE} WHERE id BETWEEN ? AND ? ORDER BY id LIMIT {ROWS_PER_ENTRY})"""
_SEND = f"""
    if redis.call('XLEN', KEYS[1]) >= {broker.MAX_STREAM_ENTRIES} then return false end
    return redis.call('XADD', KEYS[1], '*', 'outbox', ARGV[1], 'rows', ARGV[2])"""


def start_thread(work: Callable[[], None], daemon: bool) -> threading.Thread | None:
    """None while the interpreter is shutting down, which must not fail a last write."""
    if sys.is_finalizing():
        return None
    thread = threading.Thread(target=work, name="ftsync", daemon=daemon)
    try:
        thread.start()
    except RuntimeError:
        return None
    return thread


@dataclass(slots=True)
class _Unsent:
    first: int
    last: int
    expires: float | None = None


@dataclass(slots=True)
class _Look:
    """Times are of the monotonic clock."""

    stamps: Stamps
    changed_at: float
    read_at: float = 0.0


class Relay:
    def __init__(self, project: Project) -> None:
        self._project = project
        # Made here, because a thread that is importing when the process forks hangs the child.
        self._redis = broker.connect(project)
        codecs.lookup("idna")  # which the first connection would import
        self._sources: dict[int, Guest] = {}
        self._looks: dict[int, _Look] = {}
        self._resolved = [shard.source for shard in project.shards]
        self._reset()
        _relays.add(self)

    def _reset(self) -> None:
        self._unsent: dict[int, _Unsent] = {}
        self._has_left = False
        self._lock = threading.Lock()
        self._reading = threading.Lock()
        self._woken = threading.Event()
        self._closing = threading.Event()
        self._thread: threading.Thread | None = None

    def expect(self, shard: int, numbers: range) -> None:
        """Note rows that the caller has written, while it still holds the source's write lock."""
        if not self._project.relay.producer:
            return
        with self._lock:
            unsent = self._unsent.get(shard)
            if unsent is None or numbers.start < unsent.first:
                self._unsent[shard] = _Unsent(numbers.start, numbers.stop - 1)
            else:
                unsent.last, unsent.expires = numbers.stop - 1, None
            if self._thread is None:
                self._thread = start_thread(self._run, daemon=True)

    def wake(self) -> None:
        if self._unsent and not self._woken.is_set():
            self._woken.set()

    def close(self) -> None:
        """Send what is committed, unless Redis is slow to take it."""
        self._closing.set()
        self._woken.set()
        if self._thread:
            self._thread.join(2 * broker.TIMEOUT_SECONDS)

    def leave(self) -> None:
        """Close the sources for good, without waiting for Redis. Workers read what is unsent."""
        self._has_left = True
        self._close_sources()

    def _run(self) -> None:
        failing, patience = False, PAUSE_PER_ROW_SECONDS
        while True:
            if self._woken.wait(patience if self._unsent or self._sources else None):
                patience = PAUSE_PER_ROW_SECONDS
                self._looks.clear()
            self._woken.clear()
            last_round = self._closing.is_set()
            try:
                sent = sum(self._send(shard) for shard in list(self._unsent))
                failing = False
                self._close_sources(only_idle=True)
            except Exception as error:  # whatever it is, the outbox still has the events
                # With no Redis configured, it is normal for the embedded one to be stopped.
                if not failing and self._project.redis_url:
                    why = broker.explain(error)
                    log.warning("Cannot publish to Redis: %s. Workers will read the outbox.", why)
                sent, failing = 0, True
                broker.reconnect(self._redis)
                self._close_sources()
            if last_round and not sent:
                break
            # A plain connection does not say when it commits, so look again, less and less often.
            patience = min(patience * 2, MAX_PAUSE_SECONDS)
            if sent < ROWS_PER_ENTRY:
                pause = min(sent * PAUSE_PER_ROW_SECONDS, MAX_PAUSE_SECONDS)
                self._closing.wait(RETRY_SECONDS if failing else pause)
            if self._closing.is_set():
                self._woken.set()
        self._close_sources()
        self._redis.close()

    def _send(self, shard: int) -> int:
        with self._lock:
            unsent = self._unsent[shard]
            unsent.expires = unsent.expires or time.monotonic() + GIVE_UP_SECONDS
            if unsent.expires < time.monotonic():
                del self._unsent[shard]
                return 0
        with self._reading:
            if self._has_left or not self._is_worth_reading(shard):
                return 0
            if shard not in self._sources:
                self._resolved[shard] = self._project.shard(shard).source
                self._sources[shard] = open_guest(self._resolved[shard], protect=False)
                self._sources[shard].text_factory = bytes
            source = self._sources[shard]
            count, last, rows = source.execute(_READ, (unsent.first, unsent.last)).fetchall()[0]
            is_replaced = not (count or source.main.is_at(self._project.databases[shard]))
        if not count:
            if is_replaced:
                self._close_sources()  # the rows are in the file that has taken this one's place
            return 0
        if not self._redis.eval(_SEND, 1, broker.stream_key(self._project, shard), last, rows):
            self._close_sources()
            self._closing.wait(RETRY_SECONDS)
            return 0
        with self._lock:
            unsent.first = last + 1
            if last >= unsent.last and self._unsent[shard] is unsent:
                del self._unsent[shard]
        self._looks.pop(shard, None)
        return int(count)

    def _is_worth_reading(self, shard: int) -> bool:
        """While a source is unchanged, it is read less and less often, and is closed in between."""
        now, look = time.monotonic(), self._look(shard)
        is_due = (
            now - look.changed_at < HOLD_SECONDS
            or now - look.read_at > look.read_at - look.changed_at
        )
        if is_due:
            look.read_at = now
        return is_due

    def _look(self, shard: int) -> _Look:
        stamps = Stamps.of(self._resolved[shard])
        if shard not in self._looks or self._looks[shard].stamps != stamps:
            self._looks[shard] = _Look(stamps, time.monotonic())
        return self._looks[shard]

    def _close_sources(self, only_idle: bool = False) -> None:
        with self._reading:
            for shard in list(self._sources):
                if not only_idle or time.monotonic() - self._look(shard).changed_at > HOLD_SECONDS:
                    self._sources.pop(shard).close()


# A child that inherits an open SQLite file believes that it holds the parent's locks, and then takes
# none for its own connections. So no relay has a file open at the moment of a fork.
_relays: "weakref.WeakSet[Relay]" = weakref.WeakSet()
_forking = threading.local()


def _before_fork() -> None:
    _forking.relays = sorted(_relays, key=id)
    for relay in _forking.relays:
        relay._reading.acquire()
        while relay._sources:
            relay._sources.popitem()[1].close()


def _after_fork_in_parent() -> None:
    for relay in _forking.relays:
        relay._reading.release()


def _after_fork_in_child() -> None:
    for relay in _forking.relays:
        relay._reset()


@atexit.register
def _close_at_exit() -> None:
    """The application may have closed its own connection, and left it to a relay to close last."""
    for relay in list(_relays):
        relay.leave()


os.register_at_fork(
    before=_before_fork, after_in_parent=_after_fork_in_parent, after_in_child=_after_fork_in_child
)
