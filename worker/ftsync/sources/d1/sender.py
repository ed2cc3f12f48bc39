"""The stage of a D1 session that writes back to D1. `destinations/d1` implements it.

Sending shares the session's lock, its rate limit and its audits with pulling, so it runs as one of the
session's stages and has no queue of its own.
"""

import sqlite3
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

from ftsync.sources.d1.client.gateway import Statement
from ftsync.sources.d1.client.throttled import ThrottledClient

IsCurrent = Callable[[int, int], bool]
"""Given a generation and a time: whether the generation has all that D1 had at that time."""


class Sender(ABC):
    @abstractmethod
    def is_due(self, index: sqlite3.Connection, is_current: IsCurrent, *, bulk: bool) -> bool: ...

    @abstractmethod
    def send(
        self,
        index: sqlite3.Connection,
        client: ThrottledClient,
        is_current: IsCurrent,
        scheduled_at: int,
        *,
        bulk: bool,
    ) -> None: ...

    @abstractmethod
    def needs_audit(self, index: sqlite3.Connection) -> bool: ...

    @abstractmethod
    def audit_statements(self, index: sqlite3.Connection) -> list[Statement]:
        """Return what an audit must read for the sender, which is nothing if nothing is sent."""

    @abstractmethod
    def compare_again(self, index: sqlite3.Connection, scheduled_at: int | None) -> None:
        """Compare all that was sent, on the schedule or else because D1 has been migrated."""

    @abstractmethod
    def take_audit(
        self, index: sqlite3.Connection, rows: Sequence[Any], on_restore: Callable[[], object]
    ) -> None:
        """Act on the rows of `audit_statements`. Call `on_restore` first if they show a restore."""
