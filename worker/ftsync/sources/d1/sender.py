"""The stage of a D1 session that writes back to D1. `destinations/d1` implements it.

Sending shares the session's lock, rate limit and audits with pulling, so it runs as one of the
session's stages and has no queue of its own. The stage's stored name and metric label is "publish".
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from sqlite3 import Connection
from typing import Any

from ftsync.sources.d1.client.gateway import Statement
from ftsync.sources.d1.client.throttled import ThrottledClient

IsCurrent = Callable[[int, int], bool]
"""Takes a generation and a time, and tells whether the generation has all that D1 had then."""


class Sender(ABC):
    @abstractmethod
    def is_due(self, index: Connection, is_current: IsCurrent, *, bulk: bool) -> bool:
        """Whether `send` has work to do. Bulk work counts only with `bulk`."""

    @abstractmethod
    def send(
        self,
        index: Connection,
        client: ThrottledClient,
        is_current: IsCurrent,
        scheduled_at: int,
        bulk: bool,
    ) -> None:
        """Send the new edits. With `bulk`, also do one piece of the bulk work.

        `scheduled_at` is when the schedule last requested a comparison.
        """

    @abstractmethod
    def needs_audit(self, index: Connection) -> bool:
        """Whether an audit must come before the next `send`."""

    @abstractmethod
    def audit_statements(self, index: Connection) -> list[Statement]:
        """Return the statements that an audit must run for the sender: none, if nothing is sent."""

    @abstractmethod
    def compare_again(self, index: Connection, scheduled_at: int | None) -> None:
        """Compare all that was sent with the index. `scheduled_at` is None after a migration of D1."""

    @abstractmethod
    def take_audit(self, index: Connection, rows: list[Any], on_restore: Callable[[], Any]) -> None:
        """Act on the rows of `audit_statements`. Call `on_restore` first if they show a restore."""
