"""Lets a command do a D1 session's work in its own process while it waits for the result."""

import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import closing, suppress

from ftsync.sources.d1 import state_file
from ftsync.sources.d1.client.gateway import D1Error, RefusedError
from ftsync.sources.d1.files import staging_path
from ftsync.sources.d1.session import D1Session
from ftsync.storage.damage import is_corruption
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.errors import StorageError
from ftsync_producers.shared.sources.d1 import until_pulled

POLL_SECONDS = 0.01
# A command gives up on a stage that fails this many times in a row, which takes about 4 s.
ATTEMPTS = 5


def until_copied(shard: Shard) -> Iterator[None]:
    """Yield until the replica is current, and any staging replica has replaced it."""
    yield from until_pulled(shard)
    while staging_path(shard).exists():
        yield


def drive(
    session: D1Session, waiting: Iterator[None], meanwhile: Callable[[], object] = lambda: None
) -> None:
    """Run the session's stages until `waiting` is exhausted. Workers may be running them too."""
    failures = dict.fromkeys(state_file.STAGES, 0)
    with suppress(StorageError, sqlite3.Error), closing(state_file.connect(session.shard)) as db:
        state_file.end_backoff(db)
    for _ in waiting:
        meanwhile()
        stage = None
        try:
            if (due := session.due()) is None or not due.now:
                time.sleep(POLL_SECONDS)
                continue
            session.step(stage := due.now[0])
            failures[stage] = 0
        except (D1Error, sqlite3.DatabaseError) as error:
            failures[stage or "pull"] += 1
            retry = is_corruption(error) or isinstance(error, D1Error | sqlite3.IntegrityError)
            if isinstance(error, RefusedError) or not retry or ATTEMPTS in failures.values():
                raise
