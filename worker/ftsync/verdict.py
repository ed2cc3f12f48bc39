"""What `verify` has found for one index, or for one table of a replica."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from ftsync_producers.shared.values import Key, Value, public_key

MAX_EXAMPLES = 10


@dataclass
class Verdict:
    shard: int
    index: str
    checked: int = 0
    missing: int = 0
    stale: int = 0
    orphaned: int = 0
    in_flight: int = 0
    failed: int = 0
    repaired: int = 0
    problem: str | None = None
    damaged: Literal["index", "file"] | None = None
    """What is corrupt and must be rebuilt: this index, or the whole index file."""
    examples: list[Value | list[Value]] = field(default_factory=list)
    part: Literal["replica", "index", "published"] = "index"
    """What was compared. A D1 shard also has its replica's tables, and its indexes' rows in D1."""

    def add(self, drifted: Mapping[Key, str]) -> None:
        """Count these keys, each as "missing", "stale" or "orphaned"."""
        for kind, count in Counter(drifted.values()).items():
            setattr(self, kind, getattr(self, kind) + count)
        self.examples += map(public_key, list(drifted)[: MAX_EXAMPLES - len(self.examples)])

    @property
    def drift(self) -> int:
        return self.missing + self.stale + self.orphaned

    @property
    def ok(self) -> bool:
        return not self.drift and self.problem is None
