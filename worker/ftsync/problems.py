"""The reasons for which an index may be behind its source. `ftsync.health` finds them."""

from dataclasses import dataclass, field
from typing import Literal, get_args

from ftsync_producers.shared.state import now_ms

MAX_LAG_SECONDS = 60

Cause = Literal[
    "unreadable",
    "damaged",
    "not_built",
    "paused",
    "embedder",
    "stalled",
    "no_outbox",
    "d1",
    "unchecked",
    "backfilling",
    "lagging",
]
CAUSES: tuple[Cause, ...] = get_args(Cause)


@dataclass(frozen=True)
class Problem:
    shard: int
    index: str | None
    """None if the problem affects all of the shard's indexes."""
    cause: Cause
    summary: str
    """Must contain no path and no data, since `/healthz` shows it to anyone."""
    detail: str = ""

    def __str__(self) -> str:
        return f"{self.summary} {self.detail}".rstrip()

    @property
    def is_lasting(self) -> bool:
        """Whether the index stays behind even when the workers have done all that they can."""
        return self.cause in ("unreadable", "damaged", "not_built", "paused", "embedder")


@dataclass
class Health:
    """One shard's lag, backlog and problems."""

    shard: int
    problems: list[Problem] = field(default_factory=list)
    lag_seconds: float | None = None
    pending_events: int = 0
    outbox_rows: int = 0
    index_lag_seconds: float = 0
    """The part of the lag that lies between the source, or a D1 shard's replica, and the index."""
    unsent: int = 0
    """The number of entities that have not yet been sent to a destination."""
    unsent_seconds: float = 0

    def add(self, cause: Cause, predicate: str, detail: str = "") -> None:
        """Record a problem of the whole shard, unless one with the same cause is already recorded."""
        if not any(p.cause == cause and p.index is None for p in self.problems):
            summary = f"Shard {self.shard} {predicate}"
            self.problems.append(Problem(self.shard, None, cause, summary, detail))

    def add_waiting(self, committed_at: int | None) -> None:
        """Raise the lag to the age of a change that no index has yet. None means that none is waiting."""
        self.lag_seconds = max(self.lag_seconds or 0.0, seconds := age(committed_at))
        if seconds > MAX_LAG_SECONDS:
            self.add("lagging", f"is {seconds:.0f} s behind.")


def unchecked(shard: int) -> Problem:
    summary = (
        f"Shard {shard} has been replaced or has a new schema, and no worker has seen that yet."
    )
    return Problem(shard, None, "unchecked", summary, "Is `ftsync run` running?")


def age(committed_at: int | None) -> float:
    """Return the seconds since a commit. The result is 0 only for None, when nothing is waiting."""
    return 0.0 if committed_at is None else max(now_ms() - committed_at, 1) / 1000
