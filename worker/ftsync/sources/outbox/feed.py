"""Changes as events: the outbox's rows in order, a relay's copies of them, and direct events."""

import logging
import sqlite3
from contextlib import AbstractContextManager
from typing import NamedTuple

import orjson

from ftsync.config import Config
from ftsync.storage.connections import snapshot, source_errors
from ftsync.storage.followed import FollowedFile
from ftsync.sync.intake import Delivery, Entry, Intake, Purpose
from ftsync.sync.turn import Turn
from ftsync_producers.shared.changes import outbox
from ftsync_producers.shared.changes.broker import stream_order
from ftsync_producers.shared.changes.events import MAX_EVENT_BYTES
from ftsync_producers.shared.sqlite.database import has_table
from ftsync_producers.shared.sqlite.file_stats import Stamps
from ftsync_producers.shared.sqlite.source import Guest
from ftsync_producers.shared.state import SyncState, now_ms

log = logging.getLogger("ftsync.sync")

# How often the source is polled for commits while writers do not report all that an index reads.
UNWATCHED_POLL_MS = 200


class Row(NamedTuple):
    id: int
    token: int
    committed_at: int
    event: bytes


class OutboxFeed:
    scan_seconds = 0.0

    def __init__(self, config: Config) -> None:
        self._polls_outbox = config.project.relay.worker
        self._data_version: tuple[sqlite3.Connection, int] | None = None

    def connect(self, file: FollowedFile[Guest], state: SyncState, purpose: Purpose) -> Guest:
        return file.connection(if_modified=purpose != "turn")

    def disconnect(self) -> None:
        pass

    def look_while_closed(self, state: SyncState, is_unchanged: bool) -> None:
        pass

    def stirred(self) -> bool:
        return False

    def has_news(self, source: sqlite3.Connection, state: SyncState) -> bool:
        if state.polled_at and abs(now_ms() - state.polled_at) > UNWATCHED_POLL_MS:
            return True
        if not (self._polls_outbox and has_table(source, outbox.TABLE)):
            return False
        return outbox.head(source).id > state.watermark

    def snapshot(self, source: sqlite3.Connection) -> AbstractContextManager[None]:
        return snapshot(source)

    def take(self, turn: Turn, replaced: bool, delivery: Delivery | None, poll: bool) -> Intake:
        self._check_history(turn, replaced)
        self._poll_unwatched(turn)
        intake = take_events(turn, delivery, poll)
        if intake.announced:  # by a producer whose config says "wal", and which reports no rows
            intake.lost = "coarse"
        return intake

    def prepare_scans(self, turn: Turn, seconds: float) -> set[int]:
        return set()

    def forget(self) -> None:
        self._data_version = None

    close = forget

    def _check_history(self, turn: Turn, replaced: bool) -> None:
        state, has_outbox = turn.state, turn.layout.has_outbox
        with source_errors(turn.shard):
            broken = replaced or (has_outbox and not outbox.holds(turn.source, state.position))
            if broken and has_outbox:
                state.watermark, state.token = outbox.head(turn.source)
        if broken:
            if state.source_inode is not None:
                log.warning("%s was restored, replaced or reset. Reconciling.", turn.shard.source)
            turn.reconcile_all("broken_history", turn.started_at)

    def _poll_unwatched(self, turn: Turn) -> None:
        """No event tells of a change to an unwatched index, so any commit may have been one."""
        unwatched = [index for index in turn.layout.indexes.values() if index.unwatched]
        is_polled = unwatched or turn.layout.version.reported is None
        turn.state.polled_at = turn.started_at if is_polled else None
        if not unwatched:
            return
        with source_errors(turn.shard):
            version = turn.source, turn.source.execute("PRAGMA data_version").fetchone()[0]
        is_same, self._data_version = version == self._data_version, version
        if not (is_same or turn.state.is_unchanged(Stamps.of(turn.shard.source))):
            for index in unwatched:
                turn.reconcile(index.id, "unwatched", turn.started_at)


def take_events(turn: Turn, delivery: Delivery | None, poll: bool) -> Intake:
    intake = Intake()
    with source_errors(turn.shard):
        # Where the cursor has moved since the stream was read, another worker has these entries.
        if delivery and delivery.after == turn.state.stream_cursor:
            _take_entries(turn, delivery, intake)
        if poll and turn.layout.has_outbox and not intake.full:
            _take_outbox(turn, intake, 2**63 - 1)
    return intake


def _take_entries(turn: Turn, delivery: Delivery, intake: Intake) -> None:
    state, now = turn.state, now_ms()
    state.direct_events = state.direct_events or any(e.is_direct for e in delivery.entries)
    if delivery.reset:
        state.stream_cursor = "0-0"
        intake.lost = "stream_reset" if state.direct_events else None
    for entry in delivery.entries:
        if intake.full:
            return
        published_at, first = min(stream_order(entry.id)[0], now), len(intake.events)
        if entry.commits:
            intake.announced += entry.commits
        elif entry.outbox is None:
            intake.add(entry.payload, published_at)
        elif entry.outbox > state.watermark and turn.layout.has_outbox:
            for row in _relayed_rows(turn, entry):
                _accept(turn, intake, row)
            if state.watermark < entry.outbox and not _take_outbox(turn, intake, entry.outbox):
                return
            turn.tally.stage(
                "publish", [(published_at - at) / 1000 for at in intake.committed_at[first:]]
            )
        turn.tally.stage("queued", [(now - published_at) / 1000] * (len(intake.events) - first))
        state.stream_cursor = entry.id


def _relayed_rows(turn: Turn, entry: Entry) -> list[Row]:
    """An entry's rows, if they are whole, come next, and belong to this source's own history."""
    try:
        rows = [
            Row(number, token, int(at), event.encode())
            for number, token, at, event in orjson.loads(entry.payload)
            if number > turn.state.watermark
        ]
    except (ValueError, TypeError, AttributeError):
        return []
    follows = rows and rows[0].id == turn.state.watermark + 1
    return rows if follows and outbox.holds(turn.source, outbox.Position(*rows[-1][:2])) else []


def _take_outbox(turn: Turn, intake: Intake, last: int) -> bool:
    """Return whether all rows up to `last` fitted."""
    source = turn.source
    source.text_factory = bytes  # another writer's invalid UTF-8 must fail its own event only
    cursor = source.cursor()
    try:
        for number, token, at, event in cursor.execute(
            f"""SELECT id, token, CAST(created_at AS INTEGER),
                       iif(length(event) > :limit, substr(event, 1, :limit), event)
                FROM {outbox.TABLE} WHERE id > :after AND id <= :last ORDER BY id""",
            {"limit": MAX_EVENT_BYTES + 1, "after": turn.state.watermark, "last": last},
        ):
            if intake.full:
                return False
            _accept(turn, intake, Row(number, token, at, event))
    finally:
        cursor.close()
        source.text_factory = str
    return True


def _accept(turn: Turn, intake: Intake, row: Row) -> None:
    if row.id != turn.state.watermark + 1:
        intake.lost = "outbox_gap"
    turn.state.watermark, turn.state.token = row.id, row.token
    intake.add(row.event, row.committed_at)
