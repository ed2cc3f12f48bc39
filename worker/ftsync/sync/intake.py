"""Collects the changes that one turn applies, reading events from the stream and the outbox."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import orjson

from ftsync.storage.connections import source_errors
from ftsync.sync.turn import Turn
from ftsync_producers.shared.changes import outbox
from ftsync_producers.shared.changes.broker import stream_order
from ftsync_producers.shared.changes.events import MAX_EVENT_BYTES, TableChanges
from ftsync_producers.shared.state import now_ms

# A turn takes about this much at most, so that a long backlog does not use more memory.
MAX_EVENTS = 1000
MAX_BYTES = 4 * 1024 * 1024

ChangedRows = Mapping[int, Sequence[TableChanges]]
"""Row changes that a feed found without any event, by the id of the generation that reads them."""


class Entry(NamedTuple):
    """An entry of the shard's Redis stream.

    It is one of three things: a relay's copy of the outbox rows up to number `outbox`, a notice of
    `commits`, or a direct event, which has no outbox row.
    """

    id: str
    outbox: int | None
    payload: bytes
    commits: Sequence[int] = ()
    """The times of commits by a producer that does not capture rows."""

    @property
    def is_direct(self) -> bool:
        return self.outbox is None and not self.commits


@dataclass(frozen=True)
class Delivery:
    """The entries that were read from the stream after the cursor `after`."""

    after: str
    entries: Sequence[Entry]
    reset: bool
    """The entry `after` is gone, so the stream was wiped or trimmed, and was read from its start."""


@dataclass
class Intake:
    events: list[bytes] = field(default_factory=list)
    committed_at: list[int] = field(default_factory=list)
    size: int = 0
    lost: str | None = None
    """If events have been lost, the cause to record for the reconcile that makes up for them."""
    rows: ChangedRows = field(default_factory=dict)
    announced: list[int] = field(default_factory=list)
    """The times of commits that came with no event."""
    more: bool = False
    """The feed has left some changes for the next turn."""

    @property
    def full(self) -> bool:
        return self.more or len(self.events) >= MAX_EVENTS or self.size >= MAX_BYTES

    def add(self, event: bytes, committed_at: int) -> None:
        self.events.append(event)
        self.committed_at.append(committed_at)
        self.size += len(event)


class OutboxRow(NamedTuple):
    id: int
    token: int
    committed_at: int
    event: bytes


def take_events(turn: Turn, delivery: Delivery | None, poll: bool) -> Intake:
    """Take the delivery's events and, if `poll`, the outbox's. Move the turn's state past them."""
    intake = Intake()
    take_delivery(turn, delivery, intake)
    with source_errors(turn.shard):
        if poll and turn.plans.has_outbox and not intake.full:
            _take_outbox(turn, intake, 2**63 - 1)
    return intake


def take_delivery(turn: Turn, delivery: Delivery | None, intake: Intake) -> None:
    # If the cursor has moved since the stream was read, these entries have already been taken.
    if delivery and delivery.after == turn.state.stream_cursor:
        with source_errors(turn.shard):
            _take_entries(turn, delivery, intake)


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
        elif entry.outbox > state.watermark and turn.plans.has_outbox:
            for row in _relayed_rows(turn, entry):
                _accept(turn, intake, row)
            if state.watermark < entry.outbox and not _take_outbox(turn, intake, entry.outbox):
                return
            delays = [(published_at - at) / 1000 for at in intake.committed_at[first:]]
            turn.counters.stage("publish", delays)
        turn.counters.stage("queued", [(now - published_at) / 1000] * (len(intake.events) - first))
        state.stream_cursor = entry.id


def _relayed_rows(turn: Turn, entry: Entry) -> list[OutboxRow]:
    """Return the entry's new outbox rows, or [] if they must be read from the outbox instead.

    The rows must be well formed and follow the watermark. The last must also be in the source's
    outbox with the same token, which shows that the source has not been restored since.
    """
    try:
        rows = [
            OutboxRow(number, token, int(at), event.encode())
            for number, token, at, event in orjson.loads(entry.payload)
            if number > turn.state.watermark
        ]
    except (ValueError, TypeError, AttributeError):
        return []
    follows = rows and rows[0].id == turn.state.watermark + 1
    return rows if follows and outbox.contains(turn.source, outbox.Position(*rows[-1][:2])) else []


def _take_outbox(turn: Turn, intake: Intake, last: int) -> bool:
    """Take the outbox rows up to number `last`, and return whether they all fitted in the intake."""
    source = turn.source
    source.text_factory = bytes  # so that invalid UTF-8 fails only the event that contains it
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
            _accept(turn, intake, OutboxRow(number, token, at, event))
    finally:
        cursor.close()
        source.text_factory = str
    return True


def _accept(turn: Turn, intake: Intake, row: OutboxRow) -> None:
    if row.id != turn.state.watermark + 1:
        intake.lost = "outbox_gap"
    turn.state.watermark, turn.state.token = row.id, row.token
    intake.add(row.event, row.committed_at)
