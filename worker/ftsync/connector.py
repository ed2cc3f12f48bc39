"""What `Source` and `Destination` have in common: each connects a shard to the world outside.

Searchers create a `Source` too, to check a shard's health, and must not load the SQL parser. A
`Source` therefore imports the planner, and other heavy modules, inside the methods that need them.
"""

from __future__ import annotations

import sqlite3
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar, Literal, NamedTuple

from ftsync.config import Config
from ftsync.indexfile.formats import BASE_FORMAT
from ftsync.problems import Health
from ftsync.verdict import Verdict
from ftsync_producers.shared.config.project import Shard

if TYPE_CHECKING:
    from ftsync.sync.define import Resolved

Meanwhile = Callable[[], object]
"""Applies the waiting changes to the index. A long task calls it between its steps."""


class MetricFamily(NamedTuple):
    type: Literal["gauge", "counter"]
    help: str
    labels: str
    """The label names, separated by spaces. The label `shard` is always added first."""


@dataclass
class Report:
    """What the connectors add to a shard's status."""

    fields: dict[str, object] = field(default_factory=dict)
    """Further keys of `status --json`."""
    row: dict[str, str] = field(default_factory=dict)
    """The shard's cells in an extra table that `status` prints, by column heading."""
    warnings: list[str] = field(default_factory=list)
    metrics: dict[str, MetricFamily] = field(default_factory=dict)
    samples: dict[str, dict[tuple[str, ...], float]] = field(
        default_factory=lambda: defaultdict(dict)
    )
    """The metrics' values, by metric name and then by the values of its labels."""
    shadow_bytes: int = 0


class QueueState(NamedTuple):
    """The state of one queue's work, as the scheduler sees it."""

    jobs: Sequence[tuple[int, str]]
    """The shard and the name of each job to enqueue now."""
    unfinished: bool = False
    """Other work is under way or is waiting for a retry, so `run --burst` must not exit yet."""
    failing: bool = False
    pause: float = 1.0
    """The scheduler asks again within this many seconds."""


class QueueJobs(ABC):
    """The jobs of a connector's own queue, for all the shards that one worker serves there."""

    names: Sequence[str]

    @abstractmethod
    def needs(self, attempts: int, *, polling: bool) -> QueueState:
        """Return the jobs to enqueue now.

        Work that has failed `attempts` times no longer counts as unfinished. `polling` is False under
        `run --burst`, which exits once it has caught up, and so does not look for new changes.
        """

    @abstractmethod
    def run(self, name: str, shard: int) -> None:
        """Do one job. If this or `needs` raises, the scheduler logs the error and pauses the queue."""

    def start(self) -> None: ...

    def close(self) -> None: ...


class Connector:
    """The base of `Source` and `Destination`. An instance serves one shard.

    Override only what you need, and `jobs` if you set `queue`.
    """

    file_format: ClassVar[int] = BASE_FORMAT
    """The lowest format of index file that has the connector's tables."""
    queue: ClassVar[str | None] = None
    """Name a queue to have `jobs` run there, in a worker process that does nothing else."""
    metrics: ClassVar[Mapping[str, MetricFamily]] = {}

    def __init__(self, config: Config, shard: Shard) -> None:
        self.config = config
        self.shard = shard

    @classmethod
    def jobs(cls, config: Config, shards: Sequence[Shard]) -> QueueJobs:
        raise NotImplementedError(f"{cls.__name__} names a queue, so it must define `jobs`.")

    def check_credentials(self) -> None:
        """Raise ConfigError if workers could not connect. `ftsync run` calls this before they start."""

    def propose(
        self, source: sqlite3.Connection, resolved: Sequence[Resolved]
    ) -> tuple[list[str], list[str]]:
        """Return what `apply` would change outside the index file, and notes. Changes nothing."""
        return [], []

    def prepare(self, resolved: Sequence[Resolved]) -> None:
        """Make the changes that must come before the backfill, and are not in the index file."""

    def activate(self, index: sqlite3.Connection) -> None:
        """Set up the connector's state in the index file, within the transaction of `apply`."""

    def report(self, index: sqlite3.Connection | None, health: Health, report: Report) -> None:
        """Add to the shard's status. `index` is None if the index file cannot be read."""

    def verify(self, repair: bool, meanwhile: Meanwhile) -> list[Verdict]:
        """Compare the copy of the data that this connector keeps with the original."""
        return []

    def remove(self) -> tuple[list[str], list[str]]:
        """Undo `prepare`. Return what was removed, and notes on what stays."""
        return [], []
