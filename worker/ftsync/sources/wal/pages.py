"""A source's pages, exactly as one SQL snapshot of it sees them."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property

from xxhash import xxh3_64_intdigest

from ftsync.sources.wal.btree import Spilled, UnreadableError
from ftsync.sources.wal.frames import WalFile
from ftsync_producers.shared.sqlite.kept_files import KeptFile

_MAGIC = b"SQLite format 3\0"
_ENCODINGS = {1: "utf-8", 2: "utf-16-le", 3: "utf-16-be"}
_MIN_USABLE_BYTES = 480
_READ_AHEAD_BYTES = 128 * 1024


def page_hash(data: bytes | memoryview) -> int:
    return xxh3_64_intdigest(data) >> 1  # so that SQLite can store it


class Pages:
    def __init__(
        self, main: KeptFile, size: int, wal: WalFile | None, frames: Mapping[int, int]
    ) -> None:
        """`frames` says which frame of `wal` holds each page that is not to be read from `main`."""
        self._main = main
        self._size = size
        self._wal = wal
        self._frames = frames
        self.read_count = 0

    def raw(self, number: int) -> bytes:
        """Short or empty for a page beyond the end of the file."""
        self.read_count += 1
        if self._wal and (frame := self._frames.get(number)):
            return self._wal.content(frame)
        return self._main.read(self._size, (number - 1) * self._size)

    def differing(self, hashes: Iterable[tuple[int, int]]) -> Iterator[int]:
        """Those of these pages that no longer have their hash. Neighbours are read together."""
        size, frames = self._size, self._frames
        block, first, end, previous = memoryview(b""), 0, 0, -1
        for number, known in hashes:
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
            if page_hash(data) != known:
                yield number
            previous = number

    def usable(self, data: bytes) -> bytes:
        """A page without its reserved bytes. Raises UnreadableError."""
        if len(data) != self._size:
            raise UnreadableError("a page lies beyond the end of the file")
        return data[: self._size - self._first[20]]

    @cached_property
    def encoding(self) -> str:
        return _ENCODINGS[self._first[59]]

    def record(self, cell: Spilled) -> bytes:
        """With the rest that lies on overflow pages."""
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
    def _first(self) -> bytes:
        data = self.raw(1)
        is_plain = len(data) == self._size and data.startswith(_MAGIC)
        if not is_plain or data[59] not in _ENCODINGS or len(data) - data[20] < _MIN_USABLE_BYTES:
            raise UnreadableError("the file's header is not that of a plain SQLite database")
        return data
