"""Deciding which jobs are needed.

The need is worked out afresh from the files and the streams, so a job that Redis loses, or that
dies with its worker, is simply enqueued again.
"""

import math
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field

from ftsync.connector import Needs
from ftsync.indexfile import (
    meta,
)
from ftsync.queue.jobs import Jobs
from ftsync.queue.queues import QUEUE_KINDS, QueueKind
from ftsync.storage.locks import Purpose, locked


@dataclass(frozen=True)
class Need:
    shard: int
    queue: QueueKind
    function: str


@dataclass
class Survey:
    needs: list[Need] = field(default_factory=list)
    cursors: dict[int, str] = field(default_factory=dict)
    """Of the streams that no other worker is following."""
    busy_elsewhere: bool = False
    """Some work that is due is in another worker's hands."""
    failing: bool = False
    """Some hop of a D1 shard has a fault."""
    look_again: float = math.inf
    """The most seconds that the next survey may wait."""

    def add(self, d1: Needs) -> None:
        self.needs += [Need(shard, "d1", hop) for shard, hop in d1.jobs]
        self.busy_elsewhere |= d1.unfinished
        self.failing, self.look_again = d1.failing, d1.pause


def survey(jobs: Jobs, served: Collection[tuple[int, QueueKind]]) -> Survey:
    found, kinds = Survey(), defaultdict[int, set[QueueKind]](set)
    for shard, kind in served:
        kinds[shard].add(kind)
    for shard in jobs.syncs:
        if not jobs.is_resting(shard):
            with jobs.guard(shard):
                _survey_shard(jobs, shard, kinds[shard], found)
    found.needs.sort(key=lambda need: QUEUE_KINDS.index(need.queue))
    return found


def _survey_shard(jobs: Jobs, shard: int, kinds: set[QueueKind], found: Survey) -> None:
    sync = jobs.syncs[shard]

    def is_free(purpose: Purpose) -> bool:
        with locked(sync.shard, purpose) as free:
            return free

    due = sync.due()
    if "live" in kinds:
        delivery = jobs.delivery(shard, due.stream_cursor, count=1)
        live = due.live or bool(delivery and (delivery.entries or delivery.reset))
        if not is_free("sync"):
            found.busy_elsewhere |= live or due.bulk
            sync.source.leave_to_other_worker()
        else:
            found.cursors[shard] = due.stream_cursor
            # A bulk job applies live events too, and before anything else.
            if due.bulk:
                found.needs.append(Need(shard, "bulk", "bulk"))
            elif not live:
                jobs.stalls.pop(shard, None)
            elif not any(need.queue == "live" for need in found.needs):  # one drains them all
                found.needs.append(Need(shard, "live", "drain"))
        every = jobs.config.settings.schedule.maintain_seconds
        if meta.is_due(sync.index_file.connection(), "maintain", every):
            found.needs.append(Need(shard, "bulk", "maintain"))
    if "embed" in kinds and due.embed:
        if is_free("embed"):
            found.needs.append(Need(shard, "embed", "embed"))
        else:
            found.busy_elsewhere = True
