"""Reading a b-tree page: its children, and where its rows are. Nothing in it is trusted."""

import struct
from collections.abc import Sequence
from operator import itemgetter
from typing import NamedTuple

INDEX_INTERIOR, TABLE_INTERIOR, INDEX_LEAF, TABLE_LEAF = 2, 5, 10, 13


class UnreadableError(Exception):
    """A page is not what the file format says that it must be."""


class Spilled(NamedTuple):
    """A record of which only the start lies on its page."""

    local: bytes
    size: int
    overflow: int


class Page(NamedTuple):
    children: list[int]
    """Page numbers, negated for the first page of an overflow chain."""
    rowids: tuple[int, int, int] | None = None
    """Of a table's leaf: the first, the last, and how many there are."""
    records: Sequence[bytes] = ()
    """Of a WITHOUT ROWID table, in which interior pages hold rows too."""
    spilled: Sequence[Spilled] = ()


def varint(data: bytes, position: int) -> tuple[int, int]:
    """Return the number, and the position after it."""
    value = 0
    for end in range(position, position + 8):
        value = value << 7 | data[end] & 0x7F
        if data[end] < 0x80:
            return value, end + 1
    return value << 8 | data[position + 8], position + 9


def parse_overflow(data: bytes) -> Page:
    following = int.from_bytes(data[:4])
    return Page([-following] if following else [])


def parse(data: bytes, has_rowid: bool) -> Page:
    """`data` is the page without its reserved bytes. Raises UnreadableError."""
    try:
        kind, count = data[0], int.from_bytes(data[3:5])
        if kind not in (
            (TABLE_INTERIOR, TABLE_LEAF) if has_rowid else (INDEX_INTERIOR, INDEX_LEAF)
        ):
            raise UnreadableError(f"a page has the type {kind}")
        is_interior = kind in (TABLE_INTERIOR, INDEX_INTERIOR)
        header = 12 if is_interior else 8
        starts = struct.unpack_from(f">{count}H", data, header)
        if starts and not header + 2 * count <= min(starts) <= max(starts) <= len(data) - 4:
            raise UnreadableError("a cell lies outside its page")
        if kind == TABLE_LEAF:
            return _table_leaf(data, starts)
        children = [_pointer(data, start) for start in (*starts, 8)] if is_interior else []
        if kind == TABLE_INTERIOR:
            return Page(children)
        records, spilled = _index_cells(data, [s + 4 for s in starts] if is_interior else starts)
        return Page(children + [-each.overflow for each in spilled], None, records, spilled)
    except (IndexError, struct.error):
        raise UnreadableError("a cell runs past the end of its page") from None


def _table_leaf(data: bytes, starts: tuple[int, ...]) -> Page:
    if not starts:
        return Page([])
    children, most = [], len(data) - 35
    # A size under 128 takes one byte, and always fits. Most pages have no other.
    if max(itemgetter(starts[0], *starts)(data)) >= 0x80:
        for start in starts:
            if data[start] >= 0x80:
                size, position = varint(data, start)
                if size > most:
                    position = varint(data, position)[1] + _local_size(size, most, len(data))
                    children.append(-_pointer(data, position))
    return Page(children, (_rowid(data, starts[0]), _rowid(data, starts[-1]), len(starts)))


def _rowid(data: bytes, start: int) -> int:
    unsigned, _ = varint(data, varint(data, start)[1])
    return unsigned - 2**64 if unsigned >= 2**63 else unsigned


def _index_cells(data: bytes, starts: Sequence[int]) -> tuple[list[bytes], list[Spilled]]:
    records, spilled, most = [], [], (len(data) - 12) * 64 // 255 - 23
    for start in starts:
        size, position = (data[start], start + 1) if data[start] < 0x80 else varint(data, start)
        if size <= most:
            records.append(data[position : position + size])
        else:
            end = position + _local_size(size, most, len(data))
            spilled.append(Spilled(data[position:end], size, _pointer(data, end)))
    return records, spilled


def _local_size(size: int, most: int, usable: int) -> int:
    """How much stays on the page of a record that has more than `most` bytes."""
    least = (usable - 12) * 32 // 255 - 23
    filling = least + (size - least) % (usable - 4)
    return filling if filling <= most else least


def _pointer(data: bytes, position: int) -> int:
    page: int = struct.unpack_from(">I", data, position)[0]
    if page < 2:
        raise UnreadableError(f"a cell points to page {page}")
    return page
