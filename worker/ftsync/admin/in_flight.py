"""Telling drift from lag, for `verify`.

An entity that differs from its query is in flight if an unapplied event or deferred work will
recompute it. Only the other differences are drift.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from ftsync.indexfile import pending, scans
from ftsync.sync.intake import take_events
from ftsync.sync.tracing import Changes, NeedsReconcileError, trace
from ftsync.sync.turn import PlannedIndex, Turn
from ftsync_producers.shared.errors import EventError
from ftsync_producers.shared.values import Key

# Once this many keys are in flight, every difference is attributed to the backlog.
MAX_KEYS = 250_000


class InFlight:
    """Collects the keys that are in flight for one index. Each event is traced only once."""

    def __init__(self, unread: Sequence[bytes]) -> None:
        self._unread = list(unread)
        self._keys: set[Key] = set()
        self._traced_to = 0
        self._needs_reconcile_to = 0
        self._last_chunk: dict[pending.Queue, int] = {"bulk": 0, "embed": 0}

    def exclude(self, turn: Turn, index: PlannedIndex, keys: Sequence[Key]) -> list[Key]:
        """Return the `keys` that are not in flight. While a reconcile is due, every key is in flight."""
        if not keys or any(s.generation == index.id and s.since for s in scans.running(turn.db)):
            return []
        for queue, last in self._last_chunk.items():
            for chunk in pending.chunks(turn.db, queue, after=last):
                self._last_chunk[queue] = chunk.id
                self._remember(chunk.keys if chunk.generation == index.id else ())
        # Read ahead on a copy of the state, so that the real watermark does not move.
        watermark = max(turn.state.watermark, self._traced_to)
        ahead = replace(turn, state=replace(turn.state, watermark=watermark))
        while (intake := take_events(ahead, None, poll=True)).events or self._unread:
            changes = Changes()
            for event in (*intake.events, *self._unread):
                try:
                    changes.add(event, turn.plans)
                except EventError:
                    intake.lost = "malformed"
            self._traced_to = ahead.state.watermark
            try:
                for _, traced in trace(turn, index, changes):
                    self._remember(traced)
            except NeedsReconcileError:
                intake.lost = "untraced"
            if intake.lost:
                # A direct event has no outbox id. Adding 1 keeps its reconcile due once the
                # watermark has reached the last traced event.
                self._needs_reconcile_to = self._traced_to + (1 if self._unread else 0)
            self._unread = []
        if turn.state.watermark < self._needs_reconcile_to or len(self._keys) >= MAX_KEYS:
            return []
        return [key for key in keys if key not in self._keys]

    def _remember(self, keys: Iterable[Key]) -> None:
        for key in keys:
            if len(self._keys) < MAX_KEYS:
                self._keys.add(key)
