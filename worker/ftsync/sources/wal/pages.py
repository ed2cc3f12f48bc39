"""Reading a source's raw pages, exactly as one SQL snapshot sees them."""

from collections.abc import Iterable, Iterator
from functools import cached_property

from xxhash import xxh3_64_intdigest

from ftsync.sources.wal.btree import Spilled, UnreadableError
from ftsync.sources.wal.frames import FrameMap, WalFile
from ftsync_producers.shared.sqlite.kept_files import KeptFile

_MAGIC = b"SQLite format 3\0"
_ENCODINGS = {1: "utf-8", 2: "utf-16-le", 3: "utf-16-be"}
_MIN_USABLE_BYTES = 480
_READ_AHEAD_BYTES = 128 * 1024


def page_hash(data: bytes | memoryview) -> int:
    return xxh3_64_intdigest(data) >> 1  # 63 bits fit in an SQLite integer


class Pages:
    def __init__(self, main: KeptFile, size: int, wal: WalFile | None, frames: FrameMap) -> None:
        """A page that is in `frames` is read from `wal`, and any other page from `main`."""
        self._main = main
        self._size = size
        self._wal = wal
        self._frames = frames
        self.read_count = 0

    def raw(self, number: int) -> bytes:
        """Read a page. The result is short or empty if the page lies beyond the end of the file."""
        self.read_count += 1
        if self._wal and (frame := self._frames.get(number)):
            return self._wal.content(frame)
        return self._main.read(self._size, (number - 1) * self._size)

    def differing(self, hashes: Iterable[tuple[int, int]]) -> Iterator[int]:
        """Given pairs of a page number and a hash, yield the pages that have a different hash now.

        Consecutive pages of the main file are read in blocks.
        """
        size, frames = self._size, self._frames
        block, first, end, previous = memoryview(b""), 0, 0, -1
        for number, old_hash in hashes:
            if number in frames:
                data: bytes | memoryview = self.raw(number)
            else:
                if not first <= number < end:
                    count = _READ_AHEAD_BYTES // size if number == previous + 1 else 1
                    block = memoryview(self._main.read(count * size, (number - 1) * size))
                    first, end = number, number + count
                start = (number - first) * size
                data = block[start : start + size]
                self.read_count += 1
            if page_hash(data) != old_hash:
                yield number
            previous = number

    def usable(self, data: bytes) -> bytes:
        """Cut the reserved bytes off a page. Raises UnreadableError."""
        if len(data) != self._size:
            raise UnreadableError("a page lies beyond the end of the file")
        return data[: self._size - self._first_page[20]]

    @cached_property
    def encoding(self) -> str:
        return _ENCODINGS[self._first_page[59]]

    def record(self, cell: Spilled) -> bytes:
        """Return a whole record, by joining its start to the parts on its overflow pages."""
        parts, size, number, seen = [cell.local], len(cell.local), cell.overflow, set()
        while size < cell.size:
            if not number or number in seen:
                raise UnreadableError("an overflow chain ends early, or loops")
            seen.add(number)
            data = self.usable(self.raw(number))
            parts.append(data[4 : 4 + cell.size - size])
            size, number = size + len(parts[-1]), int.from_bytes(data[:4])
        return b"".join(parts)

    @cached_property
    def _first_page(self) -> bytes:
        data = self.raw(1)
        is_plain = len(data) == self._size and data.startswith(_MAGIC)
        if not is_plain or data[59] not in _ENCODINGS or len(data) - data[20] < _MIN_USABLE_BYTES:
            raise UnreadableError("the file's header is not that of a plain SQLite database")
        return data
