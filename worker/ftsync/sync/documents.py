"""Runs an index's query for some keys, in such a way that a bad row fails only its own entity.

If a batch fails on bad data, it is split in half repeatedly until the failing keys are found.
"""

import re
import sqlite3
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from ftsync.errors import QueryError
from ftsync.plan.planner import Plan
from ftsync.storage.damage import error_code, reason
from ftsync_producers.shared.sqlite.sqltext import fold_name, quote
from ftsync_producers.shared.values import Key, Value, key_text, public_key

_MATCHES_NOTHING = b"\xffftsync: no such key"
_DATA_ERRORS = (sqlite3.SQLITE_ERROR, sqlite3.SQLITE_TOOBIG, sqlite3.SQLITE_MISMATCH)
_DUPLICATE_KEY = "the query gives more than one row for this key"
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")
_COLLATIONS: dict[str, Callable[[str], str]] = {
    "NOCASE": fold_name,
    "RTRIM": lambda text: text.rstrip(" "),
}


@dataclass
class Documents:
    rows: dict[Key, tuple[Value, ...]] = field(default_factory=dict)
    errors: dict[Key, str] = field(default_factory=dict)


def is_data_error(error: sqlite3.Error) -> bool:
    """Whether a prepared statement failed on a value, such as bad JSON or UTF-8."""
    if error_code(error) is None:
        return isinstance(error, sqlite3.OperationalError)
    return error_code(error) in _DATA_ERRORS


def fetch(
    source: sqlite3.Connection,
    plan: Plan,
    keys: Sequence[Key],
    max_bytes: int,
    known_good: Sequence[Key],
) -> Documents:
    """Return the document or the error for each of these keys that the query has.

    Raises QueryError if the query fails for every key. `known_good` lists keys for which the query
    has worked before, which are used to tell that case from a few bad rows.
    """
    documents = Documents()
    for key in keys:
        if None in key and _gives_key(source, plan, key):
            documents.errors[key] = "the query gives a NULL key"
        elif bytes in map(type, key) and _is_stand_in(plan, key) and _gives_key(source, plan, key):
            documents.errors[key] = "its key is not valid UTF-8"
    batches, split = [[key for key in keys if None not in key]], False
    while batches and (batch := batches.pop()):
        try:
            fetched = _read(source, plan, batch, max_bytes)
        except sqlite3.Error as error:
            if not is_data_error(error):
                raise
            if not split:
                _require_working_query(source, plan, known_good)
            split = True
            if len(batch) == 1:
                documents.errors[batch[0]] = reason(error)
            else:
                batches += [batch[len(batch) // 2 :], batch[: len(batch) // 2]]
        else:
            documents.rows |= fetched.rows
            documents.errors |= fetched.errors
    return documents


def _read(source: sqlite3.Connection, plan: Plan, keys: Sequence[Key], max_bytes: int) -> Documents:
    documents, width, spellings = Documents(), len(plan.key), dict[Key, Key]()
    collated = any(column.collation != "BINARY" for column in plan.key)
    for row in source.execute(*plan.select(keys)):
        key = row[:width]
        first = spellings.setdefault(_collated(plan, key) if collated else key, key)
        if first in documents.rows or first in documents.errors:
            documents.rows.pop(first, None)
            documents.errors[first] = documents.errors[key] = _DUPLICATE_KEY
        # A string's UTF-8 is at most twice its size in memory, so most rows need no encoding.
        elif 2 * sum(map(sys.getsizeof, row)) > max_bytes and (size := _size(row)) > max_bytes:
            documents.errors[key] = (
                f"the document has {size:,} bytes; max_document_bytes is {max_bytes:,}"
            )
        else:
            documents.rows[key] = row[width:]
    return documents


def _collated(plan: Plan, key: Key) -> Key:
    """Normalise a key, so that keys which are equal under their collations are equal in Python."""
    return tuple(
        _COLLATIONS.get(column.collation, str)(value) if isinstance(value, str) else value
        for column, value in zip(plan.key, key, strict=True)
    )


def _size(row: Sequence[Value]) -> int:
    return sum(
        len(v.encode() if isinstance(v, str) else v) for v in row if isinstance(v, str | bytes)
    )


def _require_working_query(
    source: sqlite3.Connection, plan: Plan, known_good: Sequence[Key]
) -> None:
    """Raise QueryError if the query fails for a nonexistent key, or for all the known good keys.

    When SQLite computes a whole subquery first, one bad row can fail every key that exists.
    """
    error = _error_for(source, plan, (_MATCHES_NOTHING,) * len(plan.key))
    if not error and len(known_good) > 1:
        errors = [_error_for(source, plan, key) for key in known_good]
        error = errors[0] if all(errors) else None
    if error:
        raise QueryError(f"the query fails for every entity: {error}.")


def _error_for(source: sqlite3.Connection, plan: Plan, key: Key) -> str | None:
    try:
        source.execute(*plan.select([key])).fetchall()
    except sqlite3.Error as error:
        if is_data_error(error):
            return reason(error)
        raise
    return None


def is_garbled(value: Value) -> bool:
    """Return whether a value is text that was not valid UTF-8, as `database.plain_text` reads it."""
    return isinstance(value, str) and bool(_ESCAPED_BYTE.search(value))


def storable_key(plan: Plan, key: Key) -> Key:
    """Replace invalid UTF-8 text in a key with its bytes, since such text cannot be bound or
    stored.

    The result is called a stand-in. Raises QueryError if `_is_stand_in` would not recognise it.
    """
    stand_in = tuple(
        value.encode(errors="surrogateescape")
        if isinstance(value, str) and is_garbled(value)
        else value
        for value in key
    )
    if stand_in != key and not _is_stand_in(plan, stand_in):
        raise QueryError(f"the key {key_text(public_key(stand_in))[:80]} is not valid UTF-8.")
    return stand_in


def _is_stand_in(plan: Plan, key: Key) -> bool:
    """Return whether a key has bytes in place of invalid UTF-8 text.

    Only TEXT columns count. Otherwise every ordinary BLOB key would need an extra query.
    """
    texts = [v for c, v in zip(plan.key, key, strict=True) if c.affinity == "TEXT"]
    return any(
        is_garbled(v.decode(errors="surrogateescape")) for v in texts if isinstance(v, bytes)
    )


def _gives_key(source: sqlite3.Connection, plan: Plan, key: Key) -> bool:
    """Return whether the query gives a key that `Plan.select` cannot find: a NULL or a stand-in."""
    test = " AND ".join(
        f"{quote(column.name)} IS {'CAST(? AS TEXT)' if column.affinity == 'TEXT' else '?'}"
        for column in plan.key
    )
    try:
        sql = f"SELECT 1 FROM {plan.statement.relation} WHERE {test} LIMIT 1"
        return bool(source.execute(sql, key).fetchall())
    except sqlite3.Error as error:
        if is_data_error(error):
            return True
        raise
