"""The `Feed` that finds changed rows by comparing the source's pages with the shadows.

Every turn, even one that only does bulk work, first compares its whole snapshot. The reason is that
a value can change from a to b and back to a between two comparisons. If a turn indexed b from a
snapshot that was never compared, the next comparison would find no change, and the index would stay
wrong.
"""

import logging
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from msgspec.msgpack import Ext

from ftsync.errors import SourceChangedError
from ftsync.indexfile import meta
from ftsync.plan.schema import Schema
from ftsync.sources.interface import Feed, Purpose
from ftsync.sources.wal import lag
from ftsync.sources.wal.btree import UnreadableError
from ftsync.sources.wal.diff import Candidates, Comparison, TooLargeError
from ftsync.sources.wal.pages import Pages
from ftsync.sources.wal.shadow import Shadow, owners, shadows_for
from ftsync.sources.wal.tracker import Tracker
from ftsync.sources.wal.watched_table import WatchedTable
from ftsync.storage import sizes
from ftsync.storage.connections import ending_snapshot, source_errors
from ftsync.storage.followed import FollowedFile
from ftsync.sync.intake import Delivery, Intake, take_events
from ftsync.sync.turn import Plans, Turn
from ftsync_producers.shared.changes import events, outbox
from ftsync_producers.shared.changes.events import TableChanges, Touch
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.errors import EventError
from ftsync_producers.shared.sqlite.source import SourceConnection
from ftsync_producers.shared.sqlite.wal_index import Header, Position
from ftsync_producers.shared.state import SyncState, now_ms

log = logging.getLogger("ftsync.sync")

# How many pages are read into a new shadow between two checks of the turn's time and disk allowance.
PAGES_AT_ONCE = 64
# After an unreadable page, each commit causes a reconcile for this long. Then the shadow is built
# again.
RETRY_MS = 60_000

# The approximate cost of a page scan.
SCAN_SECONDS_PER_PAGE = 2.5e-6
# `status` judges the cost of page scans by this many recent reopenings of the source.
REOPENINGS_KEPT = 5
# Record that the shard is up to date at most this often.
NOTE_CURRENT_SECONDS = 1.0


class WalFeed(Feed):
    is_watchable = True

    def __init__(self, shard: Shard) -> None:
        self._shard = shard
        self._tracker = Tracker(shard)
        self._last_connection: SourceConnection | None = None
        """The connection that the last turn used."""
        self._pinned: Header | None = None
        self._pages: Pages | None = None
        self._plans: Plans | None = None
        self._tables: dict[bytes, WatchedTable] = {}
        self._readers: dict[bytes, list[int]] = {}
        """The generations that use each shadow. All three dicts are keyed by the shadow's signature."""
        self._shadows: dict[bytes, Shadow] = {}
        self._noted_at = 0.0

    def reopening_seconds(self) -> float:
        return SCAN_SECONDS_PER_PAGE * sum(shadow.pages for shadow in self._shadows.values())

    def connect(
        self, file: FollowedFile[SourceConnection], state: SyncState, purpose: Purpose
    ) -> SourceConnection:
        if purpose == "turn":
            self._tracker.follow(file.connection()).wait_for_checkpoint()
        return self._tracker.examine(file, _position(state), purpose)

    def disconnect(self) -> None:
        self._tracker.disconnect()

    def has_seen_everything(self, state: SyncState) -> bool:
        return not _position(state).stat_is_stale

    def look_while_closed(self, state: SyncState, is_unchanged: bool) -> None:
        self._tracker.look_while_closed(_position(state))
        if is_unchanged:
            self._note_current()

    def has_new_commits(self) -> bool:
        follower = self._tracker.follower
        return bool(follower and follower.db.is_open and follower.has_new_commits())

    def has_news(self, source: SourceConnection, state: SyncState) -> bool:
        self.has_new_commits()
        tracker = self._tracker
        if tracker.scan_cause or tracker.needs_audit or not tracker.file:
            return True
        if not _position(state).is_current(source.wal_index.header(), tracker.file.stat):
            return True
        self._note_current()
        return False

    @contextmanager
    def snapshot(self, source: SourceConnection) -> Iterator[None]:
        follower, before = self._tracker.follow(source), self._tracker.file
        with ending_snapshot(source):
            with source_errors(self._shard):
                self._pinned = follower.pin()
                if not source.wal_index.file:
                    if source.execute("PRAGMA journal_mode").fetchone()[0] == "wal":
                        raise SourceChangedError(f"{source.path}: has just entered WAL mode.")
                    # Outside WAL mode, commits write the main file until a snapshot blocks them, so
                    # take the stat again now.
                    before = self._tracker.look(follower, for_turn=False)
            yield
            if before and follower.was_overwritten_since(before):
                raise SourceChangedError(f"{source.path}: was overwritten while it was read.")

    def take(self, turn: Turn, replaced: bool, delivery: Delivery | None, poll: bool) -> Intake:
        follower, position, pinned = self._tracker.follower, _position(turn.state), self._pinned
        assert follower is not None, "`snapshot` has created the follower"
        self._pages = pinned and follower.pages(pinned)
        written = follower.written_since(position, pinned) if pinned and not replaced else None
        cause = self._tracker.scan_cause or (None if written else "lost_track")
        pages, commits = written or ((), 0)
        intake, started = _take_touches(turn, delivery), time.monotonic()
        intake.rows = self._diff(turn, None if cause else pages)
        if cause and position.turn:
            turn.counters.add("page_scans", cause)
        if follower.db is not self._last_connection and (cause or commits):
            cost = round((time.monotonic() - started) * 1000) if cause else 0
            position.reopening_ms = (*position.reopening_ms, cost)[-REOPENINGS_KEPT:]
        self._last_connection = follower.db
        _time_commits(turn, intake, commits or (1 if intake.rows else 0), position)
        if pinned:
            self._tracker.advance(position, pinned, turn.started_at, has_scanned=bool(cause))
            meta.put(turn.db, "wal", position)
        return intake

    def prepare_scans(self, turn: Turn, seconds: float) -> set[int]:
        deadline, waiting = time.monotonic() + seconds, set[int]()
        for signature, shadow in self._shadows.items():
            while self._read_more(turn, signature) and time.monotonic() < deadline:
                if turn.allowance <= 0:
                    break
            if shadow.unread(1):
                waiting.update(self._readers[signature])
        return waiting

    def forget(self) -> None:
        self._plans = None
        self._tracker.forget()

    def close(self) -> None:
        self._plans = None
        self._tracker.close()

    def _note_current(self) -> None:
        if time.monotonic() - self._noted_at > NOTE_CURRENT_SECONDS:
            lag.note_current(self._shard)
            self._noted_at = time.monotonic()

    def _diff(self, turn: Turn, candidates: Candidates) -> dict[int, list[TableChanges]]:
        """Compare every shadow that may have changed, and return the changed rows by generation."""
        if self._plans is not turn.plans:
            self._choose_tables(turn)
        self._shadows, changed = shadows_for(turn.db, self._tables), defaultdict(list)
        written = None if candidates is None else owners(turn.db, candidates)
        for signature, shadow in self._shadows.items():
            has_same_root = shadow.root == self._tables[signature].root
            if has_same_root and written is not None and shadow.id not in written:
                continue
            if changes := self._changes(turn, signature, candidates):
                for generation in self._readers[signature]:
                    changed[generation].append(changes)
        self._count_pages(turn)
        return changed

    def _choose_tables(self, turn: Turn) -> None:
        self._plans, self._tables, self._readers = turn.plans, {}, defaultdict(list)
        with source_errors(turn.shard):
            schema = Schema(turn.source)
            for index in turn.plans.indexes.values():
                for name, columns in index.plan.reads.items():
                    joins = {c for route in index.plan.routes[name] for c in route.images.columns}
                    table = WatchedTable.of(schema, name, columns, joins)
                    self._tables[table.signature] = table
                    self._readers[table.signature].append(index.id)

    def _changes(self, turn: Turn, signature: bytes, candidates: Candidates) -> TableChanges | None:
        """Return one table's changed rows. Where they cannot be found, ask for a reconcile."""
        shadow, table = self._shadows[signature], self._tables[signature]
        if shadow.failed_at and abs(now_ms() - shadow.failed_at) < RETRY_MS:
            if candidates is None or candidates:
                self._reconcile(turn, signature, "unreadable_page")
            return None
        if not shadow.root:
            cause = "unreadable_page" if shadow.failed_at else "new_shadow"
            self._start_again(turn, signature, cause)
            return None
        try:
            rows = self._comparison(turn, signature).changed_join_values(candidates)
        except TooLargeError:
            self._start_again(turn, signature, "large_change")
        except UnreadableError:
            self._start_again(turn, signature, "unreadable_page")
        else:
            # An `Ext` is text that cannot be decoded, so it cannot be traced to an entity.
            if any(isinstance(value, Ext) for row in rows for value in row):
                self._reconcile(turn, signature, "bad_link")
                rows = [row for row in rows if Ext not in map(type, row)]
            return TableChanges(table.name, table.join_columns, rows) if rows else None
        return None

    def _start_again(self, turn: Turn, signature: bytes, cause: str) -> None:
        """Rebuild a shadow, and reconcile the indexes that use it.

        `prepare_scans` delays the reconcile until the shadow is complete. Otherwise both could miss a
        change on a page that the shadow has not read yet.
        """
        self._shadows[signature].start_again(self._tables[signature].root)
        self._reconcile(turn, signature, cause)

    def _read_more(self, turn: Turn, signature: bytes) -> int:
        """Read the next pages of an incomplete shadow, and return how many were read."""
        shadow = self._shadows[signature]
        if not shadow.unread(1):
            return 0
        size = shadow.size
        try:
            count = self._comparison(turn, signature).read_more(PAGES_AT_ONCE)
        except UnreadableError as error:
            log.warning(
                "The pages of %s in %s cannot be followed (%s), so each commit means a reconcile.",
                *(self._tables[signature].name, turn.shard.source, error),
            )
            shadow.clear()
            shadow.failed_at, count = now_ms(), 0
            shadow.save()
        turn.written += max(shadow.size - size, 0)
        self._count_pages(turn)
        return count

    def _comparison(self, turn: Turn, signature: bytes) -> Comparison:
        if self._pages is None:
            raise UnreadableError("the WAL has an unknown format")
        shadow, table = self._shadows[signature], self._tables[signature]
        return Comparison(shadow, table, turn.source, self._pages)

    def _reconcile(self, turn: Turn, signature: bytes, cause: str) -> None:
        for generation in self._readers[signature]:
            turn.reconcile(generation, cause, turn.started_at)

    def _count_pages(self, turn: Turn) -> None:
        if self._pages:
            turn.counters.add("pages_read", amount=self._pages.read_count)
            self._pages.read_count = 0


def _position(state: SyncState) -> Position:
    assert state.wal is not None, "this feed is chosen only if a position is stored"
    return state.wal


def _take_touches(turn: Turn, delivery: Delivery | None) -> Intake:
    """Take the waiting events, and keep those that name an entity (`Touch`) or are malformed.

    The pages already show every changed row, so only the commit time of any other event is used.
    """
    with source_errors(turn.shard):
        if turn.plans.has_outbox and not outbox.contains(turn.source, turn.state.position):
            turn.state.watermark, turn.state.token = outbox.head(turn.source)
    taken, intake = take_events(turn, delivery, poll=True), Intake()
    intake.announced, intake.more = taken.announced, taken.full
    for event, committed_at in zip(taken.events, taken.committed_at, strict=True):
        with suppress(EventError):  # keep a malformed event, so that it is reported
            if not any(isinstance(change, Touch) for change in events.decode(event)):
                intake.announced.append(committed_at)
                continue
        intake.add(event, committed_at)
    return intake


def _time_commits(turn: Turn, intake: Intake, commits: int, position: Position) -> None:
    """Give each commit a time, since the metrics count a commit as an event.

    Use the time that the writer announced, or else the time at which the source's files were last
    written.
    """
    if commits:
        announced = [at for at in intake.announced if at >= position.seen_at][:commits]
        written_at = min(max(sizes.modified_at(turn.shard), position.seen_at), turn.started_at)
        intake.committed_at += [*announced, *[written_at] * (commits - len(announced))]
