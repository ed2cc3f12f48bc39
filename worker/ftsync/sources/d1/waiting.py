"""Waiting for a D1 shard's hops, by reading its files, or by doing their work in this process."""

import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import closing, suppress

from ftsync.sources.d1 import state_file
from ftsync.sources.d1.client.gateway import D1Error, RefusedError
from ftsync.sources.d1.files import draft_path
from ftsync.sources.d1.session import Link
from ftsync.storage.damage import is_corruption
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.errors import StorageError
from ftsync_producers.shared.sources.d1 import until_pulled

POLL_SECONDS = 0.01
# A command gives up on a hop that fails this many times in a row, which takes about 4 s.
ATTEMPTS = 5


def until_copied(shard: Shard) -> Iterator[None]:
    """Yields until the replica is current, and any draft of a wider one has taken its place."""
    yield from until_pulled(shard)
    while draft_path(shard).exists():
        yield


def drive(
    link: Link, waiting: Iterator[None], meanwhile: Callable[[], object] = lambda: None
) -> None:
    """Do the link's work in this process, beside any workers, until the wait is over."""
    failures = dict.fromkeys(state_file.HOPS, 0)
    with suppress(StorageError, sqlite3.Error), closing(state_file.open_link(link.shard)) as db:
        state_file.end_backoff(db)
    for _ in waiting:
        meanwhile()
        hop = None
        try:
            if (agenda := link.agenda()) is None or not agenda.now:
                time.sleep(POLL_SECONDS)
                continue
            link.step(hop := agenda.now[0])
            failures[hop] = 0
        except (D1Error, sqlite3.DatabaseError) as error:
            failures[hop or "pull"] += 1
            may_pass = is_corruption(error) or isinstance(error, D1Error | sqlite3.IntegrityError)
            if isinstance(error, RefusedError) or not may_pass or ATTEMPTS in failures.values():
                raise
