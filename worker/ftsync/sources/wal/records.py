"""Decoding the records of a WITHOUT ROWID table.

Such a table has no range of rowids by which SQL could select one page's rows. SQL would need a
look-up for each row, with the primary key's collations and sort directions. Decoding the records
here is cheaper, and needs to know neither.
"""

import struct
from collections.abc import Callable, Iterable
from functools import partial

from msgspec.msgpack import Ext

from ftsync.sources.wal.btree import UnreadableError, varint

Wanted = tuple[tuple[int, object], ...]
"""The position of each wanted field in a record, and the default value of its column."""

_Read = Callable[[bytes], object]
_Layout = tuple[int, list[tuple[_Read, slice]]]
"""A decoded record header: the record's size, and the decoder and byte range of each wanted field."""


def _constant(value: object) -> _Read:
    return lambda _: value


# The size and the decoder of each of SQLite's serial types. Higher types alternate between BLOB and
# text.
_FIXED: list[tuple[int, _Read]] = [
    (0, _constant(None)),
    *((size, partial(int.from_bytes, signed=True)) for size in (1, 2, 3, 4, 6, 8)),
    (8, lambda data: struct.unpack(">d", data)[0]),
    (0, _constant(0)),
    (0, _constant(1)),
]
_FIRST_STRING = 12


def text(data: bytes, encoding: str = "utf-8") -> str | Ext:
    """Decode text. Invalid text becomes an `Ext` of its bytes, which cannot equal any other SQLite value."""
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return Ext(1, data)


def decode(records: Iterable[bytes], wanted: Wanted, encoding: str) -> list[tuple[object, ...]]:
    """Return the wanted fields of each record. A record older than a column gets the column's default."""
    # Decoding a header is most of the cost, and the records of a page share a few headers.
    layouts: dict[bytes, _Layout] = {}
    rows = []
    try:
        for record in records:
            header = record[: record[0] if record[0] < 0x80 else varint(record, 0)[0]]
            if (layout := layouts.get(header)) is None:
                layout = layouts[header] = _layout(header, wanted, encoding)
            size, fields = layout
            if size != len(record):
                raise UnreadableError("a record is not as long as its header says")
            rows.append(tuple([read(record[extent]) for read, extent in fields]))
    except IndexError:
        raise UnreadableError("a record's header is malformed") from None
    return rows


def _layout(header: bytes, wanted: Wanted, encoding: str) -> _Layout:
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
        fields[n] if n < len(fields) else (_constant(default), slice(0)) for n, default in wanted
    ]
