"""The seam where changes come in: what a feed of them provides, and what it hands to the loop."""

import sqlite3
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from ftsync.sync.turn import Turn
from ftsync_producers.shared.state import SyncState

# One transaction takes about this much, so that memory follows the batch and not the backlog.
MAX_EVENTS = 1000
MAX_BYTES = 4 * 1024 * 1024


class Entry(NamedTuple):
    """A stream entry: a relay's copy of outbox rows up to number `outbox`, or else a direct event."""

    id: str
    outbox: int | None
    payload: bytes


@dataclass(frozen=True)
class Delivery:
    after: str
    entries: Sequence[Entry]
    reset: bool
    """The entry `after` is gone, so the stream was wiped or trimmed, and these are from its start."""


@dataclass
class Intake:
    events: list[bytes] = field(default_factory=list)
    committed_at: list[int] = field(default_factory=list)
    size: int = 0
    lost: str | None = None
    """Why some events will never arrive."""

    @property
    def full(self) -> bool:
        return len(self.events) >= MAX_EVENTS or self.size >= MAX_BYTES

    def add(self, event: bytes, committed_at: int) -> None:
        self.events.append(event)
        self.committed_at.append(committed_at)
        self.size += len(event)


class Feed(Protocol):
    """A way of learning what has changed in a source. `ShardSync` asks it, and nothing else does."""

    def has_news(self, source: sqlite3.Connection, state: SyncState) -> bool:
        """A cheap look, with no lock held, at whether a turn would find anything."""

    def begin(self, turn: Turn, replaced: bool) -> None:
        """Called as every turn starts. Asks for a reconcile if changes may have been missed.

        `replaced` says that the source is another file than the last turn's.
        """

    def take(self, turn: Turn, delivery: Delivery | None, poll: bool) -> Intake:
        """The next changes, with the turn's state moved past them.

        `delivery` is what the stream holds, and `poll` allows looking in the source for more.
        """

    def forget(self) -> None:
        """The last turn was rolled back, so nothing that was remembered of it holds."""
