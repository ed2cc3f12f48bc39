"""For capture from the WAL: a thread that notifies workers of commits, and sends them touch events.

Workers find every commit in the WAL without this thread. Its notices only wake them sooner, and
tell them the time of each commit.
"""

import os
import threading
import time
import weakref
from collections import defaultdict, deque

from ftsync_producers.publish.relay import RETRY_SECONDS, log, pause_after, start_thread
from ftsync_producers.shared.changes import broker
from ftsync_producers.shared.config.project import Project
from ftsync_producers.shared.state import now_ms

# If there are more commits than this between two sends, only the times of the newest are sent.
MAX_COMMITS = 256
MAX_TOUCHES = 100_000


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
        """Send the pending commit times and touches, and return whether Redis accepted them."""
        with self._sending:
            if not self._touches and not any(list(self._commits.values())):
                return True
            try:
                self._send()
            except Exception as error:  # no error may reach the application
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
                time.sleep(pause_after(waiting))
            else:
                time.sleep(RETRY_SECONDS)
                if self._touches:
                    self._woken.set()

    def _send(self) -> None:
        for shard, commits in list(self._commits.items()):
            if times := [str(commits.popleft()) for _ in range(len(commits))]:
                stream = broker.stream_key(self._project, shard)
                self._redis.eval(broker.ADD_UNLESS_FULL, 1, stream, "committed", " ".join(times))
        while self._touches:
            shard, event = self._touches[0]
            self._redis.xadd(broker.stream_key(self._project, shard), {"event": event})
            self._touches.popleft()


_announcers: "weakref.WeakSet[Announcer]" = weakref.WeakSet()


def _after_fork_in_child() -> None:
    for announcer in _announcers:
        announcer._reset()


os.register_at_fork(after_in_child=_after_fork_in_child)
