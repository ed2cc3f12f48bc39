"""The WAL file: which pages its frames hold, and whether any frame has been missed."""

import os
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ftsync_producers.shared.sqlite.access import wal_files
from ftsync_producers.shared.sqlite.wal_index import Mark, WalIndex

_FILE_HEADER_BYTES = 32
_FILE_SALT_AT = 16
# The page's number, the database's size if this frame ends a commit, the salt and the checksum.
_FRAME_HEADER = struct.Struct(">IIQQ")


class Frame(NamedTuple):
    page: int
    commit_size: int
    salt: int
    checksum: int

    @property
    def is_unsalted(self) -> bool:
        """After a ROLLBACK TO, some versions of SQLite commit frames with no salt and no checksum."""
        return not (self.salt or self.checksum)


class Run(NamedTuple):
    """Consecutive frames of one salt."""

    pages: list[int]
    commits: int


class WalFile:
    """SQLite takes no lock on this file, so unlike the other two it may be opened and closed."""

    def __init__(self, source: Path, page_size: int) -> None:
        self._page_size = page_size
        self._descriptor = os.open(wal_files(source)[0], os.O_RDONLY)

    def frame(self, number: int) -> Frame | None:
        """Frames are numbered from 1."""
        raw = os.pread(self._descriptor, _FRAME_HEADER.size, self._offset(number))
        return Frame(*_FRAME_HEADER.unpack(raw)) if len(raw) == _FRAME_HEADER.size else None

    def content(self, number: int) -> bytes:
        return os.pread(
            self._descriptor, self._page_size, self._offset(number) + _FRAME_HEADER.size
        )

    def holds(self, mark: Mark, *, connected: bool) -> bool:
        """Whether that commit is still there. A power cut can undo it, and reuse its frames.

        `connected` rules out a power cut, so a commit frame with no checksum is accepted too.
        """
        if (frame := self.frame(mark.frames) if mark.frames else None) is None:
            return False
        if frame.is_unsalted:
            return connected and bool(frame.commit_size) and self._has_salt(mark.salt)
        return (frame.salt, frame.checksum) == (mark.salt, mark.checksum)

    def run(self, salt: int, after: int, last: int | None = None) -> Run:
        """The frames after one, up to `last` or to the first of another salt."""
        pages, commits, previous = [], 0, self.frame(after) if after else None
        for number, frame in self._frames(salt, after, last):
            pages.append(frame.page)
            if frame.commit_size and not self._is_padding(number, frame, previous):
                commits += 1
            previous = frame
        return Run(pages, commits)

    def modified_ns(self) -> int:
        return os.fstat(self._descriptor).st_mtime_ns

    def is_empty(self) -> bool:
        return not os.fstat(self._descriptor).st_size

    def close(self) -> None:
        os.close(self._descriptor)

    def _frames(self, salt: int, after: int, last: int | None) -> Iterator[tuple[int, Frame]]:
        number = after + 1
        while (last is None or number <= last) and (frame := self.frame(number)):
            # Up to `last`, all frames are committed ones, unless the WAL has been restarted.
            is_committed = frame.is_unsalted and last is not None and self._has_salt(salt)
            if frame.salt != salt and not is_committed:
                return
            yield number, frame
            number += 1

    def _has_salt(self, salt: int) -> bool:
        """A restart writes the file's header before any frame."""
        return os.pread(self._descriptor, 8, _FILE_SALT_AT) == salt.to_bytes(8)

    def _is_padding(self, number: int, frame: Frame, previous: Frame | None) -> bool:
        """To fill a sector, SQLite may repeat a commit's last frame."""
        repeats = previous is not None and previous[:2] == frame[:2]
        return repeats and self.content(number) == self.content(number - 1)

    def _offset(self, number: int) -> int:
        return _FILE_HEADER_BYTES + (number - 1) * (_FRAME_HEADER.size + self._page_size)


class Trail:
    """The pages that have been written since a mark, for as long as none can have been missed."""

    def __init__(self, wal: WalFile, wal_index: WalIndex, start: Mark, *, connected: bool) -> None:
        """`connected` says that some connection has been open ever since `start`."""
        self._wal = wal
        self._wal_index = wal_index
        self._connected = connected
        self.mark = start
        self.pages: set[int] = set()
        self.commits = 0

    def advance(self, to: Mark) -> bool:
        """Return whether every frame on the way has been seen. If not, nothing changes."""
        if (runs := self._runs_to(to)) is None:
            return False
        for run in runs:
            self.pages.update(run.pages)
            self.commits += run.commits
        self.mark, self._connected = to, True
        return True

    def _runs_to(self, to: Mark) -> list[Run] | None:
        wal, start = self._wal, self.mark
        if to == start and self._connected:
            return []
        if start.frames and to.salt == start.salt:
            run = wal.run(to.salt, start.frames, to.frames)
            is_whole = len(run.pages) == to.frames - start.frames and wal.holds(
                start, connected=self._connected
            )
            return [run] if is_whole else None
        if not self._connected:
            return None
        # The WAL has been restarted, perhaps more than once. Only the count of commits can tell.
        tail, run = wal.run(start.salt, start.frames), wal.run(to.salt, 0, to.frames)
        if len(run.pages) != to.frames:
            return None
        expected = (to.commits - start.commits) % 2**32
        if run.commits == expected:
            return [run]
        # New frames overwrite the old from the front, so an intact start vouches for the tail.
        if tail.commits + run.commits == expected and wal.holds(start, connected=True):
            return [tail, run]
        return self._truncated_run(to, expected)

    def _truncated_run(self, to: Mark, commits: int) -> list[Run] | None:
        """Of a WAL that one checkpoint has just truncated, the wal-index still lists the pages."""
        # Each restart adds one to the salt's upper half.
        if to.frames or ((to.salt >> 32) - (self.mark.salt >> 32)) % 2**32 != 1:
            return None
        pages, header = self._wal_index.listed_pages(), self._wal_index.header()
        # A writer writes a frame to the WAL before it clears the list.
        is_intact = header and header.mark == to and self._wal.is_empty()
        if not is_intact or len(pages) < self.mark.frames + commits:
            return None
        return [Run(pages[self.mark.frames :], commits)]


class FrameIndex:
    """Where the newest copy of each page lies in the WAL."""

    def __init__(self, wal: WalFile) -> None:
        self._wal = wal
        self._mark = Mark()
        self._frames: dict[int, int] = {}

    def up_to(self, mark: Mark) -> dict[int, int] | None:
        """None if the file does not hold all of those frames."""
        if mark.salt != self._mark.salt or mark.frames < self._mark.frames:
            self._mark, self._frames = Mark(mark.salt), {}
        known = self._mark.frames
        pages = self._wal.run(mark.salt, known, mark.frames).pages
        if len(pages) != mark.frames - known or not self._wal.holds(mark, connected=True):
            return None
        self._frames.update(zip(pages, range(known + 1, mark.frames + 1), strict=True))
        self._mark = mark
        return self._frames
