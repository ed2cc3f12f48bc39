"""Validates a search's filters, and normalises them so that they can be sent to any shard.

Applications use filters to enforce permissions, so anything that is not understood is an error.
"""

import json
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from decimal import Decimal
from enum import Enum
from typing import Any, TypeGuard
from uuid import UUID

from ftsync.errors import SearchError
from ftsync_producers.shared.config.settings import suggestion
from ftsync_producers.shared.values import to_value

MAX_DEPTH = 8
MAX_CONDITIONS = 100
MAX_VALUES = 5000
MAX_CHARACTERS = 1_000_000

GROUPS = ("$and", "$or")
RANGES = {"$gt": ">", "$gte": ">=", "$lt": "<", "$lte": "<="}
OPERATORS = ("$eq", "$ne", "$in", "$nin", *RANGES)

Filters = tuple[tuple[str, Any], ...]
"""Conditions that must all be true.

Each pairs a column with a dict of operators, or `$and` or `$or` with a list of further filters.
"""


def checked(pairs: Iterable[tuple[str, object]]) -> Filters:
    """Return normalised filters, or raise SearchError.

    Checking the result again changes nothing.
    """
    return tuple(_Checker().pairs(pairs, 1))


def pairs_of(filters: object) -> Iterable[tuple[str, object]]:
    if not isinstance(filters, Mapping):
        raise SearchError(f"filters: expected columns and their values, not {_kind(filters)}.")
    return filters.items()


def from_text(documents: Sequence[str], pairs: Iterable[tuple[str, str]]) -> dict[str, object]:
    """Combine the JSON filters and the `column=value` pairs of a URL or a command line.

    A row must pass every JSON filter. A column that is repeated in `pairs` may have any of its
    values.
    """
    columns: dict[str, list[str]] = {}
    for name, value in pairs:
        # An HTML form sends a blank to mean "any". But if a blank matched every row, a missing user
        # id would expose every row too.
        if not value:
            raise SearchError(
                f"filters: {name[:80]}: has no value. Leave the filter out, or to find empty text, "
                f"use the JSON filter {json.dumps({name[:80]: ''})}."
            )
        columns.setdefault(name, []).append(value)
    parts = [part for part in (*map(_parsed, documents), columns) if part]
    return {"$and": parts} if len(parts) > 1 else dict(*parts)


def _parsed(document: str) -> dict[str, object]:
    def without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
        if len(members := dict(pairs)) < len(pairs):
            raise ValueError("an object has one key twice")
        return members

    try:
        return dict(pairs_of(json.loads(document, object_pairs_hook=without_repeats)))
    except SearchError:
        raise
    except (ValueError, RecursionError) as error:
        raise SearchError(f"filters: is not usable JSON: {error}.") from None


class _Checker:
    """Normalises filters, and counts their size against the limits."""

    def __init__(self) -> None:
        self._conditions = self._values = self._characters = 0

    def pairs(self, pairs: Iterable[tuple[str, object]], depth: int) -> list[tuple[str, Any]]:
        if depth > MAX_DEPTH:
            raise SearchError(f"filters: may be nested at most {MAX_DEPTH} deep.")
        filters: list[tuple[str, Any]] = []
        for name, wanted in pairs:
            if not isinstance(name, str) or not name.isprintable():
                raise SearchError("filters: a column's name must be text.")
            self._count(conditions=1)
            if name in GROUPS:
                filters.append((name, self._group(name, wanted, depth)))
            else:
                filters.append((name, self._operators(name[:80], wanted)))
        return filters

    def _group(self, name: str, members: object, depth: int) -> list[dict[str, Any]]:
        if not isinstance(members, list | tuple):
            raise SearchError(f"filters: {name} takes a list of filters, not {_kind(members)}.")
        filters = []
        for member in members:
            filters.append(dict(self.pairs(pairs_of(member), depth + 1)))
            if not filters[-1]:
                break
        if not all(filters) or (name == "$and" and not filters):
            raise SearchError(f"filters: {name} has an empty filter, which every row would pass.")
        return filters

    def _operators(self, name: str, wanted: object) -> dict[str, Any]:
        if not isinstance(wanted, Mapping) or wanted.keys() == {"hex"}:
            wanted = {"$in" if _is_several(wanted) else "$eq": wanted}
        if not wanted:
            raise SearchError(f"filters: {name}: has no operator.")
        self._count(conditions=len(wanted) - 1)
        operators: dict[str, Any] = {}
        for operator, operand in wanted.items():
            if operator not in OPERATORS:
                fix = suggestion(str(operator)[:40], OPERATORS) or f" Use {' '.join(OPERATORS)}."
                raise SearchError(f"filters: {name}: there is no operator {operator!r:.40}.{fix}")
            if (operator in ("$in", "$nin")) != _is_several(operand):
                takes = "a list" if operator in ("$in", "$nin") else "one value"
                raise SearchError(f"filters: {name}: {operator} takes {takes}.")
            if operator in RANGES and operand is None:
                raise SearchError(f"filters: {name}: nothing is above or below null.")
            if _is_several(operand):
                operators[operator] = [self._value(name, value) for value in operand]
            else:
                operators[operator] = self._value(name, operand)
        return operators

    def _value(self, name: str, value: object) -> object:
        """Convert a value as JSON would, so that Python, HTTP and the command line agree."""
        if isinstance(value, Enum):
            value = value.value
        if isinstance(value, date | UUID | Decimal):
            value = value.isoformat() if isinstance(value, date) else str(value)
        try:
            converted = value if isinstance(value, bool) else to_value(value)
        except ValueError as error:
            raise SearchError(f"filters: {name}: {error}.") from None
        size = len(converted) if isinstance(converted, str | bytes) else 0
        self._count(values=1, characters=size)
        return converted

    def _count(self, conditions: int = 0, values: int = 0, characters: int = 0) -> None:
        self._conditions += conditions
        self._values += values
        self._characters += characters
        for count, most, what in (
            (self._conditions, MAX_CONDITIONS, "conditions"),
            (self._values, MAX_VALUES, "values"),
            (self._characters, MAX_CHARACTERS, "characters"),
        ):
            if count > most:
                raise SearchError(f"filters: may have at most {most:,} {what}.")


def _is_several(value: object) -> TypeGuard[Iterable[object]]:
    return isinstance(value, list | tuple | set | frozenset | range)


def _kind(value: object) -> str:
    return "null" if value is None else f"a {type(value).__name__}"
