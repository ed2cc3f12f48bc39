"""Reading and trimming a shard's stream."""

import re
from collections.abc import Mapping
from typing import Any

from redis import Redis

from ftsync.sync.intake import Delivery, Entry
from ftsync_producers.shared.changes import broker
from ftsync_producers.shared.config.project import Project

ENTRIES_AT_ONCE = 256
START = "0-0"

_NUMBER = re.compile(rb"[0-9]{1,18}")


def read(
    redis: Redis, project: Project, shard: int, cursor: str, count: int = ENTRIES_AT_ONCE
) -> Delivery:
    """Also drops the entries before the cursor. Its own stays, as proof that none after it was lost."""
    key = broker.stream_key(project, shard)
    with redis.pipeline(transaction=False) as pipeline:
        pipeline.xrange(key, min=cursor, count=count + 1)
        pipeline.xtrim(key, minid=cursor, approximate=False)
        entries = _entries(pipeline.execute()[0])
    if cursor == START:
        return Delivery(cursor, entries, reset=False)
    if entries and entries[0].id == cursor:
        return Delivery(cursor, entries[1:], reset=False)
    return Delivery(cursor, entries, reset=True)


def await_entries(
    redis: Redis, project: Project, cursors: Mapping[int, str], seconds: float
) -> set[int]:
    """Return the shards that have entries after their cursors, as soon as there are any."""
    shards = {broker.stream_key(project, shard).encode(): shard for shard in cursors}
    streams: Any = {key: cursors[shard] for key, shard in shards.items()}
    found: Any = redis.xread(streams, count=1, block=int(seconds * 1000) or None)
    return {shards[key] for key, _ in found or ()}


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
