"""Converts the columns that the config marks as HTML or as lists."""

from collections.abc import Sequence

import orjson

from ftsync.errors import EntityError
from ftsync.indexes.definition import Definition
from ftsync.indexes.projection import project
from ftsync.indexes.store import as_text
from ftsync.text.markup import plain_text
from ftsync.text.words import BETWEEN_ITEMS
from ftsync_producers.shared.values import Value, dump_json

Item = str | int | float


class Columns:
    def __init__(self, definition: Definition) -> None:
        def positions(names: Sequence[str]) -> list[int]:
            return [definition.fields.index(name) for name in names]

        self._names = definition.fields
        self._stored = positions(definition.stored)
        self._html = positions(definition.spec.html)
        self._lists = positions(definition.spec.lists)
        self._searched = positions(definition.searched)
        self._locale = definition.default_locale

    def read(self, values: Sequence[Value]) -> tuple[tuple[Value, ...], Sequence[Value]]:
        """Return a document's attributes, which filters use, and its fields, which the store takes.

        HTML loses its markup, and a searched list becomes text. Raises EntityError for a bad value.
        """
        if not (self._html or self._lists):
            return tuple([values[n] for n in self._stored]), values
        fields = list(values)
        for n in self._html:
            fields[n] = self._without_markup(n, fields[n])
        stored = fields.copy()
        for n in self._lists:
            items = _items(fields[n], self._names[n])
            stored[n] = fields[n] = dump_json(items).decode()
            if n in self._searched:
                text = BETWEEN_ITEMS.join(map(str, items))
                fields[n] = dump_json({self._locale: text}).decode() if self._locale else text
        return tuple([stored[n] for n in self._stored]), fields

    def _without_markup(self, position: int, value: Value) -> Value:
        name = self._names[position]
        try:
            if self._locale and position in self._searched:
                texts = project(value, name, self._locale)
                return dump_json({tag: plain_text(text) for tag, text in texts.items()}).decode()
            return None if value is None else plain_text(as_text(value, name))
        except ValueError as error:
            raise EntityError(f"{name} {error}") from None


def _items(value: Value, name: str) -> list[Item]:
    """Return the distinct items of a JSON array, in order.

    NULL counts as an empty list. Null items, which a LEFT JOIN with no match gives, are dropped.
    """
    try:
        items = orjson.loads(as_text(value, name) or "null")
    except orjson.JSONDecodeError:
        items = value
    if items is None:
        return []
    if not isinstance(items, list):
        raise EntityError(f"{name} is not a JSON array. Select it with json_group_array")
    if any(type(item) in (list, dict) or (type(item) is str and "\0" in item) for item in items):
        raise EntityError(f"{name} has an item that is neither plain text nor a number")
    values = [int(item) if type(item) is bool else item for item in items if item is not None]
    return list(dict.fromkeys(values))
