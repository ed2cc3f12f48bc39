"""Waiting for every hop of a change: from D1, where its shard is there, to the index and back."""

import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress

from ftsync_producers.publish import waiting
from ftsync_producers.shared.config.project import Project, Shard
from ftsync_producers.shared.errors import StorageError
from ftsync_producers.shared.sources.d1 import until_published, until_pulled
from ftsync_producers.shared.sqlite.database import open_index_file
from ftsync_producers.shared.state import failure_count


def wait(
    project: Project,
    shards: Sequence[Shard],
    timeout: float | None,
    meanwhile: Callable[[], object] = lambda: None,
) -> int:
    """Return the number of failures. `meanwhile` is called between polls."""
    deadline, on_d1 = waiting.Deadline(timeout), [shard for shard in shards if shard.binding]
    waiting.await_all({s.number: until_pulled(s) for s in on_d1}, deadline, meanwhile)
    count = waiting.wait(project, shards, deadline, meanwhile)
    if not on_d1:
        return count
    waiting.await_all({s.number: until_published(s) for s in on_d1}, deadline, meanwhile)
    # Count again, since D1 may have refused entities while they were being published.
    return waiting.await_all({s.number: _until_counted(s) for s in shards}, deadline, meanwhile)


def _until_counted(shard: Shard) -> Iterator[int | None]:
    """Yield None while the index file is being replaced, and then its number of failures."""
    while True:
        count = None
        with (
            suppress(sqlite3.DatabaseError, StorageError),
            closing(open_index_file(shard.current().index_file)) as index,
        ):
            count = failure_count(index)
        yield count
