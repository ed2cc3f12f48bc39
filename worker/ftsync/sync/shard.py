"""One shard's transactions: what is due, and doing a step of it."""

import logging
import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from operator import attrgetter
from typing import Self

from ftsync.config import Config
from ftsync.storage import disk, faults, schedule
from ftsync.storage.connections import (
    index_errors,
    open_index,
    open_source,
    snapshot,
    source_errors,
    write_transaction,
)
from ftsync.storage.damage import DamagedValueError
from ftsync.storage.disk import DiskFullError
from ftsync.storage.followed import FollowedFile
from ftsync.sync import builds, bulk, latency, layout, live
from ftsync.sync.intake import Delivery, Feed
from ftsync.sync.outbox_feed import OutboxFeed
from ftsync.sync.turn import Layout, Turn, Version
from ftsync_producers.shared import outbox
from ftsync_producers.shared.database import BUSY_TIMEOUT_SECONDS, schema_version
from ftsync_producers.shared.project import Shard
from ftsync_producers.shared.state import STATE_COLUMNS, SyncState, now_ms, recorded_fault

log = logging.getLogger("ftsync.sync")

# Once a lock has outlasted the full wait, a worker's other shards are not kept waiting for it again.
LOCKED_OUT_SECONDS = 0.02

# All but the catalog's version, which whoever changes the generations raises in SQL.
_saved_state = attrgetter(*SyncState.__slots__[:-1])
_SAVE_STATE = f"UPDATE sync_state SET {', '.join(f'{name} = ?' for name in STATE_COLUMNS[:-1])}"


@dataclass(frozen=True)
class Due:
    live: bool
    bulk: bool
    embed: bool
    stream_cursor: str


def _due(db: sqlite3.Connection, state: SyncState, live: bool) -> Due:
    in_bulk, to_embed = db.execute(
        """SELECT EXISTS (SELECT 1 FROM pending WHERE lane = 'bulk') OR EXISTS (SELECT 1 FROM scans),
                  EXISTS (SELECT 1 FROM pending WHERE lane = 'embed')"""
    ).fetchone()
    return Due(live, bool(in_bulk), bool(to_embed), state.stream_cursor)


class ShardSync:
    def __init__(self, config: Config, shard: Shard) -> None:
        self.config = config
        self.moved = False
        """A symbolic link has been pointed at another source since this began."""
        self._follow(shard)
        self._layout: Layout | None = None
        self._planned_on: tuple[sqlite3.Connection, int] | None = None
        self._feed: Feed = OutboxFeed(config)
        self._adopted = False
        self._lock_seconds = BUSY_TIMEOUT_SECONDS
        self._rotation = count()

    def _follow(self, shard: Shard) -> None:
        self.shard = shard
        self.index_file = FollowedFile(shard.index_file, lambda: open_index(shard, write=True))
        self._source = FollowedFile(shard.source, lambda: open_source(shard))

    def due(self) -> Due:
        """A cheap look that takes no lock."""
        if (current := self.shard.current()) != self.shard:
            log.warning("%s now leads to %s.", current.named, current.source)
            self.close()
            self._follow(current)
            self.moved = True
        source, db = self._connections(if_modified=True)
        with index_errors(self.shard), snapshot(db), snapshot(source):
            state, now = SyncState.read(db), now_ms()
            with source_errors(self.shard):
                behind = not state.matches(source, self.shard) or self._feed.has_news(source, state)
            timers = db.execute(
                "SELECT 1 FROM failures WHERE retry_at <= ?", (now,)
            ).fetchone() or schedule.is_due(
                db, "reconcile", self.config.settings.schedule.reconcile_seconds
            )
            return _due(db, state, bool(behind or timers or not self._adopted))

    def step(
        self,
        delivery: Delivery | None = None,
        bulk_seconds: float | None = None,
        *,
        relay: bool = True,
    ) -> Due:
        """Apply the next events and then, if asked, some bulk work. Returns what is left."""
        try:
            due = self._step(delivery, bulk_seconds, relay)
        except DiskFullError:
            if bulk_seconds is None:
                raise
            due = self._step(delivery, None, relay)  # live edits may still have room
            if due.bulk:
                raise
        if bulk_seconds is not None or not due.bulk:
            faults.clear(self.shard, "stalled")
        return due

    def _step(self, delivery: Delivery | None, bulk_seconds: float | None, relay: bool) -> Due:
        with self.turn(bulk=bulk_seconds is not None) as turn:
            started = time.perf_counter()
            taken = self._feed.take(turn, delivery, relay)
            since = min(taken.committed_at, default=now_ms())
            if taken.lost:
                turn.reconcile_all(taken.lost, since)
            put_off = bool(taken.events) and live.apply_events(turn, taken.events, since)
            recompute_seconds = time.perf_counter() - started
            live.retry_due(turn)
            every = self.config.settings.schedule.reconcile_seconds
            if schedule.claim(turn.db, "reconcile", every):
                turn.reconcile_all(bulk.SCHEDULE, None)
            if bulk_seconds is not None and not taken.full:
                bulk.work(turn, bulk_seconds, next(self._rotation))
            latency.record(turn, taken.committed_at, recompute_seconds, put_off)
            return _due(turn.db, turn.state, taken.full or turn.state.source_schema is None)

    @contextmanager
    def turn(self, *, bulk: bool = False) -> Iterator[Turn]:
        """One write transaction on the index file, against one snapshot of the source.

        Bulk work leaves the whole of the disk's reserve alone. Where it cannot, rebuilds are given up.
        """
        try:
            with index_errors(self.shard), self._turn(bulk) as turn:
                yield turn
        except DiskFullError:
            if bulk:
                with self.turn() as turn:
                    builds.abandon_rebuilds(turn, "the disk is nearly full")
            raise

    @contextmanager
    def _turn(self, bulk: bool) -> Iterator[Turn]:
        source, db = self._connections()
        room = disk.limit_growth(db, self.shard.index_file, urgent=not bulk)
        lock_seconds, self._lock_seconds = self._lock_seconds, LOCKED_OUT_SECONDS
        try:
            # Lock before reading, or a slower worker could commit an older snapshot over ours.
            with write_transaction(db, lock_seconds), snapshot(source):
                self._lock_seconds = BUSY_TIMEOUT_SECONDS
                turn = self._begin(db, source)
                turn.room, before = room, _saved_state(turn.state)
                self._check_source(turn)
                yield turn
                builds.conclude(turn)
                latency.settle(turn)
                if (after := _saved_state(turn.state)) != before:
                    db.execute(_SAVE_STATE, after)
                turn.tally.save(db)
        except BaseException:
            self._layout = None
            self._feed.forget()
            raise
        # The mapping serves later reads, so memory can follow the transaction and not the file.
        db.execute("PRAGMA shrink_memory")

    @contextmanager
    def view(self) -> Iterator[Turn]:
        """A read of both files that takes no lock. The source is at least as new as the index."""
        source, db = self._connections()
        with index_errors(self.shard), snapshot(db), snapshot(source):
            yield self._begin(db, source)

    def _connections(
        self, if_modified: bool = False
    ) -> tuple[sqlite3.Connection, sqlite3.Connection]:
        found = self._source.connection(if_modified=if_modified), self.index_file.connection()
        if damage := recorded_fault(self.shard, "damaged"):
            raise DamagedValueError(damage)
        return found

    def _begin(self, db: sqlite3.Connection, source: sqlite3.Connection) -> Turn:
        started_at, state = now_ms(), SyncState.read(db)
        with source_errors(self.shard):
            version = Version(
                state.catalog_version, schema_version(source), outbox.reported(source)
            )
        files = db, self._source.inode
        if self._layout is None or self._layout.version != version or self._planned_on != files:
            self._layout = layout.load(self.shard, db, source, version)
            self._planned_on, self._adopted = files, False
        return Turn(self.config, self.shard, db, source, state, self._layout, started_at)

    def _check_source(self, turn: Turn) -> None:
        state, schema = turn.state, turn.layout.version.schema
        if not self._adopted or state.source_schema != schema:
            layout.adopt(turn)
            self._adopted, state.source_schema = True, schema
        self._feed.begin(turn, replaced=state.source_inode != self._source.inode)
        state.source_inode = self._source.inode

    def close(self) -> None:
        self._adopted = False
        self._source.close()
        self.index_file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
