"""The interface of a way to follow a source. `docs/architecture.md` says how to add one."""

from __future__ import annotations

import sqlite3
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal

from ftsync.connector import Connector
from ftsync.indexfile import meta
from ftsync.problems import Health
from ftsync.storage.connections import open_source, snapshot, source_errors
from ftsync.storage.followed import FollowedFile
from ftsync.storage.locks import SetUpMark
from ftsync_producers.shared.sqlite.source import SourceConnection
from ftsync_producers.shared.state import SyncState

if TYPE_CHECKING:
    from ftsync.plan.planner import Query
    from ftsync.sync.define import Resolved
    from ftsync.sync.intake import Delivery, Intake
    from ftsync.sync.turn import Turn

Purpose = Literal["look", "turn", "last turn"]
"""Why a connection is wanted. The last turn is the one before an idle source is closed."""


class Feed(ABC):
    """One worker's way of learning what has changed in a source. Only `ShardSync` calls it."""

    is_watchable = False
    """True if the feed implements `has_new_commits`, which a waiting worker then polls."""

    @abstractmethod
    def has_news(self, source: SourceConnection, state: SyncState) -> bool:
        """Tell cheaply, with no lock held, whether a turn would find anything."""

    @abstractmethod
    def take(self, turn: Turn, replaced: bool, delivery: Delivery | None, poll: bool) -> Intake:
        """Return the next changes, and move the turn's state past them. Every turn starts with this.

        If a change may have been missed, the feed asks for a reconcile. `replaced` means that the
        source is another file than in the last turn. `delivery` has the stream's new entries, which
        the feed may leave to its caller. `poll` asks for the outbox to be read too.
        """

    def connect(
        self, file: FollowedFile[SourceConnection], state: SyncState, purpose: Purpose
    ) -> SourceConnection:
        """Return the connection to the source. No lock is held yet."""
        return file.connection(if_modified=purpose != "turn")

    def snapshot(self, source: SourceConnection) -> AbstractContextManager[None]:
        """Open the turn's read transaction on the source."""
        return snapshot(source)

    def has_new_commits(self) -> bool:
        """Whether the source was written since the last call."""
        return False

    def prepare_scans(self, turn: Turn, seconds: float) -> set[int]:
        """Do the feed's own bulk work, and return the generations whose scans must wait for it."""
        return set()

    def reopening_seconds(self) -> float:
        """Estimate the cost of finding the changes that were made while the source was closed."""
        return 0.0

    def has_seen_everything(self, state: SyncState) -> bool:
        """Whether the turn that is ending may record the source as idle."""
        return True

    def disconnect(self) -> None:
        """Called just before the connection to the source is closed."""

    def look_while_closed(self, state: SyncState, is_unchanged: bool) -> None:
        """Called in place of `has_news` while the source is closed."""

    def forget(self) -> None:
        """Discard what was remembered from the last turn, which has been rolled back."""

    def close(self) -> None:
        """Release everything but the connection. The feed may be used again afterwards."""
        self.forget()


@dataclass(frozen=True)
class Estimate:
    """What a remote database would bill for an `apply`."""

    rows_read: int
    rows_written: int
    seconds: float | None
    """The least time that `apply` will take, if the rate of bulk work is capped."""


class Source(Connector, ABC):
    """Where a shard's changes come from. The defaults suit a file that the application writes."""

    changes_write_the_file: ClassVar[bool] = True
    """The feed has news only after the source file is written, so an idle source can be closed."""
    after_switch: ClassVar[str] = "every writer is seen"
    """Ends the note of an `apply` that switches a shard to this class."""
    cost_outside_wal_mode: ClassVar[str] = ""
    """Begins the list of costs in the warning about a source that is not in WAL mode."""

    @abstractmethod
    def feed(self) -> Feed: ...

    def describe_capture(self) -> str:
        return self.config.project.capture

    @contextmanager
    def planning(self) -> Iterator[sqlite3.Connection]:
        """Open a database with the schema that the queries will run on. `propose` is called inside."""
        with closing(open_source(self.shard)) as source, source_errors(self.shard):
            yield source

    def explain(self) -> tuple[dict[str, Any], list[str]]:
        """Return what `explain` adds after `planning`, as JSON keys and as lines of text."""
        return {}, []

    def estimate(self, resolved: Sequence[Resolved], actions: Mapping[str, str]) -> Estimate | None:
        return None

    def pull(self, *, for_apply: bool = False) -> None:
        """Return once the source file has all that its remote database has now."""

    def watch(self, queries: Sequence[Query]) -> None:
        """Tell writers to report the changes that these queries can see."""

    def activate(self, index: sqlite3.Connection) -> None:
        meta.put(index, "capture", self.config.project.capture)

    def deactivate(self, index: sqlite3.Connection) -> None:
        """Undo `activate`, as `apply` switches the shard to another kind of capture."""
        meta.delete(index, "capture")

    def is_set_up(self, mark: SetUpMark) -> bool:
        """Whether `apply` has run and `remove` has not, even if the index file has been lost."""
        return mark.holds(self.shard)

    def examine(self, source: SourceConnection | None, state: SyncState, health: Health) -> None:
        """Count the commits that wait in the source file. `source` is None if none can be waiting."""

    def examine_remote(self, health: Health, *, for_search: bool) -> None:
        """Add the faults and the backlog that lie between a remote database and the source file."""

    def removing(self) -> AbstractContextManager[object]:
        """Return a lock that stops the connector's jobs while `remove` runs."""
        return nullcontext()
