"""Bounding the memory that the rows of one batch take."""

import sqlite3
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# The limit on a batch's rows. With their tokens and copies, a batch takes a few times this much
# memory.
MAX_BATCH_BYTES = 32 * 1024**2


class BatchTooLargeError(Exception):
    """A batch's rows exceed the limit. The argument is the number of rows that fitted."""


class Meter:
    """A row factory that adds up the size of the rows, and returns them unchanged."""

    def __init__(self, limit: float) -> None:
        self._limit = limit
        self._rows = 0
        self.bytes = 0

    def __call__(self, _: sqlite3.Cursor, row: tuple[Any, ...]) -> tuple[Any, ...]:
        self.bytes += sum(map(sys.getsizeof, row))
        if self.bytes > self._limit:
            raise BatchTooLargeError(self._rows)
        self._rows += 1
        return row


@contextmanager
def metered(limit: float, *connections: sqlite3.Connection) -> Iterator[Meter]:
    """Raise BatchTooLargeError once more than `limit` bytes have been read from these connections."""
    meter = Meter(limit)
    for db in connections:
        db.row_factory = meter
    try:
        yield meter
    finally:
        for db in connections:
            db.row_factory = None
