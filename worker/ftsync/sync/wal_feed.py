"""Changes as the source's pages show them. Every turn begins with the whole diff of its snapshot.

A value can go from a to b and back between two looks. If a turn indexed b from a snapshot that no diff
had seen, the index would stay wrong.
"""

import logging
import time
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress

import msgspec
from msgspec.msgpack import Ext

from ftsync.errors import SourceChangedError
from ftsync.plan.schema import Schema
from ftsync.storage import sizes
from ftsync.storage.connections import ending_snapshot, source_errors
from ftsync.storage.followed import FollowedFile
from ftsync.sync.intake import Delivery, Intake, Purpose
from ftsync.sync.outbox_feed import take_events
from ftsync.sync.turn import Layout, Turn
from ftsync.wal import lag
from ftsync.wal.btree import UnreadableError
from ftsync.wal.diff import Comparison, TooLargeError
from ftsync.wal.follower import FileState, Follower
from ftsync.wal.pages import Pages
from ftsync.wal.shadow import Shadow, owners, shadows_for
from ftsync.wal.subject import Subject
from ftsync.wal.witness import MainFileWitness, WalIndexWitness
from ftsync_producers.shared import events, outbox
from ftsync_producers.shared.errors import EventError
from ftsync_producers.shared.events import TableChanges, Touch
from ftsync_producers.shared.guest import Guest
from ftsync_producers.shared.project import Shard
from ftsync_producers.shared.stamps import TICK_NS, Stamp
from ftsync_producers.shared.state import SyncState, now_ms
from ftsync_producers.shared.wal_index import Header, Position

log = logging.getLogger("ftsync.sync")

# Pages that are read into a new shadow before new changes are let in.
PAGES_AT_ONCE = 64
# How long a table with a page that cannot be understood is reconciled, before it is tried again.
RETRY_MS = 60_000

# The pause between two audits, for each byte of the source. A scan takes about a nanosecond for one.
AUDIT_MS_PER_BYTE = 20e-6
SCAN_SECONDS_PER_PAGE = 4e-6
REOPENINGS_KEPT = 5
NOTE_CURRENT_SECONDS = 1.0


class WalFeed:
    def __init__(self, shard: Shard) -> None:
        self._shard = shard
        self._follower: Follower | None = None
        self._main_witness = MainFileWitness(shard.source)
        self._away: tuple[WalIndexWitness, int] | None = None
        """While the source is closed: the turn since which its wal-index has counted commits."""
        self._is_reopened = False
        self._file: FileState | None = None
        self._is_doubted = False
        """A `cp` may be hiding behind a checkpoint."""
        self._scan_cause: str | None = None
        self._pinned: Header | None = None
        self._pages: Pages | None = None
        self._layout: Layout | None = None
        self._subjects: dict[bytes, Subject] = {}
        self._readers: dict[bytes, list[int]] = {}
        """The generations that rely on each shadow."""
        self._shadows: dict[bytes, Shadow] = {}
        self._noted_at = 0.0

    @property
    def scan_seconds(self) -> float:
        return SCAN_SECONDS_PER_PAGE * sum(shadow.pages for shadow in self._shadows.values())

    def connect(self, file: FollowedFile[Guest], state: SyncState, purpose: Purpose) -> Guest:
        follower, position = self._follow(file.connection()), _position(state)
        if purpose == "turn":
            follower.make_way()
        self._file = self._look(follower, purpose)
        self._scan_cause = self._file and self._reason_to_scan(
            follower, position, self._file, purpose
        )
        if self._scan_cause and self._file and self._file.stamp != follower.db.opened_with:
            self.disconnect()
            file.close()  # SQLite would go on with the pages and the schema that it has cached
            follower = self._follow(file.connection())
            self._file = self._look(follower, purpose)
        return follower.db

    def disconnect(self) -> None:
        if follower := self._follower:
            if follower.counted_since is not None and follower.db.is_open:
                self._away = WalIndexWitness(follower.db), follower.counted_since
            follower.close()
            self._follower = None

    def look_while_closed(self, state: SyncState) -> None:
        with suppress(OSError):
            self._main_witness.agree(self._main_witness.look(), _position(state).stamp)

    def stirred(self) -> bool:
        return bool(self._follower and self._follower.db.is_open and self._follower.stirred())

    def has_news(self, source: Guest, state: SyncState) -> bool:
        self.stirred()
        if self._scan_cause or self._is_doubted or not self._file:
            return True
        if not _position(state).is_current(source.wal_index.header(), self._file.stamp):
            return True
        if time.monotonic() - self._noted_at > NOTE_CURRENT_SECONDS:
            lag.note_current(self._shard)
            self._noted_at = time.monotonic()
        return False

    @contextmanager
    def snapshot(self, source: Guest) -> Iterator[None]:
        follower, earlier = self._follow(source), self._file
        changed = SourceChangedError(f"{self._shard.source}: was overwritten while it was read.")
        with ending_snapshot(source):
            with source_errors(self._shard):
                self._pinned = follower.pin()
                if not source.wal_index.file:
                    if source.execute("PRAGMA journal_mode").fetchone()[0] == "wal":
                        raise changed
                    # Outside WAL mode, commits write the main file until a snapshot holds them off.
                    earlier = self._look(follower, "look")
            yield
            if earlier and follower.was_overwritten_since(earlier):
                raise changed

    def take(self, turn: Turn, replaced: bool, delivery: Delivery | None, poll: bool) -> Intake:
        follower, position, pinned = self._follower, _position(turn.state), self._pinned
        assert follower is not None, "`snapshot` has made it"
        self._pages = pinned and follower.pages(pinned)
        written = follower.written_since(position, pinned) if pinned and not replaced else None
        cause = self._scan_cause or (None if written else "lost_track")
        pages, commits = written or ((), 0)
        intake, started = _take_touches(turn, delivery), time.monotonic()
        intake.rows = self._diff(turn, None if cause else pages)
        if cause and position.turn:
            turn.tally.add("page_scans", cause)
        if self._is_reopened and (cause or commits):
            cost = round((time.monotonic() - started) * 1000) if cause else 0
            position.reopening_ms = (*position.reopening_ms, cost)[-REOPENINGS_KEPT:]
        self._is_reopened = False
        _time_commits(turn, intake, commits or (1 if intake.rows else 0), position)
        if pinned:
            # Only a connection that has cached nothing of an earlier file can scan for a `cp`.
            is_fresh = self._scan_cause or (
                self._file and self._file.stamp == follower.db.opened_with
            )
            self._save(turn, position, pinned, is_audit=bool(cause and is_fresh))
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
        self._main_witness.forget()
        self.disconnect()

    def close(self) -> None:
        self.forget()
        self._main_witness.close()
        if self._away:
            self._away[0].close()
            self._away = None

    def _follow(self, source: Guest) -> Follower:
        if self._follower is None or self._follower.db is not source:
            self.disconnect()
            away, self._away, self._is_reopened = self._away, None, True
            counted_since = away[1] if away and away[0].has_lasted(source) else None
            with source_errors(self._shard):
                self._follower = Follower(source, counted_since)
        return self._follower

    def _look(self, follower: Follower, purpose: Purpose) -> FileState | None:
        with source_errors(self._shard):
            file = follower.file_state(self._main_witness)
            if purpose != "look" and file and not (file.is_old or file.header.mark.frames):
                time.sleep(TICK_NS / 1e9)  # with an empty WAL, the stamp is all there is to go by
                file = follower.file_state(self._main_witness)
        return file

    def _reason_to_scan(
        self, follower: Follower, position: Position, now: FileState, purpose: Purpose
    ) -> str | None:
        witness, self._is_doubted = self._main_witness, False
        witness.agree(now.stamp, position.stamp)
        if now.stamp != position.stamp or witness.saw_write_after(position.stamp):
            if not follower.has_checkpointed(position, now):
                # The application's own checkpoint leaves no trace if it has deleted the WAL since.
                is_new_wal = follower.counted_since is None and not now.header.mark.frames
                return "lost_track" if is_new_wal else "overwritten"
            self._is_doubted = not witness.saw_one_writer()
        has_paused = abs(now_ms() - position.scanned_at) > now.stamp.size * AUDIT_MS_PER_BYTE
        is_owed = self._is_doubted or position.owes_audit
        return "audit" if is_owed and (has_paused or purpose == "last turn") else None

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

    def _save(self, turn: Turn, position: Position, pinned: Header, is_audit: bool) -> None:
        file = self._file
        position.turn += 1
        position.seen_at, position.mark = turn.started_at, pinned.mark
        position.settled = bool(file and file.is_old and pinned.is_copied)
        position.stamp_is_stale = file is None
        if file:
            if is_audit:
                position.scanned_stamp, position.scanned_at = file.stamp, turn.started_at
            elif not position.owes_audit:
                position.scanned_stamp = Stamp() if self._is_doubted else file.stamp
                if self._is_doubted:
                    position.doubted_turn, position.doubted_at = position.turn, turn.started_at
            position.stamp, position.checkpoint = file.stamp, file.header.checkpoint
            position.copied_commits = file.header.mark.commits if file.header.is_copied else None
            self._main_witness.start_from(file.stamp)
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
