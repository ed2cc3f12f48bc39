"""Recognizing the errors which mean that an index file has to be built again."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager

import msgspec

from ftsync_producers.shared.errors import StorageError


class MissingIndexError(StorageError):
    """The index file does not exist yet, or has been deleted or emptied."""


class DamagedValueError(sqlite3.DatabaseError):
    """SQLite can read the index file, but a value in it is not one that ftsync wrote."""


def error_code(error: sqlite3.Error) -> int | None:
    """Return SQLite's primary result code, or None if Python's sqlite3 module raised the error itself."""
    code = getattr(error, "sqlite_errorcode", None)
    return code and code & 0xFF


def reason(error: BaseException) -> str:
    """Return the error's message, without the column text that Python quotes when it cannot decode it."""
    return str(error).partition(" with text ")[0]


def is_corruption(error: BaseException) -> bool:
    """Whether an error from an index file shows damage. ftsync never stores invalid UTF-8 there."""
    return isinstance(error, sqlite3.Error) and (
        error_code(error) in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
        or isinstance(error, DamagedValueError)
        or str(error).startswith("Could not decode to UTF-8")
    )


def is_lost(error: BaseException) -> bool:
    return isinstance(error, MissingIndexError) or is_corruption(error)


@contextmanager
def decoding(what: str) -> Iterator[None]:
    """Raise DamagedValueError if a value from the index file cannot be decoded. `what` names the value."""
    try:
        yield
    except (TypeError, ValueError, msgspec.DecodeError) as error:
        raise DamagedValueError(f"its {what} is damaged") from error
