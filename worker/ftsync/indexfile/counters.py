"""Metrics that commit with the work they count, so they survive restarts and are counted once."""

import sqlite3
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable

from ftsync_producers.shared.state import now_ms

SECONDS_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 15, 60, 300)
SIZE_BUCKETS = (1, 2, 5, 10, 25, 50, 100, 250, 500, 1000, 2500)
SUM = "sum"

Counts = dict[tuple[str, tuple[str, ...]], float]
"""Values by metric name and labels. A histogram's last label is a bucket's position, or `SUM`."""


class Counters:
    def __init__(self) -> None:
        self._counts: Counts = defaultdict(int)

    def __bool__(self) -> bool:
        return bool(self._counts)

    def add(self, name: str, *labels: str, amount: float = 1) -> None:
        if amount:
            self._counts[name, labels] += amount

    def stage(self, stage: str, durations: Iterable[float]) -> None:
        """Add durations, in seconds, to the histogram of one stage of a change's way to the index."""
        buckets: dict[int, int] = defaultdict(int)
        total = 0.0
        for seconds in durations:
            buckets[bisect_left(SECONDS_BUCKETS, seconds)] += 1
            total += max(seconds, 0)
        for bucket, count in buckets.items():
            self.add("stage", stage, str(bucket), amount=count)
        self.add("stage", stage, SUM, amount=total)

    def batch(self, events: int, recompute_seconds: float) -> None:
        self.add("events", amount=events)
        self.stage("recompute", [recompute_seconds])
        self.add("batch", str(bisect_left(SIZE_BUCKETS, events)))
        self.add("batch", SUM, amount=events)

    def latencies(self, committed_at: Iterable[int]) -> None:
        """Record that the commits which were made at these times have just become searchable."""
        now = now_ms()
        self.stage("total", [(now - at) / 1000 for at in committed_at])

    def save(self, db: sqlite3.Connection) -> None:
        db.executemany(
            "INSERT INTO counters VALUES (?, ?, ?) "
            "ON CONFLICT (name, labels) DO UPDATE SET value = value + excluded.value",
            [(name, " ".join(labels), value) for (name, labels), value in self._counts.items()],
        )
        self._counts.clear()


def read(db: sqlite3.Connection) -> Counts:
    rows = db.execute("SELECT name, labels, value FROM counters")
    return {(name, tuple(labels.split())): value for name, labels, value in rows}
