"""Bounding the memory that the rows of one batch take."""

import sqlite3
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# A batch takes a few times this in all, with the tokens and copies that are made of it.
MAX_BATCH_BYTES = 32 * 1024**2


class BatchTooLargeError(Exception):
    """More has been read than the batch may hold. Its argument is the number of rows that fitted."""


class Meter:
    """A row factory that adds up the rows that it passes on."""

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
    """Reading more than `limit` bytes from these connections raises BatchTooLargeError."""
    meter = Meter(limit)
    for db in connections:
        db.row_factory = meter
    try:
        yield meter
    finally:
        for db in connections:
            db.row_factory = None
