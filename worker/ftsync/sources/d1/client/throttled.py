"""A client for one D1 database that counts its requests and adapts their size.

The client never sleeps. It adds up how long bulk work must pause to stay within
`bulk_rows_per_second`, and the session schedules that pause.
"""

import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

from ftsync.config import Config
from ftsync.indexfile.counters import Counters
from ftsync.sources.d1.client.gateway import D1Error, Gateway, Statement
from ftsync_producers.shared.config.project import Shard

MAX_ROWS = 1000
# The size of response to aim for. A Worker has 128 MB, which must also fit the Worker's copies of the
# response, and rows that are larger than those of the last response.
TARGET_BYTES = 4 * 1024**2


class ThrottledClient:
    def __init__(self, gateway: Gateway, shard: Shard, stage: str, counters: Counters) -> None:
        self.where = shard.name
        self.size = MAX_ROWS
        """How many rows or events to ask for in one request."""
        self.seconds = 0.0
        """How long the last request took."""
        self._owed = 0.0
        self._gateway = gateway
        self._database = str(shard.binding)
        self._stage = stage
        self._counters = counters
        self._bulk_rate = gateway.settings.bulk_rows_per_second

    @property
    def bulk_size(self) -> int:
        return max(min(self.size, int(self._bulk_rate or MAX_ROWS)), 1)

    def run(self, statements: Sequence[Statement], *, bulk: bool = False) -> list[list[list[Any]]]:
        """Run one batch, and return each statement's rows. Raises D1Error."""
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
        """Return how long bulk work must pause for the rows billed since the last call."""
        owed, self._owed = self._owed, 0.0
        return owed

    def query(self, sql: str, *params: str) -> list[list[Any]]:
        """Run one statement and return its rows."""
        return self.run([Statement(sql, params)])[0]


@contextmanager
def open_client(config: Config, shard: Shard) -> Iterator[ThrottledClient]:
    """Open a client for a command that may have no state file. Its counts are not saved."""
    with closing(Gateway(config)) as gateway:
        yield ThrottledClient(gateway, shard, "command", Counters())
