"""Changes as the source's pages show them. Every turn begins with the whole diff of its snapshot.

A value can go from a to b and back between two looks. If a turn indexed b from a snapshot that no diff
had seen, the index would stay wrong.
"""

import logging
import time
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress

from msgspec.msgpack import Ext

from ftsync.errors import SourceChangedError
from ftsync.indexfile import meta
from ftsync.plan.schema import Schema
from ftsync.sources.interface import Feed, Purpose
from ftsync.sources.wal import lag
from ftsync.sources.wal.btree import UnreadableError
from ftsync.sources.wal.diff import Comparison, TooLargeError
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

# Pages that are read into a new shadow before new changes are let in.
PAGES_AT_ONCE = 64
# How long a table with a page that cannot be understood is reconciled, before it is tried again.
RETRY_MS = 60_000

# About what a page scan takes.
SCAN_SECONDS_PER_PAGE = 2.5e-6
# `status` judges the cost of page scans by this many recent reopenings of the source.
REOPENINGS_KEPT = 5
NOTE_CURRENT_SECONDS = 1.0


class WalFeed(Feed):
    is_watchable = True

    def __init__(self, shard: Shard) -> None:
        self._shard = shard
        self._tracker = Tracker(shard)
        self._taken_from: SourceConnection | None = None
        """The connection of the last turn."""
        self._pinned: Header | None = None
        self._pages: Pages | None = None
        self._plans: Plans | None = None
        self._subjects: dict[bytes, WatchedTable] = {}
        self._readers: dict[bytes, list[int]] = {}
        """The generations that rely on each shadow."""
        self._shadows: dict[bytes, Shadow] = {}
        self._noted_at = 0.0

    def reopening_seconds(self) -> float:
        return SCAN_SECONDS_PER_PAGE * sum(shadow.pages for shadow in self._shadows.values())

    def connect(
        self, file: FollowedFile[SourceConnection], state: SyncState, purpose: Purpose
    ) -> SourceConnection:
        if purpose == "turn":
            self._tracker.follow(file.connection()).make_way()
        return self._tracker.examine(
            file, _position(state), for_turn=purpose != "look", is_last=purpose == "last turn"
        )

    def disconnect(self) -> None:
        self._tracker.disconnect()

    def has_seen_everything(self, state: SyncState) -> bool:
        return not _position(state).stamp_is_stale

    def look_while_closed(self, state: SyncState, is_unchanged: bool) -> None:
        self._tracker.look_while_closed(_position(state))
        if is_unchanged:
            self._note_current()

    def has_new_commits(self) -> bool:
        follower = self._tracker.follower
        return bool(follower and follower.db.is_open and follower.stirred())

    def has_news(self, source: SourceConnection, state: SyncState) -> bool:
        self.has_new_commits()
        tracker = self._tracker
        if tracker.scan_cause or tracker.is_doubted or not tracker.file:
            return True
        if not _position(state).is_current(source.wal_index.header(), tracker.file.stamp):
            return True
        self._note_current()
        return False

    @contextmanager
    def snapshot(self, source: SourceConnection) -> Iterator[None]:
        follower, earlier = self._tracker.follow(source), self._tracker.file
        with ending_snapshot(source):
            with source_errors(self._shard):
                self._pinned = follower.pin()
                if not source.wal_index.file:
                    if source.execute("PRAGMA journal_mode").fetchone()[0] == "wal":
                        raise SourceChangedError(
                            f"{self._shard.source}: has just entered WAL mode."
                        )
                    # Outside WAL mode, commits write the main file until a snapshot holds them off.
                    earlier = self._tracker.look(follower, for_turn=False)
            yield
            if earlier and follower.was_overwritten_since(earlier):
                raise SourceChangedError(
                    f"{self._shard.source}: was overwritten while it was read."
                )

    def take(self, turn: Turn, replaced: bool, delivery: Delivery | None, poll: bool) -> Intake:
        follower, position, pinned = self._tracker.follower, _position(turn.state), self._pinned
        assert follower is not None, "`snapshot` has made it"
        self._pages = pinned and follower.pages(pinned)
        written = follower.written_since(position, pinned) if pinned and not replaced else None
        cause = self._tracker.scan_cause or (None if written else "lost_track")
        pages, commits = written or ((), 0)
        intake, started = _take_touches(turn, delivery), time.monotonic()
        intake.rows = self._diff(turn, None if cause else pages)
        if cause and position.turn:
            turn.counters.add("page_scans", cause)
        if follower.db is not self._taken_from and (cause or commits):
            cost = round((time.monotonic() - started) * 1000) if cause else 0
            position.reopening_ms = (*position.reopening_ms, cost)[-REOPENINGS_KEPT:]
        self._taken_from = follower.db
        _time_commits(turn, intake, commits or (1 if intake.rows else 0), position)
        if pinned:
            self._tracker.advance(position, pinned, turn.started_at, has_scanned=bool(cause))
            meta.put(turn.db, "wal", position)
        return intake

    def prepare_scans(self, turn: Turn, seconds: float) -> set[int]:
        deadline, held = time.monotonic() + seconds, set[int]()
        for signature, shadow in self._shadows.items():
            while self._read_more(turn, signature) and time.monotonic() < deadline:
                if turn.allowance <= 0:
                    break
            if shadow.unread(1):
                held.update(self._readers[signature])
        return held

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

    def _diff(
        self, turn: Turn, candidates: Collection[int] | None
    ) -> dict[int, list[TableChanges]]:
        if self._plans is not turn.plans:
            self._choose_subjects(turn)
        self._shadows, found = shadows_for(turn.db, self._subjects), defaultdict(list)
        written = None if candidates is None else owners(turn.db, candidates)
        for signature, shadow in self._shadows.items():
            is_intact = shadow.root == self._subjects[signature].root
            if is_intact and written is not None and shadow.id not in written:
                continue
            if changes := self._changes(turn, signature, candidates):
                for generation in self._readers[signature]:
                    found[generation].append(changes)
        self._count_pages(turn)
        return found

    def _choose_subjects(self, turn: Turn) -> None:
        self._plans, self._subjects, self._readers = turn.plans, {}, defaultdict(list)
        with source_errors(turn.shard):
            schema = Schema(turn.source)
            for index in turn.plans.indexes.values():
                for table, columns in index.plan.reads.items():
                    links = {c for route in index.plan.routes[table] for c in route.images.columns}
                    subject = WatchedTable.of(schema, table, columns, links)
                    self._subjects[subject.signature] = subject
                    self._readers[subject.signature].append(index.id)

    def _changes(
        self, turn: Turn, signature: bytes, candidates: Collection[int] | None
    ) -> TableChanges | None:
        shadow, subject = self._shadows[signature], self._subjects[signature]
        if shadow.failed_at and abs(now_ms() - shadow.failed_at) < RETRY_MS:
            if candidates is None or candidates:
                self._reconcile(turn, signature, "unreadable_page")
            return None
        if not shadow.root:
            self._start_again(
                turn, signature, "unreadable_page" if shadow.failed_at else "new_shadow"
            )
            return None
        try:
            with self._comparing(turn, signature) as comparison:
                rows = comparison.changed_links(candidates)
        except TooLargeError:
            self._start_again(turn, signature, "large_change")
        except UnreadableError:
            self._start_again(turn, signature, "unreadable_page")
        else:
            if any(isinstance(value, Ext) for row in rows for value in row):
                self._reconcile(turn, signature, "bad_link")
                rows = [row for row in rows if Ext not in map(type, row)]
            return TableChanges(subject.table, subject.links, rows) if rows else None
        return None

    def _start_again(self, turn: Turn, signature: bytes, cause: str) -> None:
        """The reconcile waits until the shadow is whole, so that nothing falls between the two."""
        self._shadows[signature].start_again(self._subjects[signature].root)
        self._shadows[signature].save()
        self._reconcile(turn, signature, cause)

    def _read_more(self, turn: Turn, signature: bytes) -> int:
        shadow = self._shadows[signature]
        size = shadow.size
        try:
            if not shadow.unread(1):
                return 0
            with self._comparing(turn, signature) as comparison:
                count = comparison.read_more(PAGES_AT_ONCE)
        except UnreadableError as error:
            log.warning(
                "The pages of %s in %s cannot be followed (%s), so each commit means a reconcile.",
                *(self._subjects[signature].table, turn.shard.source, error),
            )
            shadow.clear()
            shadow.failed_at, count = now_ms(), 0
            shadow.save()
        turn.written += max(shadow.size - size, 0)
        self._count_pages(turn)
        return count

    @contextmanager
    def _comparing(self, turn: Turn, signature: bytes) -> Iterator[Comparison]:
        if self._pages is None:
            raise UnreadableError("its WAL is in a form that is not known")
        yield Comparison(
            self._shadows[signature], self._subjects[signature], turn.source, self._pages
        )

    def _reconcile(self, turn: Turn, signature: bytes, cause: str) -> None:
        for generation in self._readers[signature]:
            turn.reconcile(generation, cause, turn.started_at)

    def _count_pages(self, turn: Turn) -> None:
        if self._pages:
            turn.counters.add("pages_read", amount=self._pages.read_count)
            self._pages.read_count = 0


def _position(state: SyncState) -> Position:
    assert state.wal is not None, "this feed is chosen only where there is one"
    return state.wal


def _take_touches(turn: Turn, delivery: Delivery | None) -> Intake:
    """Of the events, only those that ask for an entity say more than the pages do."""
    with source_errors(turn.shard):
        if turn.plans.has_outbox and not outbox.contains(turn.source, turn.state.position):
            turn.state.watermark, turn.state.token = outbox.head(turn.source)
    taken, kept = take_events(turn, delivery, poll=True), Intake()
    kept.announced, kept.more = taken.announced, taken.full
    for event, committed_at in zip(taken.events, taken.committed_at, strict=True):
        with suppress(EventError):  # a malformed one is kept, to be reported
            if not any(isinstance(change, Touch) for change in events.decode(event)):
                kept.announced.append(committed_at)
                continue
        kept.add(event, committed_at)
    return kept


def _time_commits(turn: Turn, intake: Intake, commits: int, position: Position) -> None:
    """Each commit counts as an event. Unless its writer has said when it was made, the files do."""
    if commits:
        told = [at for at in intake.announced if at >= position.seen_at][:commits]
        written_at = min(max(sizes.modified_at(turn.shard), position.seen_at), turn.started_at)
        intake.committed_at += [*told, *[written_at] * (commits - len(told))]
