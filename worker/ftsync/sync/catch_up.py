"""Does a shard's work in this process, for the commands that need no running worker."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial

from ftsync.destinations.registry import destinations_of
from ftsync.indexfile import failures, outages, progress
from ftsync.sources.registry import source_of
from ftsync.sync.embedding import embed_next
from ftsync.sync.shard import ShardSync
from ftsync_producers.shared.changes import outbox
from ftsync_producers.shared.state import Backlog, Horizon

Report = Callable[[int, Mapping[str, float]], object]
"""A progress callback. It gets the shard's number and the share done of each unfinished backfill."""

# The seconds of bulk work in one step. Long steps are more efficient, but new events are applied
# only between steps. So steps are short once the shard has an index that can be searched.
FIRST_BUILD_SECONDS = 1.0
BESIDE_LIVE_SECONDS = 0.1
# A pause between steps, in which a waiting worker can take the write lock.
BETWEEN_SLICES_SECONDS = 0.001
# The pause while another process is embedding, or while the embedder is down.
EMBEDDING_ELSEWHERE_SECONDS = 0.02
# A command gives up on an embedder after this many failures in a row. That takes seconds if the
# embedder has never answered. If it has answered, it may only be limiting its rate, so it gets
# about a minute.
TRIES_OF_DEAD_EMBEDDER = 3
TRIES_OF_WORKING_EMBEDDER = 8


def catch_up(sync: ShardSync, report: Report | None = None) -> None:
    """Return once every backfill and all earlier changes are done, even under steady writing.

    If an embedder stays down, its texts are left for the workers to embed.
    """
    with sync.view() as turn:
        target = outbox.head(turn.source).id if turn.plans.has_outbox else 0
        serving = any(index.generation.ready for index in turn.plans.indexes.values())
        had_outage = bool(outages.current(turn.db))
    if had_outage:
        with sync.turn() as turn:
            outages.restart(turn.db)
    horizon, tries = Horizon(), TRIES_OF_DEAD_EMBEDDER
    while True:
        due = sync.step(bulk_seconds=BESIDE_LIVE_SECONDS if serving else FIRST_BUILD_SECONDS)
        has_embedded = due.embed and embed_next(sync)
        with sync.view() as turn:
            down = outages.current(turn.db)
            building = {
                index.name: progress.coverage(turn.db, index.id)
                for index in turn.plans.indexes.values()
                if not index.generation.ready and not failures.pause_reason(turn.db, index.id)
            }
            backlog = Backlog.read(turn.db)
            has_all_events = turn.state.watermark >= target or not due.live
        if report:
            report(sync.shard.number, building)
        if has_all_events and not building and horizon.is_passed(backlog):
            return
        if has_embedded and not down:
            tries = TRIES_OF_WORKING_EMBEDDER
        is_waiting = not (has_embedded or due.bulk or due.live)
        stays_down = down and all(outage.failures >= tries for outage in down.values())
        if is_waiting and stays_down and not due.embed:
            return
        time.sleep(EMBEDDING_ELSEWHERE_SECONDS if is_waiting else BETWEEN_SLICES_SECONDS)


def keep_up(sync: ShardSync) -> None:
    """Do one step of whatever is due, from inside a command that is waiting for something else."""
    due = sync.due()
    if due.live or due.bulk:
        sync.step(bulk_seconds=BESIDE_LIVE_SECONDS)


def flush(sync: ShardSync) -> None:
    """Return once the shard's destinations have received everything that is now in the index."""
    for destination in destinations_of(sync.config, sync.shard):
        destination.flush(partial(keep_up, sync))


@contextmanager
def end_to_end(sync: ShardSync) -> Iterator[None]:
    """Wrap work on the index: pull from a remote source first, and send to destinations afterwards."""
    source_of(sync.config, sync.shard).pull()
    yield
    flush(sync)
