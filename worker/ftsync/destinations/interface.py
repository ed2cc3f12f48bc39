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
    """Whether it must hear of an entity of which only unindexed columns have changed."""

    @abstractmethod
    def takes(self, index: sqlite3.Connection, generation: Generation) -> bool:
        """Whether it wants the generation's documents. Workers ask when they load the generations."""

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
        the commit, and `bulk` marks the work that can wait. A backfill calls it too, but the entities
        that were indexed before the destination was added are left to `activate`.
        """

    def backlog(self, index: sqlite3.Connection) -> tuple[int, int | None]:
        """Count the entities that have not been sent, and give the commit time of the oldest.

        By default they are the rows of the table `_ftsync_unsent_QUEUE`, which `wait` reads too.
        """
        return unsent(index, str(self.queue))

    @abstractmethod
    def flush(self, meanwhile: Meanwhile) -> None:
        """Send all that is recorded, in this process. The commands that need no worker call this."""

    def check(self, record: Record) -> None:
        """Raise EntityError for a document that it could never accept. The entity then fails."""
