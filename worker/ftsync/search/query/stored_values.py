"""Lists the ways in which a filter's value may be stored in a column.

A URL carries only text, and ORMs differ in how they store booleans, UUIDs and dates.
"""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import NamedTuple
from uuid import UUID

from ftsync_producers.shared.values import Value, to_value

_UUID = re.compile(r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}|[0-9a-f]{32}", re.IGNORECASE)
_MOMENT = re.compile(
    r"[0-9]{4}-[0-9]{2}-[0-9]{2}(?P<time>[T ][0-9]{2}:[0-9:.]+ ?(?:Z|[+-][0-9:]+)?)?"
)
_TRUTHS = {"true": 1, "false": 0}
_DAY_MICROSECONDS = 86_400 * 10**6


class Period(NamedTuple):
    """A time range in microseconds since 1970. A date spans its day, and the default zone is UTC."""

    first: int
    last: int


def equivalents(value: Value) -> list[Value]:
    """Return the stored values that count as equal to `value`. For dates, see `as_period`."""
    if isinstance(value, bool):
        return [int(value), str(value).lower(), str(value).lower()[0]]
    if not isinstance(value, str):
        return [value]
    if value.lower() in _TRUTHS:
        return [value, _TRUTHS[value.lower()]]
    values: list[Value] = [value]
    if _UUID.fullmatch(value):
        key = UUID(value)
        values += [str(key), str(key).upper(), key.hex, key.hex.upper(), key.bytes]
    if (number := as_number(value)) is not None:
        values.append(number)
    return list(dict.fromkeys(values))


def as_number(text: str) -> Value:
    for kind in (int, float):
        with suppress(ValueError):
            return to_value(kind(text))
    return None


def looks_like_a_date(value: Value) -> bool:
    return isinstance(value, str) and bool(re.match(r"[0-9]{4}-[0-9]{2}-[0-9]{2}($|[T ])", value))


def as_period(value: Value) -> Period | None:
    if not (isinstance(value, str) and (match := _MOMENT.fullmatch(value))):
        return None
    try:
        moment = datetime.fromisoformat(value[:11] + value[11:].replace(" ", ""))
    except ValueError:
        return None
    aware = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    first = (aware - datetime.fromtimestamp(0, UTC)) // timedelta(microseconds=1)
    return Period(first, first if match["time"] else first + _DAY_MICROSECONDS - 1)


def microseconds_sql(column: str) -> str:
    """Return SQL that converts a column to microseconds since 1970.

    The column may be ISO 8601 text, Unix seconds or Unix milliseconds. Anything else gives NULL.
    """
    # SQLite's date functions keep only milliseconds, so the fraction is read separately.
    fraction = f"iif(substr({column}, 20, 1) = '.', CAST(substr({column}, 20, 7) AS REAL), 0)"
    seconds = f"round((julianday({column}) - 2440587.5) * 86400 - {fraction})"
    return (
        f"CASE WHEN {column} < '' THEN round({column} * iif({column} BETWEEN -1e11 AND 1e11, 1e6, 1e3)) "
        f"WHEN substr({column}, 5, 1) = '-' THEN {seconds} * 1e6 + round({fraction} * 1e6) END"
    )
