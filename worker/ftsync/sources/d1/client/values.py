"""Carrying SQLite values through JavaScript, which rounds integers and cannot tell 2 from 2.0."""

import math
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import msgspec

from ftsync_producers.shared.values import Key, Value, dump_json

Row = tuple[Value, ...]

packed = msgspec.msgpack.Encoder().encode
"""A form of a row or key that tells 1 from 1.0, which == does not."""


def unpacked(stored: bytes) -> Key:
    return tuple(msgspec.msgpack.decode(stored))


def selected(expressions: Iterable[str]) -> str:
    """A select list that `decoded` reads. Text and integers come as tagged strings."""
    return ", ".join(
        f"CASE typeof({x}) WHEN 'text' THEN 't' || {x} WHEN 'integer' THEN 'i' || {x} "
        f"WHEN 'real' THEN iif(abs({x}) = 9e999, 'r' || {x}, {x}) ELSE {x} END AS c{n}"
        for n, x in enumerate(expressions)
    )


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
    """As one JSON parameter, inside which integers stay exact."""
    return dump_json(value).decode()


def exact(key: Key) -> list[object]:
    """For `parameter`. A REAL goes as a whole number and a power of two, so that nothing is parsed."""
    return [_factors(value) if isinstance(value, float) else value for value in key]


def _factors(real: float) -> tuple[int, int]:
    if math.isinf(real):
        return int(math.copysign(1, real)), sys.float_info.max_exp
    power = max(math.frexp(real)[1], sys.float_info.min_exp) - sys.float_info.mant_dig
    return int(math.ldexp(real, -power)), power


def element(array: str, position: int) -> str:
    """SQL for one value of a JSON array that `parameter` made."""
    path = f"$[{position}]"
    return (
        f"CASE json_type({array}, '{path}') WHEN 'object' THEN unhex({array} ->> '{path}.hex') "
        f"WHEN 'array' THEN ({array} ->> '{path}[0]') * pow(2, {array} ->> '{path}[1]') "
        f"ELSE {array} ->> '{path}' END"
    )


def elements(array: str, count: int) -> str:
    return ", ".join(element(array, position) for position in range(count))
