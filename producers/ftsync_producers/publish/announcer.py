"""With capture from the WAL: a thread that tells workers of commits, and passes on touches.

Nothing that is committed depends on it. It wakes the workers sooner, and says when each commit was.
"""

import logging
import os
import threading
import time
import weakref
from collections import defaultdict, deque

from ftsync_producers.publish.relay import (
    MAX_PAUSE_SECONDS,
    PAUSE_PER_ROW_SECONDS,
    RETRY_SECONDS,
    start_thread,
)
from ftsync_producers.shared.changes import broker
from ftsync_producers.shared.config.project import Project
from ftsync_producers.shared.state import now_ms

log = logging.getLogger("ftsync.producer")

# Of more commits than this between two sends, only the newest are timed.
MAX_COMMITS = 256
MAX_TOUCHES = 100_000

_SEND = f"""
    if redis.call('XLEN', KEYS[1]) >= {broker.MAX_STREAM_ENTRIES} then return false end
    return redis.call('XADD', KEYS[1], '*', 'committed', ARGV[1])"""


class Announcer:
    def __init__(self, project: Project) -> None:
        self._project = project
        self._redis = broker.connect(project)
        self._reset()
        _announcers.add(self)

    def _reset(self) -> None:
        self._commits: dict[int, deque[int]] = defaultdict(lambda: deque(maxlen=MAX_COMMITS))
        self._touches: deque[tuple[int, str]] = deque(maxlen=MAX_TOUCHES)
        self._woken = threading.Event()
        self._sending = threading.Lock()
        self._starting = threading.Lock()
        self._thread: threading.Thread | None = None
        self._closing = False

    def committed(self, shard: int) -> None:
        if self._project.relay.producer:
            self._commits[shard].append(now_ms())
            self._wake()

    def touch(self, shard: int, event: str) -> None:
        self._touches.append((shard, event))
        self._wake()

    def flush(self) -> bool:
        """Send what is waiting, and return whether Redis took it."""
        with self._sending:
            if not self._touches and not any(list(self._commits.values())):
                return True
            try:
                self._send()
            except Exception as error:  # whatever it is, it must not reach the application
                broker.reconnect(self._redis)
                log.debug("Cannot publish to Redis: %s.", broker.explain(error))
                return False
        return True

    def close(self) -> None:
        self._closing = True
        self._woken.set()
        if not self.flush() and self._touches:
            log.warning("%d touches were not published: Redis cannot be used.", len(self._touches))

    def _wake(self) -> None:
        if not self._woken.is_set():
            with self._starting:
                self._thread = self._thread or start_thread(self._run, daemon=True)
            self._woken.set()

    def _run(self) -> None:
        while self._woken.wait() and not self._closing:
            self._woken.clear()
            waiting = sum(map(len, list(self._commits.values())))
            if self.flush():
                # Each send takes the interpreter's lock from the writer, so a busy one gets fewer.
                time.sleep(min(waiting * PAUSE_PER_ROW_SECONDS, MAX_PAUSE_SECONDS))
            else:
                time.sleep(RETRY_SECONDS)
                if self._touches:
                    self._woken.set()

    def _send(self) -> None:
        for shard, commits in list(self._commits.items()):
            if times := [str(commits.popleft()) for _ in range(len(commits))]:
                self._redis.eval(_SEND, 1, broker.stream_key(self._project, shard), " ".join(times))
        while self._touches:
            shard, event = self._touches[0]
            self._redis.xadd(broker.stream_key(self._project, shard), {"event": event})
            self._touches.popleft()


_announcers: "weakref.WeakSet[Announcer]" = weakref.WeakSet()


def _after_fork_in_child() -> None:
    for announcer in _announcers:
        announcer._reset()


os.register_at_fork(after_in_child=_after_fork_in_child)
