"""Parsing a b-tree page to find its children and rows. It may be damaged, so nothing is trusted."""

import struct
from collections.abc import Sequence
from operator import itemgetter
from typing import NamedTuple

INDEX_INTERIOR, TABLE_INTERIOR, INDEX_LEAF, TABLE_LEAF = 2, 5, 10, 13


class UnreadableError(Exception):
    """A page does not follow SQLite's file format, or a shadow is damaged."""


class Spilled(NamedTuple):
    """A record that starts on a b-tree page and continues on overflow pages."""

    local: bytes
    size: int
    overflow: int


class ParsedPage(NamedTuple):
    children: list[int]
    """The child pages' numbers. The number of an overflow page is negated."""
    rowids: tuple[int, int, int] | None = None
    """For a leaf of a table with a rowid: the first rowid, the last rowid, and the number of rows."""
    records: Sequence[bytes] = ()
    """The rows of a WITHOUT ROWID table. Such a table stores rows on interior pages too."""
    spilled: Sequence[Spilled] = ()


def varint(data: bytes, position: int) -> tuple[int, int]:
    """Decode the variable-length integer at `position`, and return it with the position after it."""
    value = 0
    for end in range(position, position + 8):
        value = value << 7 | data[end] & 0x7F
        if data[end] < 0x80:
            return value, end + 1
    return value << 8 | data[position + 8], position + 9


def parse_overflow(data: bytes) -> ParsedPage:
    following = int.from_bytes(data[:4])
    return ParsedPage([-following] if following else [])


def parse(data: bytes, has_rowid: bool) -> ParsedPage:
    """Parse a b-tree page whose reserved bytes have been cut off. Raises UnreadableError."""
    try:
        kind, count = data[0], int.from_bytes(data[3:5])
        allowed = (TABLE_INTERIOR, TABLE_LEAF) if has_rowid else (INDEX_INTERIOR, INDEX_LEAF)
        if kind not in allowed:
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
            return ParsedPage(children)
        records, spilled = _index_cells(data, [s + 4 for s in starts] if is_interior else starts)
        return ParsedPage(children + [-cell.overflow for cell in spilled], None, records, spilled)
    except (IndexError, struct.error):
        raise UnreadableError("a cell runs past the end of its page") from None


def _table_leaf(data: bytes, starts: tuple[int, ...]) -> ParsedPage:
    if not starts:
        return ParsedPage([])
    children, max_local = [], len(data) - 35
    # A record size under 128 is encoded in one byte, and such a record never overflows. Most pages
    # have only such records, and skip the loop.
    if max(itemgetter(starts[0], *starts)(data)) >= 0x80:
        for start in starts:
            if data[start] >= 0x80:
                size, position = varint(data, start)
                if size > max_local:
                    position = varint(data, position)[1] + _local_size(size, max_local, len(data))
                    children.append(-_pointer(data, position))
    return ParsedPage(children, (_rowid(data, starts[0]), _rowid(data, starts[-1]), len(starts)))


def _rowid(data: bytes, start: int) -> int:
    unsigned, _ = varint(data, varint(data, start)[1])
    return unsigned - 2**64 if unsigned >= 2**63 else unsigned


def _index_cells(data: bytes, starts: Sequence[int]) -> tuple[list[bytes], list[Spilled]]:
    records, spilled, max_local = [], [], (len(data) - 12) * 64 // 255 - 23
    for start in starts:
        size, position = (data[start], start + 1) if data[start] < 0x80 else varint(data, start)
        if size <= max_local:
            records.append(data[position : position + size])
        else:
            end = position + _local_size(size, max_local, len(data))
            spilled.append(Spilled(data[position:end], size, _pointer(data, end)))
    return records, spilled


def _local_size(size: int, max_local: int, usable: int) -> int:
    """Return how many bytes of an overflowing record stay on its b-tree page."""
    min_local = (usable - 12) * 32 // 255 - 23
    local = min_local + (size - min_local) % (usable - 4)
    return local if local <= max_local else min_local


def _pointer(data: bytes, position: int) -> int:
    page: int = struct.unpack_from(">I", data, position)[0]
    if page < 2:
        raise UnreadableError(f"a cell points to page {page}")
    return page
