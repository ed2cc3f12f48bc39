"""Carries SQLite values through JavaScript, which rounds large integers and cannot tell 2 from 2.0.

Results are tagged in SQL: the integer 7 arrives as "i7", and the text '7' as "t7". Parameters
travel as one JSON text, which D1's SQLite takes apart.
"""

import math
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import msgspec

from ftsync_producers.shared.sqlite.sqltext import quote
from ftsync_producers.shared.values import Key, Value, dump_json

Row = tuple[Value, ...]

packed = msgspec.msgpack.Encoder().encode
"""Encodes a row or key as bytes. Comparing these tells 1 from 1.0, which == does not."""


def unpacked(stored: bytes) -> Key:
    return tuple(msgspec.msgpack.decode(stored))


def distinct(rows: Iterable[Row]) -> list[Row]:
    return list({packed(row): row for row in rows}.values())


def selected(expressions: Iterable[str]) -> str:
    """Return a select list that tags each expression's value, for `decoded` to read."""
    return ", ".join(
        f"CASE typeof({x}) WHEN 'text' THEN 't' || {x} WHEN 'integer' THEN 'i' || {x} "
        f"WHEN 'real' THEN iif(abs({x}) = 9e999, 'r' || {x}, {x}) ELSE {x} END AS c{n}"
        for n, x in enumerate(expressions)
    )


def selected_columns(names: Iterable[str]) -> str:
    """Like `selected`, for columns of the table whose alias is `t`.

    The alias matters: SQLite would read an unqualified name of a dropped column as a string.
    """
    return selected(f"t.{quote(name)}" for name in names)


def decoded(rows: Iterable[Sequence[Any]]) -> list[Row]:
    return [tuple(map(_value, row)) for row in rows]


def _value(sent: Any) -> Value:
    if isinstance(sent, str):
        tag, text = sent[0], sent[1:]
        return text if tag == "t" else int(text) if tag == "i" else float(text)
    if isinstance(sent, list):
        return bytes(sent)
    return None if sent is None else float(sent)


def parameter(value: object) -> str:
    """Encode a value as one JSON parameter, inside which integers stay exact."""
    return dump_json(value).decode()


def exact(key: Key) -> list[object]:
    """Prepare a key for `parameter`.

    A REAL is sent as an integer and a power of two, because parsing decimal digits could round it.
    """
    return [_factors(value) if isinstance(value, float) else value for value in key]


def _factors(real: float) -> tuple[int, int]:
    if math.isinf(real):
        return int(math.copysign(1, real)), sys.float_info.max_exp
    power = max(math.frexp(real)[1], sys.float_info.min_exp) - sys.float_info.mant_dig
    return int(math.ldexp(real, -power)), power


def element(array: str, position: int) -> str:
    """Return SQL that reads one value of a JSON array which `parameter` encoded."""
    path = f"$[{position}]"
    return (
        f"CASE json_type({array}, '{path}') WHEN 'object' THEN unhex({array} ->> '{path}.hex') "
        f"WHEN 'array' THEN ({array} ->> '{path}[0]') * pow(2, {array} ->> '{path}[1]') "
        f"ELSE {array} ->> '{path}' END"
    )


def elements(array: str, count: int) -> str:
    return ", ".join(element(array, position) for position in range(count))
