"""Telling that an index file has to be built again."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager

import msgspec

from ftsync_producers.shared.errors import StorageError


class MissingIndexError(StorageError):
    """The index file does not exist yet, or has been deleted or emptied."""


class DamagedValueError(sqlite3.DatabaseError):
    """SQLite reads the page, but a value in it is not one that ftsync wrote."""


def error_code(error: sqlite3.Error) -> int | None:
    """The primary result code, or None for an error of Python's own."""
    code = getattr(error, "sqlite_errorcode", None)
    return code and code & 0xFF


def reason(error: BaseException) -> str:
    """The message, less the whole text that Python quotes when it cannot decode it."""
    return str(error).partition(" with text ")[0]


def is_corruption(error: BaseException) -> bool:
    """For an error from an index file, where ftsync stores no text that is not UTF-8."""
    return isinstance(error, sqlite3.Error) and (
        error_code(error) in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
        or isinstance(error, DamagedValueError)
        or str(error).startswith("Could not decode to UTF-8")
    )


def is_lost(error: BaseException) -> bool:
    return isinstance(error, MissingIndexError) or is_corruption(error)


@contextmanager
def decoding(what: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, msgspec.DecodeError) as error:
        raise DamagedValueError(f"its {what} is damaged") from error
