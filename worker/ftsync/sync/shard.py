"""Runs the turns of one shard: finds out what work is due, and does one step of it."""

import logging
import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from typing import Self

from ftsync.config import Config
from ftsync.errors import SourceChangedError
from ftsync.indexfile import backlog, failures, faults, meta, sync_state
from ftsync.indexfile.checkpoints import Checkpoints
from ftsync.indexfile.files import open_index
from ftsync.sources.interface import Feed, Purpose
from ftsync.sources.registry import source_of
from ftsync.storage import disk
from ftsync.storage.connections import index_errors, snapshot, source_errors, write_transaction
from ftsync.storage.damage import DamagedValueError, decoding
from ftsync.storage.followed import FollowedFile
from ftsync.storage.held_source import HeldSource
from ftsync.storage.locks import SetUpMark
from ftsync.sync import builds, bulk, live, plans, withdrawal
from ftsync.sync.intake import Delivery, take_delivery
from ftsync.sync.turn import Plans, Turn, Version
from ftsync_producers.shared.changes import outbox
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.errors import StorageError
from ftsync_producers.shared.sqlite.database import BUSY_TIMEOUT_SECONDS, schema_version
from ftsync_producers.shared.sqlite.file_stats import FileStats
from ftsync_producers.shared.sqlite.source import SourceConnection
from ftsync_producers.shared.state import SyncState, now_ms, recorded_fault

log = logging.getLogger("ftsync.sync")

# The wait for the index file's lock after a full wait has timed out. It is short so that one locked
# shard does not keep delaying the worker's other shards.
LOCKED_OUT_SECONDS = 0.02


@dataclass(frozen=True)
class Due:
    """The kinds of work that a shard has waiting, and the last stream entry that it has applied."""

    live: bool
    bulk: bool
    embed: bool
    stream_cursor: str


class ShardSync:
    """One process's connections to a shard's source and index file, and its cached plans."""

    def __init__(self, config: Config, shard: Shard) -> None:
        self.config = config
        self.moved = False
        """The source's symbolic link has been pointed at another file since this object was made."""
        self.set_up = SetUpMark()
        self._checkpoints: Checkpoints | None = None
        self._follow(shard)
        self._plans: Plans | None = None
        self._planned_on: object = None
        self._schema: tuple[SourceConnection, int] | None = None
        """The source connection last used, and the hash of the schema that it read."""
        self._edited_at = 0.0
        self._adopted = False
        self._lock_seconds = BUSY_TIMEOUT_SECONDS
        self._rotation = count()

    def _follow(self, shard: Shard) -> None:
        self.shard = shard
        self._capture = self.config.project.capture
        source = source_of(self.config, shard)
        self._feed = source.feed()
        self.index_file = FollowedFile(shard.index_file, self._open_index)
        self.source = HeldSource(
            shard,
            self.config.settings.release_source and source.changes_write_the_file,
            self._take_last_turn,
            before_closing=lambda: self._feed.disconnect(),
        )

    def _open_index(self) -> sqlite3.Connection:
        db = open_index(self.shard, write=True)
        self.set_up.note(self.shard)
        self._checkpoints = Checkpoints(self.shard.index_file, db)
        return db

    @property
    def seconds_since_edit(self) -> float:
        return time.monotonic() - self._edited_at

    @property
    def is_watchable(self) -> bool:
        return self._feed.is_watchable

    def has_new_commits(self) -> bool:
        """Whether a watchable source has been written since the last call."""
        return self._feed.has_new_commits() | self.source.was_written()

    def due(self) -> Due:
        """Return the work that is waiting, without taking a lock or opening a closed source."""
        if (current := self.shard.current()) != self.shard:
            log.warning("%s now leads to %s.", current.named, current.source)
            self.close()
            self._follow(current)
            self.moved = True
        if self.source.file.current is None and not self.shard.is_replica:
            source, db = None, self._index_connection()
        else:
            source, db = self._connections("look")
        with index_errors(self.shard), snapshot(db):
            with decoding("sync state"):
                state = SyncState.read(db)
            behind = self._capture != state.capture or self._is_behind(source, state)
            if source is None:
                self._choose_feed(state)
            every = self.config.settings.schedule.reconcile_seconds
            timers = failures.is_retry_due(db) or meta.is_due(db, "reconcile", every)
            is_due = bool(behind or timers or not self._adopted)
            return Due(is_due, *backlog.due(db), state.stream_cursor)

    def _is_behind(self, source: SourceConnection | None, state: SyncState) -> bool:
        if source is None:
            self.source.idle, stats = state.idle, self.source.timer.look()
            self._feed.look_while_closed(state, state.is_unchanged(stats))
            polls_outbox = self.config.project.relay.worker
            return not (state.is_caught_up(stats) if polls_outbox else state.is_unchanged(stats))
        with source_errors(self.shard), snapshot(source):
            return not state.matches(source, self.shard) or self._feed.has_news(source, state)

    def step(
        self,
        delivery: Delivery | None = None,
        bulk_seconds: float | None = None,
        *,
        poll: bool = True,
    ) -> Due:
        """Apply the next events, then do `bulk_seconds` of bulk work. Return the work that is left.

        With `poll`, events are read from the outbox as well as from the delivery.
        """
        try:
            due = self._step(delivery, bulk_seconds, poll)
        except SourceChangedError:
            due = self._step(delivery, bulk_seconds, poll)
        except disk.DiskFullError:
            if bulk_seconds is None:
                raise
            due = self._step(delivery, None, poll)  # new edits may use the reserved disk space
            if due.bulk:
                raise
        if bulk_seconds is not None or not due.bulk:
            faults.clear(self.shard, "stalled")
        return due

    def _step(self, delivery: Delivery | None, bulk_seconds: float | None, poll: bool) -> Due:
        with self.turn(delivery, poll=poll, bulk=bulk_seconds is not None) as turn:
            live.retry_due(turn)
            every = self.config.settings.schedule.reconcile_seconds
            if meta.claim(turn.db, "reconcile", every):
                turn.reconcile_all(bulk.SCHEDULE, None)
            if bulk_seconds is not None and not turn.has_more_events:
                waiting = self._feed.prepare_scans(turn, bulk_seconds)
                bulk.work(turn, 0 if waiting else bulk_seconds, next(self._rotation), waiting)
            is_due = turn.has_more_events or turn.state.source_schema is None
            return Due(is_due, *backlog.due(turn.db), turn.state.stream_cursor)

    @contextmanager
    def turn(
        self, delivery: Delivery | None = None, *, poll: bool = False, bulk: bool = False
    ) -> Iterator[Turn]:
        """Open one write transaction on the index file, with one snapshot of the source.

        The turn begins by applying the changes that the feed gives for `delivery` and `poll`. A
        `bulk` turn may not use any of the disk space that is reserved for new edits. If it runs
        out of space, the shard's rebuilds are abandoned.
        """
        try:
            with (
                self.source.in_use(),
                index_errors(self.shard),
                self._turn("turn", delivery, poll, bulk) as turn,
            ):
                yield turn
        except disk.DiskFullError:
            if bulk:
                with self.turn() as turn:
                    builds.abandon_rebuilds(turn, "the disk is nearly full")
            raise

    @contextmanager
    def _turn(
        self, purpose: Purpose, delivery: Delivery | None, poll: bool, bulk: bool
    ) -> Iterator[Turn]:
        source, db = self._connections(purpose)
        room = disk.limit_growth(db, self.shard.index_file, urgent=not bulk)
        lock_seconds, self._lock_seconds = self._lock_seconds, LOCKED_OUT_SECONDS
        try:
            with write_transaction(db, lock_seconds):
                self._lock_seconds, started_at = BUSY_TIMEOUT_SECONDS, now_ms()
                state = SyncState.read(db)
                if self._capture != state.capture:  # `apply` switched it while we waited
                    source = self._choose_feed(state).connect(self.source.file, state, purpose)
                # Lock before reading, or a slower worker could commit an older snapshot over ours.
                with self._feed.snapshot(source):
                    turn = self._begin(db, source, state, started_at)
                    turn.room, before = room, vars(state).copy()
                    with self._applying_changes(turn, delivery, poll):
                        yield turn
                turn.merge()
                builds.conclude(turn)
                turn.counters.latencies(backlog.take_finished_events(db))
                if vars(state) != before:
                    sync_state.save(db, state)
                turn.counters.save(db)
        except BaseException:
            self._plans = None
            self._feed.forget()
            raise
        self.source.timer.scan_seconds = self._feed.reopening_seconds()
        # Free the page cache, so that memory use depends on the turn and not on the file's size.
        # Later reads come from the memory-mapped file.
        db.execute("PRAGMA shrink_memory")
        if self._checkpoints:
            self._checkpoints.committed()

    @contextmanager
    def _applying_changes(
        self, turn: Turn, delivery: Delivery | None, poll: bool
    ) -> Iterator[None]:
        """Apply the feed's changes on entry, and record their latency on exit."""
        state, schema, started = turn.state, turn.plans.version.schema, time.perf_counter()
        if not self._adopted or state.source_schema != schema:
            plans.adopt(turn)
            self._adopted, state.source_schema = True, schema
        intake = self._feed.take(turn, state.source_inode != self.source.file.inode, delivery, poll)
        if delivery and (delivery.entries or delivery.reset):
            take_delivery(turn, delivery, intake)  # in case the feed does not read the stream
        state.source_inode, turn.has_more_events = self.source.file.inode, intake.full
        if state.idle and not state.idle.matches(FileStats.of(self.shard.source)):
            # If the WAL were lost later, the files would match the record again and look unchanged.
            sync_state.clear_idle(turn.db)
        since = min(intake.committed_at, default=now_ms())
        if intake.lost:
            turn.reconcile_all(intake.lost, since)
        withdrawal.request(turn, has_commits=bool(intake.committed_at))
        deferred = False
        if intake.events or intake.rows:
            deferred = live.apply_events(turn, intake.events, since, intake.rows)
            self._edited_at = time.monotonic()
        recompute_seconds = time.perf_counter() - started
        yield
        if commits := sorted(intake.committed_at):
            turn.counters.batch(len(commits), recompute_seconds)
            # A batch is traced as a whole, so the deferred work is charged to its oldest event.
            if deferred:
                backlog.defer_event(turn.db, commits.pop(0))
            turn.counters.latencies(commits)

    @contextmanager
    def view(self) -> Iterator[Turn]:
        """Read both files without a lock. The source's snapshot is at least as new as the index's."""
        with self.source.in_use(), index_errors(self.shard):
            source, db = self.source.file.connection(), self._index_connection()
            with snapshot(db), snapshot(source):
                yield self._begin(db, source, SyncState.read(db), now_ms())

    def _take_last_turn(self, stats: FileStats, is_copied: bool) -> None:
        """Before the source is closed, record that nothing is new while its files match `stats`."""
        lock_seconds, polls = self._lock_seconds, self.config.project.relay.worker
        # An error can be ignored here, because the next turn will meet it and report it.
        with suppress(StorageError, sqlite3.Error):
            if not SyncState.read(self._index_connection()).is_caught_up(stats):
                self._lock_seconds = LOCKED_OUT_SECONDS
                with self._turn("last turn", None, polls, bulk=False) as turn:
                    if self._feed.has_seen_everything(turn.state):
                        idle = sync_state.record_idle(turn.db, turn.source, stats, is_copied)
                        self.source.idle = idle
        self._lock_seconds = lock_seconds

    def _index_connection(self) -> sqlite3.Connection:
        db = self.index_file.connection()
        if damage := recorded_fault(self.shard, "damaged"):
            raise DamagedValueError(damage)
        return db

    def _connections(self, purpose: Purpose) -> tuple[SourceConnection, sqlite3.Connection]:
        # Raise the source's errors first, since recreating the index file would not fix them.
        self.source.file.connection()
        db = self._index_connection()
        with index_errors(self.shard), decoding("sync state"):
            state = SyncState.read(db)
        return self._choose_feed(state).connect(self.source.file, state, purpose), db

    def _choose_feed(self, state: SyncState) -> Feed:
        """Return the feed for the capture that `apply` recorded, so that workers follow a switch."""
        if self._capture != state.capture:
            self._feed.close()
            self._feed = source_of(self.config, self.shard, state.capture).feed()
            self._capture = state.capture
        return self._feed

    def _begin(
        self, db: sqlite3.Connection, source: SourceConnection, state: SyncState, started_at: int
    ) -> Turn:
        """Make a `Turn`, planning again if the generations, the schema or the index file have changed."""
        with source_errors(self.shard):
            watch_list = outbox.watch_list(source) if state.writers_report else None
            schema = schema_version(source)
            version = Version(state.catalog_version, schema, watch_list, state.writers_report)
            is_outdated = self._plans is None or self._plans.version != version
            if self._schema is None or self._schema[0] is not source or is_outdated:
                self._schema = source, plans.identify_schema(source)
        files = db, self._schema[1]
        if self._plans is None or is_outdated or self._planned_on != files:
            self._plans = plans.load(self.config, self.shard, db, source, version)
            self._planned_on, self._adopted = files, False
        return Turn(self.config, self.shard, db, source, state, self._plans, started_at)

    def finish_checkpoint(self) -> None:
        if self._checkpoints:
            self._checkpoints.finish()

    def close(self) -> None:
        self._adopted = False
        self._feed.close()
        self.finish_checkpoint()
        self.source.file.close()
        self.index_file.close()

    def finish(self) -> None:
        """Close for good. First record the source as idle, so that the next worker needs no page scan."""
        if self._adopted and self.is_watchable:
            self.source.record_idle()
        self.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *exception: object) -> None:
        if kind:
            self.close()
        else:
            self.finish()
