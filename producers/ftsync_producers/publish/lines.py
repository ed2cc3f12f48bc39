"""Publishing events from a JSON Lines file or pipe, as the lines arrive."""

import codecs
import io
import sqlite3
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing

from redis import RedisError

from ftsync_producers.publish.publisher import Publisher
from ftsync_producers.shared.changes import broker, events, outbox
from ftsync_producers.shared.config.project import Project, Shard
from ftsync_producers.shared.config.textfile import detect_encoding
from ftsync_producers.shared.errors import EventError, StorageError
from ftsync_producers.shared.sqlite.source import connect_source
from ftsync_producers.shared.sqlite.sqltext import fold_name

READ_BYTES = 256 * 1024

Outcome = tuple[int, EventError | None]
"""A line's number, and its error if the line is malformed."""


def publish_lines(
    project: Project,
    shard: Shard,
    stream: io.BufferedReader,
    indexes: Mapping[str, int],
    deliver: Callable[[list[bytes]], object] | None = None,
) -> Iterator[Outcome]:
    """Publish each line to the outbox, or to the Redis stream if the source is not on this host.

    `indexes` maps each index's name to its number of key columns. Capture from the WAL has no
    outbox and finds row changes itself. In that mode pass `deliver`, which receives only the touch
    events and the malformed lines.
    """
    if not shard.source.exists():
        yield from _to_stream(project, shard, stream)
        return
    publisher = Publisher(project)
    with closing(connect_source(shard.source)) as db:
        if not (deliver or outbox.has_tables(db)):
            raise StorageError(f"{shard.source}: is not set up. Run `ftsync apply` first.")
    with closing(publisher.relay):
        for batch in _batches(stream):
            # Open the source for each batch, because the wait for the next lines may be long.
            with closing(connect_source(shard.source, write=not deliver)) as db:
                outcomes, changes, malformed = _decode(db, batch, indexes)
                if not deliver:
                    db.execute("BEGIN IMMEDIATE")
                    if malformed:
                        publisher.append(db.cursor(), shard, malformed)
                    publisher.publish(db, changes)
                    db.execute("COMMIT")
                    publisher.relay.wake()
            if deliver:
                touches = [c for c in changes if isinstance(c, events.Touch)]
                deliver([*malformed, *(events.encode(touch).encode() for touch in touches)])
            yield from outcomes


def _decode(
    db: sqlite3.Connection, batch: list[tuple[int, bytes]], indexes: Mapping[str, int]
) -> tuple[list[Outcome], list[events.Change], list[bytes]]:
    """Return each line's outcome, the decoded changes, and the malformed lines.

    Malformed lines are published unchanged, so that `ftsync failed list` can show them.
    """
    outcomes, changes, malformed = list[Outcome](), list[events.Change](), list[bytes]()
    names = db.execute("SELECT name FROM sqlite_master WHERE type IN ('table', 'view')")
    tables = {fold_name(name) for (name,) in names}
    for number, line in batch:
        try:
            for change in events.decode(line):
                events.check_names(change, tables, indexes)
                changes.append(change)
            outcomes.append((number, None))
        except EventError as error:
            malformed.append(line)
            outcomes.append((number, error))
    return outcomes, changes, malformed


def _to_stream(project: Project, shard: Shard, stream: io.BufferedReader) -> Iterator[Outcome]:
    if project.redis_url is None:
        raise StorageError(
            f"{shard.source}: no such file, and no Redis is configured to send events to."
        )
    with broker.connect(project) as redis:
        for number, line in (numbered for batch in _batches(stream) for numbered in batch):
            problem = None
            try:
                events.decode(line)
            except EventError as error:
                problem = error
            try:
                redis.xadd(broker.stream_key(project, shard.number), {"event": line})
            except RedisError as error:
                raise StorageError(
                    f"Line {number} and those after it were not published: {error}"
                ) from None
            yield number, problem


def _batches(stream: io.BufferedReader) -> Iterator[list[tuple[int, bytes]]]:
    """Yield the numbered lines that have arrived so far, in UTF-8.

    A line that is too long is cut just past the size limit, so that decoding still rejects it.
    """
    encoding = detect_encoding(head := stream.read(4))
    # Invalid UTF-8 passes through unchanged, so that only its own line fails.
    errors = "surrogateescape" if encoding == "utf-8-sig" else "replace"
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(errors), True)
    unfinished, count, data = "", 0, b" "
    while data:
        data, head = head or stream.read1(READ_BYTES), b""
        text = decoder.decode(data) if data else decoder.decode(b"", final=True) + "\n"
        *lines, unfinished = (unfinished + text).split("\n")
        unfinished = unfinished[: events.MAX_EVENT_BYTES + 1]
        numbered = [(n, line) for n, line in enumerate(lines, count + 1) if line.strip()]
        count += len(lines)
        if numbered:
            yield [(n, _to_utf8(line)) for n, line in numbered]


def _to_utf8(line: str) -> bytes:
    return line.lstrip("\ufeff").encode(errors="surrogateescape")[: events.MAX_EVENT_BYTES + 1]
