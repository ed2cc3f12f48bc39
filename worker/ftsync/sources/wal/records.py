"""Decoding the records of a WITHOUT ROWID table.

SQL cannot select the rows of one of its pages without a look-up for each, in the key's own collations
and directions. Decoding them costs less, and needs neither.
"""

import struct
from collections.abc import Callable, Iterable
from functools import partial

from msgspec.msgpack import Ext

from ftsync.sources.wal.btree import UnreadableError, varint

_Read = Callable[[bytes], object]
_Shape = tuple[int, list[tuple[_Read, slice]]]
"""What a header says: the record's size, and how to read each wanted field from where."""


def _constant(value: object) -> _Read:
    return lambda _: value


# By serial type: the size of a value, and how to read it. Higher types are BLOBs and texts in turn.
_FIXED: list[tuple[int, _Read]] = [
    (0, _constant(None)),
    *((size, partial(int.from_bytes, signed=True)) for size in (1, 2, 3, 4, 6, 8)),
    (8, lambda data: struct.unpack(">d", data)[0]),
    (0, _constant(0)),
    (0, _constant(1)),
]
_FIRST_STRING = 12


def text(data: bytes, encoding: str = "utf-8") -> str | Ext:
    """Text that cannot be decoded keeps its bytes, in a form that no other value has."""
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return Ext(1, data)


def decode(
    records: Iterable[bytes], wanted: tuple[int, ...], defaults: tuple[object, ...], encoding: str
) -> list[tuple[object, ...]]:
    """The fields at the `wanted` positions. A row that predates a column has its default there."""
    shapes: dict[bytes, _Shape] = {}  # a page has few, and working one out is most of the cost
    rows = []
    try:
        for record in records:
            header = record[: record[0] if record[0] < 0x80 else varint(record, 0)[0]]
            if (shape := shapes.get(header)) is None:
                shape = shapes[header] = _shape(header, wanted, defaults, encoding)
            size, fields = shape
            if size != len(record):
                raise UnreadableError("a record is not as long as its header says")
            rows.append(tuple([read(record[extent]) for read, extent in fields]))
    except IndexError:
        raise UnreadableError("a record's header is malformed") from None
    return rows


def _shape(
    header: bytes, wanted: tuple[int, ...], defaults: tuple[object, ...], encoding: str
) -> _Shape:
    (offset, position), fields = varint(header, 0), []
    while position < len(header):
        kind, position = varint(header, position)
        read: _Read
        if kind >= _FIRST_STRING:
            size = (kind - _FIRST_STRING) // 2
            read = partial(text, encoding=encoding) if kind % 2 else bytes
        else:
            size, read = _FIXED[kind]
        fields.append((read, slice(offset, offset + size)))
        offset += size
    return offset, [
        fields[n] if n < len(fields) else (_constant(default), slice(0))
        for n, default in zip(wanted, defaults, strict=True)
    ]
