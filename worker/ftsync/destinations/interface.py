"""What a destination provides. `docs/architecture.md` says how to add one."""

import sqlite3
from abc import ABC, abstractmethod
from collections.abc import Sequence

from ftsync.connector import Connector, Meanwhile
from ftsync.indexes.generation import Generation
from ftsync.indexes.store import Record
from ftsync_producers.shared.state import unsent
from ftsync_producers.shared.values import Key


class Destination(Connector, ABC):
    """A place that receives a shard's documents once they are in the index file."""

    takes_unindexed = True
    """Whether `changed` is called when only an entity's unindexed columns change."""

    @abstractmethod
    def takes(self, index: sqlite3.Connection, generation: Generation) -> bool:
        """Whether to send this generation's documents. Workers ask as they load the generations."""

    @abstractmethod
    def changed(
        self,
        index: sqlite3.Connection,
        generation: Generation,
        keys: Sequence[Key],
        since: int,
        bulk: bool,
    ) -> None:
        """Record in the index file that these entities must be sent, and make no request.

        This runs in the turn that changes them, so no change can be lost. `since` is the time of
        the commit, and `bulk` marks the work that can wait. A backfill also calls this method. But
        `activate` must record the entities that were indexed before the destination was added.
        """

    def backlog(self, index: sqlite3.Connection) -> tuple[int, int | None]:
        """Count the entities that have not been sent, and give the commit time of the oldest.

        By default the unsent entities are the rows of `_ftsync_unsent_QUEUE`, which `wait` reads too.
        """
        return unsent(index, str(self.queue))

    @abstractmethod
    def flush(self, meanwhile: Meanwhile) -> None:
        """Send every recorded entity now. Commands such as `apply` call this, and need no worker."""

    def check(self, record: Record) -> None:
        """Raise EntityError for a document that the destination could never accept."""
