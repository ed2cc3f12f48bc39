"""The state of one turn, and the plans that are kept from one turn to the next."""

import logging
import sqlite3
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from ftsync.config import Config
from ftsync.destinations.interface import Destination
from ftsync.errors import QueryError
from ftsync.indexes import merging
from ftsync.indexes.generation import Generation
from ftsync.indexfile import failures, scans
from ftsync.indexfile.counters import Counters
from ftsync.plan.planner import Plan
from ftsync_producers.shared.changes.watch import WatchList
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.state import SyncState

log = logging.getLogger("ftsync.sync")

# The most bytes of documents that a turn writes. This bounds the size of the index file's WAL, and
# how long other work waits.
MAX_TURN_BYTES = 64 * 1024**2
# Disk space to allow for each byte of a document. A localized index can be 15 times the size of its
# text, and writing it takes three times that space again. The rest is margin.
DISK_PER_DOCUMENT_BYTE = 96


@dataclass(frozen=True)
class PlannedIndex:
    """A generation whose query can be planned against the source as it is now."""

    generation: Generation
    plan: Plan
    unwatched: bool
    """Writers are not reporting all that the plan reads, so any commit means a reconcile."""

    @property
    def id(self) -> int:
        return self.generation.id

    @property
    def name(self) -> str:
        return self.generation.name


class Version(NamedTuple):
    """The inputs of planning. When any of them changes, the plans are loaded again."""

    catalog: int
    schema: int
    reported: WatchList | None
    writers_report: bool
    """If False, the feed finds every change itself, whatever the watch list says."""


@dataclass(frozen=True)
class Plans:
    """The plans for one state of the index file's generations and the source's schema."""

    version: Version
    indexes: dict[int, PlannedIndex]
    paused: dict[int, str]
    """The reason why each of the other generations is paused."""
    damaged: frozenset[int]
    """The generations that are paused because their own tables are damaged."""
    names: dict[str, int]
    """The number of key columns of every index, paused or not."""
    tables: frozenset[str]
    views: frozenset[str]
    has_outbox: bool
    destinations: dict[int, list[Destination]]
    """The destinations that take each generation's documents."""


@dataclass
class Turn:
    """One transaction on a shard's index file (`db`), against one snapshot of its source."""

    config: Config
    shard: Shard
    db: sqlite3.Connection
    source: sqlite3.Connection
    state: SyncState
    plans: Plans
    started_at: int
    """The snapshot of the source contains everything that was committed before this time."""
    counters: Counters = field(default_factory=Counters)
    room: int = sys.maxsize
    """The bytes of disk space that the turn may use."""
    has_more_events: bool = False
    """The turn left some waiting events for the next turn."""
    written: int = 0
    """The bytes of documents that the turn has written."""
    unmerged: Counter[int] = field(default_factory=Counter)
    """The bytes of documents written to each generation, which decide how much `merge` does."""
    in_bulk: bool = False
    """The turn has applied its events, and has gone on to bulk work."""

    @property
    def allowance(self) -> int:
        """The bytes of documents that the turn may still write."""
        return min(self.room // DISK_PER_DOCUMENT_BYTE, MAX_TURN_BYTES) - self.written

    def merge(self) -> None:
        for number, written in self.unmerged.items():
            for table in self.plans.indexes[number].generation.store.fts_tables():
                merging.keep_up(self.db, table, written)

    def reconcile_all(self, cause: str, since: int | None) -> None:
        for generation in self.plans.indexes:
            self.reconcile(generation, cause, since)

    def reconcile(self, generation: int, cause: str, since: int | None) -> None:
        if scans.request(self.db, generation, cause, since):
            self.counters.add("reconciles", cause)

    @contextmanager
    def pausing_on_error(self, index: PlannedIndex) -> Iterator[None]:
        """Pause this index if its query fails as a whole, so that the other indexes carry on."""
        try:
            yield
        except QueryError as error:
            self.pause(index.generation, str(error))
        except sqlite3.IntegrityError as error:
            self.pause(index.generation, f"its keys collide, or it has too many locales ({error}).")

    def pause(self, generation: Generation, reason: str) -> None:
        log.error("Index %s on shard %d is paused: %s", generation.name, self.shard.number, reason)
        is_withdrawing = generation.id in self.plans.paused.keys() - self.plans.damaged and any(
            (scan.generation, scan.cause) == (generation.id, scans.WITHDRAWAL)
            for scan in scans.running(self.db)
        )
        failures.pause_index(self.db, generation.id, reason, keep_scan=is_withdrawing)
