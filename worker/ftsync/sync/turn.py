"""What one transaction on a shard has to work with."""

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

# Bounds the index file's WAL, and how long other work waits.
MAX_TURN_BYTES = 64 * 1024**2
# A localized index can take 15 times its text, and writing that takes three times as much again.
# The rest is margin.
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
    """All that a plans is worked out from."""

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
    damaged: frozenset[int]
    """Those of the paused whose own tables are at fault."""
    names: dict[str, int]
    """The number of key columns of every index, paused or not."""
    tables: frozenset[str]
    views: frozenset[str]
    has_outbox: bool
    destinations: dict[int, list[Destination]]
    """Those that take each generation's documents."""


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
    """Its snapshot of the source holds all that was committed before this."""
    counters: Counters = field(default_factory=Counters)
    room: int = sys.maxsize
    """The bytes of disk that it may take."""
    has_more_events: bool = False
    """More events were waiting than it took."""
    written: int = 0
    """The bytes of documents that it has written."""
    unmerged: Counter[int] = field(default_factory=Counter)
    """Those bytes, by generation."""
    in_bulk: bool = False
    """It has applied its events, and gone on to the work that goes in slices."""

    @property
    def allowance(self) -> int:
        """The bytes of documents that it may still write."""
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
        """A query that fails as a whole stops its own index and no other."""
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
