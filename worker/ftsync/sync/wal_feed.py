"""Changes as the source's pages show them. Every turn begins with the whole diff of its snapshot.

A value can go from a to b and back between two looks. If a turn indexed b from a snapshot that no diff
had seen, the index would stay wrong.
"""

import logging
import sqlite3
import time
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress

import msgspec
from msgspec.msgpack import Ext

from ftsync.plan.schema import Schema
from ftsync.storage import sizes
from ftsync.storage.connections import ending_snapshot, source_errors
from ftsync.storage.followed import FollowedFile
from ftsync.sync.intake import Delivery, Intake
from ftsync.sync.outbox_feed import take_events
from ftsync.sync.turn import Layout, Turn
from ftsync.wal import lag
from ftsync.wal.btree import UnreadableError
from ftsync.wal.diff import Comparison, TooLargeError
from ftsync.wal.follower import STAMP_TICK_NS, FileState, Follower
from ftsync.wal.pages import Pages
from ftsync.wal.shadow import Shadow, owners, shadows_for
from ftsync.wal.subject import Subject
from ftsync_producers.shared import events, outbox
from ftsync_producers.shared.errors import EventError
from ftsync_producers.shared.events import TableChanges, Touch
from ftsync_producers.shared.project import Shard
from ftsync_producers.shared.state import SyncState, now_ms
from ftsync_producers.shared.wal_index import Header, Position

log = logging.getLogger("ftsync.sync")

# Pages that are read into a new shadow before new changes are let in.
PAGES_AT_ONCE = 64
# How long a table with a page that cannot be understood is reconciled, before it is tried again.
RETRY_MS = 60_000

# `cp` can hide behind a checkpoint, so a main file that has been written is scanned now and then.
# These are the pauses between such scans, for each byte of it: a scan takes about a nanosecond.
QUIET_AUDIT_MS_PER_BYTE = 20e-6
BUSY_AUDIT_MS_PER_BYTE = 1000e-6
QUIET_AFTER_SECONDS = 1.0
NOTE_CURRENT_SECONDS = 1.0


class WalFeed:
    def __init__(self, shard: Shard) -> None:
        self._shard = shard
        self._follower: Follower | None = None
        self._file: FileState | None = None
        self._scan_cause: str | None = None
        self._pinned: Header | None = None
        self._pages: Pages | None = None
        self._layout: Layout | None = None
        self._subjects: dict[bytes, Subject] = {}
        self._readers: dict[bytes, list[int]] = {}
        """The generations that rely on each shadow."""
        self._shadows: dict[bytes, Shadow] = {}
        self._noted_at = 0.0

    def connect(self, file: FollowedFile, state: SyncState, for_turn: bool) -> sqlite3.Connection:
        follower, position = self._follow(file.connection()), _position(state)
        if for_turn:
            follower.make_way()
        self._file = follower.file_state()
        if for_turn and self._file and not (self._file.is_old or self._file.header.mark.frames):
            time.sleep(STAMP_TICK_NS / 1e9)  # with an empty WAL, the stamp is all there is to go by
            self._file = follower.file_state()
        self._scan_cause = self._file and self._reason_to_scan(follower, position, self._file)
        if self._scan_cause:
            file.close()  # SQLite would go on with the pages and the schema that it has cached
            follower = self._follow(file.connection())
            self._file = follower.file_state()
        return follower.db

    def stirred(self) -> bool:
        return self._follower is not None and self._follower.stirred()

    def has_news(self, source: sqlite3.Connection, state: SyncState) -> bool:
        self.stirred()
        if self._scan_cause or not self._file:
            return True
        if not _position(state).is_current(
            self._follow(source).wal_index.header(), self._file.stamp
        ):
            return True
        if time.monotonic() - self._noted_at > NOTE_CURRENT_SECONDS:
            lag.note_current(self._shard)
            self._noted_at = time.monotonic()
        return False

    @contextmanager
    def snapshot(self, source: sqlite3.Connection) -> Iterator[None]:
        with ending_snapshot(source):
            with source_errors(self._shard):
                self._pinned = self._follow(source).pin()
            yield

    def take(self, turn: Turn, replaced: bool, delivery: Delivery | None, poll: bool) -> Intake:
        follower, position, pinned = self._follow(turn.source), _position(turn.state), self._pinned
        self._pages = pinned and follower.pages(pinned)
        written = follower.written_since(position, pinned) if pinned and not replaced else None
        cause = self._scan_cause or (None if written else "lost_track")
        pages, commits = written or ((), 0)
        intake = _take_touches(turn, delivery)
        intake.rows = self._diff(turn, None if cause else pages)
        if cause and position.turn:
            turn.tally.add("page_scans", cause)
        _time_commits(turn, intake, commits or (1 if intake.rows else 0), position)
        if pinned:
            self._save(turn, position, pinned)
            follower.start_trail(pinned.mark, position.turn)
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
        self._layout = None
        if self._follower:
            self._follower.close()
            self._follower = None

    def _follow(self, source: sqlite3.Connection) -> Follower:
        if self._follower is None or self._follower.db is not source:
            self.forget()
            with source_errors(self._shard):
                self._follower = Follower(self._shard.source, source)
        return self._follower

    @staticmethod
    def _reason_to_scan(follower: Follower, position: Position, now: FileState) -> str | None:
        if follower.was_overwritten(position, now):
            return "overwritten"
        is_quiet = time.monotonic() - follower.active_at > QUIET_AFTER_SECONDS
        pause = now.stamp.size * (QUIET_AUDIT_MS_PER_BYTE if is_quiet else BUSY_AUDIT_MS_PER_BYTE)
        is_due = now.stamp != position.scanned_stamp and abs(now_ms() - position.scanned_at) > pause
        return "audit" if is_due else None

    def _diff(
        self, turn: Turn, candidates: Collection[int] | None
    ) -> dict[int, list[TableChanges]]:
        if self._layout is not turn.layout:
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
        self._layout, self._subjects, self._readers = turn.layout, {}, defaultdict(list)
        with source_errors(turn.shard):
            schema = Schema(turn.source)
            for index in turn.layout.indexes.values():
                for table, columns in index.plan.reads.items():
                    links = {c for route in index.plan.routes[table] for c in route.images.columns}
                    subject = Subject.of(schema, table, columns, links)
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
            turn.tally.add("pages_read", amount=self._pages.read_count)
            self._pages.read_count = 0

    def _save(self, turn: Turn, position: Position, pinned: Header) -> None:
        file = self._file
        position.turn, position.seen_at, position.mark = (
            position.turn + 1,
            turn.started_at,
            pinned.mark,
        )
        position.settled = bool(file and file.is_old and pinned.backfilled == pinned.mark.frames)
        if file:
            position.stamp, position.checkpoint = file.stamp, file.header.checkpoint
            if self._scan_cause:
                position.scanned_stamp, position.scanned_at = file.stamp, turn.started_at
        encoded = msgspec.json.encode(position).decode()
        turn.db.execute("UPDATE meta SET value = ? WHERE key = 'wal'", (encoded,))


def _position(state: SyncState) -> Position:
    assert state.wal is not None, "this feed is chosen only where there is one"
    return state.wal


def _take_touches(turn: Turn, delivery: Delivery | None) -> Intake:
    """Of the events, only those that ask for an entity say more than the pages do."""
    with source_errors(turn.shard):
        if turn.layout.has_outbox and not outbox.holds(turn.source, turn.state.position):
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
