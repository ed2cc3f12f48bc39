"""One hop's requests to one database: counting them, and keeping them to a size and rate that suit."""

import time
from collections.abc import Sequence
from typing import Any

from ftsync.indexfile.counters import Counters
from ftsync.sources.d1.client.gateway import D1Error, Gateway, Statement

MAX_ROWS = 1000
# Far enough below a Worker's 128 MB to leave room for its copies, and for rows larger than the last.
TARGET_BYTES = 4 * 1024**2


class ThrottledClient:
    def __init__(
        self,
        gateway: Gateway,
        database: str,
        stage: str,
        counters: Counters,
        bulk_rate: float | None,
    ) -> None:
        self.where = f"d1:{database}"
        self.size = MAX_ROWS
        """How many rows or events to ask for at once."""
        self.seconds = 0.0
        """How long the last request took."""
        self._gateway = gateway
        self._database = database
        self._stage = stage
        self._counters = counters
        self._bulk_rate = bulk_rate
        self._owed = 0.0

    @property
    def bulk_size(self) -> int:
        return max(min(self.size, int(self._bulk_rate or MAX_ROWS)), 1)

    def run(self, statements: Sequence[Statement], *, bulk: bool = False) -> list[list[list[Any]]]:
        """Return each statement's rows. Raises D1Error."""
        started, outcome = time.monotonic(), "error"
        try:
            answer, outcome = self._gateway.run(self._database, statements), "ok"
        except D1Error as error:
            if error.is_overload:
                self.size = max(self.size // 4, 1)
            raise
        finally:
            self.seconds = time.monotonic() - started
            self._counters.add("d1_requests", self._stage, outcome)
            self._counters.add("d1_request_seconds", self._stage, amount=self.seconds)
        self._counters.add("d1_rows_read", self._stage, amount=answer.read)
        self._counters.add("d1_rows_written", self._stage, amount=answer.written)
        if answer.size > TARGET_BYTES:
            self.size = max(self.size * TARGET_BYTES // answer.size, 1)
        elif answer.size < TARGET_BYTES // 2:
            self.size = min(self.size * 2, MAX_ROWS)
        if bulk and self._bulk_rate:
            self._owed += (answer.read + answer.written) / self._bulk_rate
        return answer.rows

    def take_owed_seconds(self) -> float:
        """How long bulk work must now rest, for what it has done since this was last asked."""
        owed, self._owed = self._owed, 0.0
        return owed
