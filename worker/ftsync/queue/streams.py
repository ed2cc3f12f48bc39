"""Reading and trimming the shards' streams, and noticing when Redis cannot be used."""

import logging
import re
from collections.abc import Iterator, Mapping
from concurrent import futures
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, Literal

from redis import Redis, RedisError

from ftsync.sync.intake import Delivery, Entry
from ftsync_producers.shared.changes import broker
from ftsync_producers.shared.config.project import Project

log = logging.getLogger("ftsync.worker")

ENTRIES_AT_ONCE = 256
START = "0-0"

_NUMBER = re.compile(rb"[0-9]{1,18}")


class StreamReader:
    """A worker's use of Redis. While Redis is down, the streams simply appear to be empty."""

    def __init__(self, redis: Redis, project: Project) -> None:
        self.state: Literal["up", "full", "down"] = "up"
        """A full Redis takes no jobs, but its streams are read and trimmed, which makes room."""
        self._redis = redis
        self._project = project
        self._listener = ThreadPoolExecutor(1, "ftsync-stream")
        self._listening: Future[set[int]] | None = None

    @contextmanager
    def noting_failure(self) -> Iterator[None]:
        try:
            yield
        except RedisError as error:
            self.note_failure(error)

    def note_failure(self, error: RedisError) -> None:
        """Stop using Redis, until one of the worker's heartbeats gets through."""
        if self.state == "up":
            why = broker.explain(error)
            log.error("Redis cannot be used: %s. Syncing from the outbox meanwhile.", why)
        broker.reconnect(self._redis)
        self.state = "full" if "maxmemory" in str(error) else "down"

    def read(self, shard: int, cursor: str, count: int = ENTRIES_AT_ONCE) -> Delivery | None:
        """Return the entries after the cursor, and trim those before it.

        The cursor's own entry stays, as proof that no entry after it was lost.
        """
        if self.state != "down":
            key = broker.stream_key(self._project, shard)
            with self.noting_failure(), self._redis.pipeline(transaction=False) as pipeline:
                pipeline.xrange(key, min=cursor, count=count + 1)
                pipeline.xtrim(key, minid=cursor, approximate=False)
                entries = _entries(pipeline.execute()[0])
                if cursor != START and entries and entries[0].id == cursor:
                    return Delivery(cursor, entries[1:], reset=False)
                return Delivery(cursor, entries, reset=cursor != START)
        return None

    def wait(self, cursors: Mapping[int, str], seconds: float) -> set[int]:
        """Return the shards that have entries after their cursors, or none after `seconds`."""
        shards = {broker.stream_key(self._project, shard).encode(): shard for shard in cursors}
        streams: Any = {key: cursors[shard] for key, shard in shards.items()}
        with self.noting_failure():
            found: Any = self._redis.xread(streams, count=1, block=int(seconds * 1000) or None)
            return {shards[key] for key, _ in found or ()}
        return set()

    def wait_briefly(self, cursors: Mapping[int, str], seconds: float, pause: float) -> set[int]:
        """As `wait`, but return after `pause`, which may be shorter than Redis can time.

        The longer wait goes on in a thread, for the next call to collect. At worst, that call then
        reports entries that have been applied since.
        """
        self._listening = self._listening or self._listener.submit(self.wait, cursors, seconds)
        if not futures.wait([self._listening], pause).done:
            return set()
        finished, self._listening = self._listening, None
        return finished.result()


def direct_events(
    redis: Redis, project: Project, shard: int, cursor: str, count: int
) -> list[Entry]:
    """Unread entries that have no outbox row behind them."""
    found = redis.xrange(broker.stream_key(project, shard), min=f"({cursor}", count=count)
    return [entry for entry in _entries(found) if entry.is_direct]


def _entries(found: Any) -> list[Entry]:
    return [_entry(entry_id.decode(), fields) for entry_id, fields in found]


def _entry(entry_id: str, fields: dict[bytes, bytes]) -> Entry:
    if _NUMBER.fullmatch(fields.get(b"outbox", b"")):
        return Entry(entry_id, int(fields[b"outbox"]), fields.get(b"rows", b""))
    times = [int(time) for time in _NUMBER.findall(fields.get(b"committed", b""))]
    return Entry(entry_id, None, fields.get(b"event", b""), times)
