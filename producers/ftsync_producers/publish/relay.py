"""The producer's relay: a thread that copies committed outbox rows to the shard's stream.

A writer tells the relay the ids of its outbox rows before it commits. The relay reads those rows
through its own source connection, so it sends only what was committed. The relay just lowers
latency: workers read from the outbox whatever it fails to send.
"""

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
from ftsync_producers.shared.sqlite.file_stats import FileStats
from ftsync_producers.shared.sqlite.source import SourceConnection, connect_source

log = logging.getLogger("ftsync.producer")

ROWS_PER_ENTRY = 256
# A longer event is left out of the stream to bound its size. The worker reads it from the outbox.
MAX_INLINE_EVENT = 1024
PAUSE_PER_ROW_SECONDS = 0.0005
MAX_PAUSE_SECONDS = 0.02
RETRY_SECONDS = 0.5
# Stop waiting for a row after this long. It was rolled back, or the workers will read it
# themselves.
GIVE_UP_SECONDS = 60.0
# A source connection is closed once the source has not been written for this long.
IDLE_SECONDS = 0.05

# A single aggregate query, so that SQLite builds the whole entry while the GIL is released.
_READ = f"""
    SELECT count(*), max(id), json_group_array(json_array(id, token, created_at, event))
    FROM (SELECT id, token, created_at,
                 iif(typeof(event) = 'text' AND length(event) <= {MAX_INLINE_EVENT}, event, NULL) AS event
          FROM {outbox.TABLE} WHERE id BETWEEN ? AND ? ORDER BY id LIMIT {ROWS_PER_ENTRY})"""


def start_thread(work: Callable[[], None], daemon: bool) -> threading.Thread | None:
    """Start a thread. Returns None during interpreter shutdown, so that a last write does not fail."""
    if sys.is_finalizing():
        return None
    thread = threading.Thread(target=work, name="ftsync", daemon=daemon)
    try:
        thread.start()
    except RuntimeError:
        return None
    return thread


def pause_after(rows: int) -> float:
    """Return how many seconds to wait after sending this many rows.

    Each send takes the GIL from the writing thread, so a busy writer gets fewer, larger sends.
    """
    return min(rows * PAUSE_PER_ROW_SECONDS, MAX_PAUSE_SECONDS)


@dataclass(slots=True)
class _Unsent:
    """The range of outbox ids that are still to be sent for one shard."""

    first: int
    last: int
    expires: float | None = None


@dataclass(slots=True)
class _Activity:
    """A source's file stats, when they last changed and when it was last read, in monotonic time."""

    stats: FileStats
    changed_at: float
    read_at: float = 0.0


class Relay:
    def __init__(self, project: Project) -> None:
        self._project = project
        # Do the imports here and not in the thread: a fork while a thread is importing hangs the
        # child.
        self._redis = broker.connect(project)
        codecs.lookup("idna")  # otherwise the first connection to Redis would import it
        self._sources: dict[int, SourceConnection] = {}
        self._activity: dict[int, _Activity] = {}
        self._paths = [shard.source for shard in project.shards]
        self._reset()
        _relays.add(self)

    def _reset(self) -> None:
        self._unsent: dict[int, _Unsent] = {}
        self._is_exiting = False
        self._lock = threading.Lock()
        self._reading = threading.Lock()
        self._woken = threading.Event()
        self._closing = threading.Event()
        self._thread: threading.Thread | None = None

    def expect(self, shard: int, ids: range) -> None:
        """Note the ids of new outbox rows. Call this while still holding the source's write lock."""
        if not self._project.relay.producer:
            return
        with self._lock:
            unsent = self._unsent.get(shard)
            if unsent is None or ids.start < unsent.first:
                self._unsent[shard] = _Unsent(ids.start, ids.stop - 1)
            else:
                unsent.last, unsent.expires = ids.stop - 1, None
            if self._thread is None:
                self._thread = start_thread(self._run, daemon=True)

    def wake(self) -> None:
        if self._unsent and not self._woken.is_set():
            self._woken.set()

    def close(self) -> None:
        """Send the committed rows and stop the thread, but wait only briefly for Redis."""
        self._closing.set()
        self._woken.set()
        if self._thread:
            self._thread.join(2 * broker.TIMEOUT_SECONDS)

    def close_at_exit(self) -> None:
        """Close the source connections without waiting for Redis. Workers will read the unsent rows."""
        self._is_exiting = True
        self._close_sources()

    def _run(self) -> None:
        failing, poll_seconds = False, PAUSE_PER_ROW_SECONDS
        while True:
            if self._woken.wait(poll_seconds if self._unsent or self._sources else None):
                poll_seconds = PAUSE_PER_ROW_SECONDS
                self._activity.clear()
            self._woken.clear()
            last_round = self._closing.is_set()
            try:
                sent = sum(self._send(shard) for shard in list(self._unsent))
                failing = False
                self._close_sources(only_idle=True)
            except Exception as error:  # no error loses an event, since the outbox still has them
                # With no Redis configured, it is normal for the embedded server to be stopped.
                if not failing and self._project.redis_url:
                    why = broker.explain(error)
                    log.warning("Cannot publish to Redis: %s. Workers will read the outbox.", why)
                sent, failing = 0, True
                broker.reconnect(self._redis)
                self._close_sources()
            if last_round and not sent:
                break
            # A plain connection does not signal its commit, so poll with exponential backoff.
            poll_seconds = min(poll_seconds * 2, MAX_PAUSE_SECONDS)
            if sent < ROWS_PER_ENTRY:
                self._closing.wait(RETRY_SECONDS if failing else pause_after(sent))
            if self._closing.is_set():
                self._woken.set()
        self._close_sources()
        self._redis.close()

    def _send(self, shard: int) -> int:
        """Send one stream entry of the shard's committed rows, and return the number of rows."""
        with self._lock:
            unsent = self._unsent[shard]
            unsent.expires = unsent.expires or time.monotonic() + GIVE_UP_SECONDS
            if unsent.expires < time.monotonic():
                del self._unsent[shard]
                return 0
        with self._reading:
            if self._is_exiting or not self._is_worth_reading(shard):
                return 0
            if shard not in self._sources:
                self._paths[shard] = self._project.shard(shard).source
                self._sources[shard] = connect_source(self._paths[shard], protect=False)
                self._sources[shard].text_factory = bytes
            source = self._sources[shard]
            count, last, rows = source.execute(_READ, (unsent.first, unsent.last)).fetchall()[0]
            is_replaced = not (count or source.main.is_at(self._project.databases[shard]))
        if not count:
            if is_replaced:
                self._close_sources()  # the source was replaced, so look for the rows in the new file
            return 0
        stream = broker.stream_key(self._project, shard)
        if not self._redis.eval(broker.ADD_UNLESS_FULL, 1, stream, "outbox", last, "rows", rows):
            self._close_sources()
            self._closing.wait(RETRY_SECONDS)
            return 0
        with self._lock:
            unsent.first = last + 1
            if last >= unsent.last and self._unsent[shard] is unsent:
                del self._unsent[shard]
        self._activity.pop(shard, None)
        return int(count)

    def _is_worth_reading(self, shard: int) -> bool:
        """Whether to read the source now.

        While its files are unchanged, the interval between reads doubles, and the source connection
        is closed in between.
        """
        now, activity = time.monotonic(), self._check_files(shard)
        backoff = activity.read_at - activity.changed_at
        is_due = now - activity.changed_at < IDLE_SECONDS or now - activity.read_at > backoff
        if is_due:
            activity.read_at = now
        return is_due

    def _check_files(self, shard: int) -> _Activity:
        stats = FileStats.of(self._paths[shard])
        if shard not in self._activity or self._activity[shard].stats != stats:
            self._activity[shard] = _Activity(stats, time.monotonic())
        return self._activity[shard]

    def _close_sources(self, only_idle: bool = False) -> None:
        with self._reading:
            for shard in list(self._sources):
                if not only_idle or self._is_idle(shard):
                    self._sources.pop(shard).close()

    def _is_idle(self, shard: int) -> bool:
        return time.monotonic() - self._check_files(shard).changed_at > IDLE_SECONDS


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
    """Close every relay's source connections.

    The application may have closed its own connection already, and only the last connection to
    close checkpoints and deletes the WAL.
    """
    for relay in list(_relays):
        relay.close_at_exit()


os.register_at_fork(
    before=_before_fork, after_in_parent=_after_fork_in_parent, after_in_child=_after_fork_in_child
)
