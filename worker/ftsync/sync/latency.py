"""Measuring each event from its commit to the moment that it is searchable."""

from collections.abc import Sequence

from ftsync.sync.turn import Turn
from ftsync_producers.shared.state import now_ms


def record(
    turn: Turn, committed_at: Sequence[int], recompute_seconds: float, put_off: bool
) -> None:
    """A batch is traced as a whole, so where work was put off, its oldest event stands for that."""
    if not committed_at:
        return
    turn.tally.add("events", amount=len(committed_at))
    turn.tally.batch(len(committed_at))
    turn.tally.stage("recompute", [recompute_seconds])
    if put_off:
        turn.db.execute(
            "INSERT INTO deferred_events VALUES (?, 1) ON CONFLICT (since) DO UPDATE SET events = events + 1",
            (min(committed_at),),
        )
        committed_at = sorted(committed_at)[1:]
    _observe(turn, committed_at)


def settle(turn: Turn) -> None:
    """Observe the events whose put-off work is now done."""
    if turn.db.execute("SELECT 1 FROM deferred_events").fetchone():
        done = turn.db.execute(
            "DELETE FROM deferred_events WHERE since < (SELECT coalesce(oldest, 1e18) FROM backlog_span) "
            "RETURNING since, events"
        ).fetchall()
        _observe(turn, [since for since, events in done for _ in range(events)])


def _observe(turn: Turn, committed_at: Sequence[int]) -> None:
    now = now_ms()
    turn.tally.stage("total", [(now - at) / 1000 for at in committed_at])
