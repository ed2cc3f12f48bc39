"""Telling entities that the workers have yet to reach from those that they never will."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from ftsync.indexfile import pending, scans
from ftsync.sync.intake import take_events
from ftsync.sync.tracing import Changes, NeedsReconcileError, trace
from ftsync.sync.turn import PlannedIndex, Turn
from ftsync_producers.shared.errors import EventError
from ftsync_producers.shared.values import Key

# With more than this on the way, every difference is put down to the backlog.
MAX_KEYS = 250_000


class InFlight:
    """The keys that unapplied events and put-off work lead to. Each event is traced only once."""

    def __init__(self, unread: Sequence[bytes]) -> None:
        self._unread = list(unread)
        self._keys: set[Key] = set()
        self._traced_to = 0
        self._needs_reconcile_to = 0
        self._last_chunk: dict[pending.Queue, int] = {"bulk": 0, "embed": 0}

    def exclude(self, turn: Turn, index: PlannedIndex, keys: Sequence[Key]) -> list[Key]:
        if not keys or any(s.generation == index.id and s.since for s in scans.running(turn.db)):
            return []
        for lane, last in self._last_chunk.items():
            for chunk in pending.chunks(turn.db, lane, after=last):
                self._last_chunk[lane] = chunk.id
                self._remember(chunk.keys if chunk.generation == index.id else ())
        ahead = replace(
            turn, state=replace(turn.state, watermark=max(turn.state.watermark, self._traced_to))
        )
        while (taken := take_events(ahead, None, poll=True)).events or self._unread:
            changes = Changes()
            for event in (*taken.events, *self._unread):
                try:
                    changes.add(event, turn.plans)
                except EventError:
                    taken.lost = "malformed"
            self._traced_to = ahead.state.watermark
            try:
                for _, traced in trace(turn, index, changes):
                    self._remember(traced)
            except NeedsReconcileError:
                taken.lost = "untraced"
            if taken.lost:
                # No watermark passes an unread direct event, so that reconcile stays due.
                self._needs_reconcile_to = self._traced_to + (1 if self._unread else 0)
            self._unread = []
        if turn.state.watermark < self._needs_reconcile_to or len(self._keys) >= MAX_KEYS:
            return []
        return [key for key in keys if key not in self._keys]

    def _remember(self, keys: Iterable[Key]) -> None:
        for key in keys:
            if len(self._keys) < MAX_KEYS:
                self._keys.add(key)
