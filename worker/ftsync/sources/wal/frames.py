"""Reading the WAL's frames: which pages they contain, and whether any frame has been missed.

Frames can be missed because SQLite restarts the WAL after a complete checkpoint, and then
overwrites it from the front. Each frame carries the WAL's salt, which changes at every restart and
so tells new frames from leftover ones.
"""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ftsync_producers.shared.sqlite import wal_check
from ftsync_producers.shared.sqlite.access import wal_files
from ftsync_producers.shared.sqlite.wal_check import FILE_HEADER, FRAME_HEADER, Frame
from ftsync_producers.shared.sqlite.wal_index import CommitPosition, WalIndex

FrameMap = dict[int, int]
"""For each page in the WAL, the number of the frame that has its newest copy."""


class FrameRun(NamedTuple):
    """Consecutive frames with the same salt: their page numbers, and how many commits they make up."""

    pages: list[int]
    commits: int


class WalFile:
    """An open `-wal` file. SQLite takes no lock on this file, so closing it drops none."""

    def __init__(self, source: Path, page_size: int) -> None:
        self._page_size = page_size
        self._descriptor = os.open(wal_files(source)[0], os.O_RDONLY)

    def frame(self, number: int) -> Frame | None:
        """Read a frame's header, or return None beyond the end of the file. Frames are numbered from 1."""
        return wal_check.read_frame(self._descriptor, self._offset(number))

    def content(self, number: int) -> bytes:
        return os.pread(self._descriptor, self._page_size, self._offset(number) + FRAME_HEADER.size)

    def contains(self, commit: CommitPosition, *, connected: bool) -> bool:
        """Whether the commit is still in the file. A power cut can undo a commit, whose frames are then
        reused.

        `connected` means that some connection has stayed open, which rules out a power cut. A
        commit frame with no checksum is then accepted too.
        """
        if (frame := self.frame(commit.frames) if commit.frames else None) is None:
            return False
        if frame.is_unsalted:
            return connected and bool(frame.commit_size) and self._has_salt(commit.salt)
        return (frame.salt, frame.checksum) == (commit.salt, commit.checksum)

    def run(self, salt: int, after: int, last: int | None = None) -> FrameRun:
        """Read the frames that follow frame `after`, up to `last` or until one has a different salt."""
        pages, commits, previous = [], 0, self.frame(after) if after else None
        for number, frame in self._frames(salt, after, last):
            pages.append(frame.page)
            if frame.commit_size and not self._is_padding(number, frame, previous):
                commits += 1
            previous = frame
        return FrameRun(pages, commits)

    def modified_ns(self) -> int:
        return os.fstat(self._descriptor).st_mtime_ns

    def is_empty(self) -> bool:
        return not os.fstat(self._descriptor).st_size

    def close(self) -> None:
        os.close(self._descriptor)

    def _frames(self, salt: int, after: int, last: int | None) -> Iterator[tuple[int, Frame]]:
        number = after + 1
        while (last is None or number <= last) and (frame := self.frame(number)):
            # Accept an unsalted frame up to `last`. All those frames are committed, unless the WAL
            # has been restarted.
            is_committed = frame.is_unsalted and last is not None and self._has_salt(salt)
            if frame.salt != salt and not is_committed:
                return
            yield number, frame
            number += 1

    def _has_salt(self, salt: int) -> bool:
        """Whether the WAL has not been restarted. A restart rewrites the file's header before any frame."""
        header = wal_check.read_file_header(self._descriptor)
        return header is not None and header[1] == salt

    def _is_padding(self, number: int, frame: Frame, previous: Frame | None) -> bool:
        """Whether the frame only repeats a commit's last frame, as SQLite may do to fill a sector."""
        repeats = previous is not None and previous[:2] == frame[:2]
        return repeats and self.content(number) == self.content(number - 1)

    def _offset(self, number: int) -> int:
        return FILE_HEADER.size + (number - 1) * (FRAME_HEADER.size + self._page_size)


class WrittenPages:
    """Collects the pages written since a commit, for as long as it can prove that it has missed none."""

    def __init__(
        self, wal: WalFile, wal_index: WalIndex, start: CommitPosition, *, connected: bool
    ) -> None:
        """`connected` means that some connection has stayed open since `start`."""
        self._wal = wal
        self._wal_index = wal_index
        self._connected = connected
        self._end = start
        self.pages: set[int] = set()
        self.commits = 0

    def advance(self, to: CommitPosition) -> bool:
        """Add the pages written up to `to`. If any may have been missed, add none and return False."""
        if (runs := self._runs_to(to)) is None:
            return False
        for run in runs:
            self.pages.update(run.pages)
            self.commits += run.commits
        self._end, self._connected = to, True
        return True

    def _runs_to(self, to: CommitPosition) -> list[FrameRun] | None:
        """Return all frames between the last position and `to`, or None if some may have been missed."""
        wal, start = self._wal, self._end
        if to == start and self._connected:
            return []
        if start.frames and to.salt == start.salt:
            run = wal.run(to.salt, start.frames, to.frames)
            is_whole = len(run.pages) == to.frames - start.frames
            return [run] if is_whole and wal.contains(start, connected=self._connected) else None
        if not self._connected:
            return None  # the commit counter may have been reset
        # The WAL has been restarted, perhaps more than once. Only the commit counter can show whether
        # the frames that are left add up to everything that was written.
        tail, run = wal.run(start.salt, start.frames), wal.run(to.salt, 0, to.frames)
        if len(run.pages) != to.frames:
            return None
        expected = (to.commits - start.commits) % 2**32
        if run.commits == expected:
            return [run]
        # The other commits may be in the tail of the old WAL. New frames overwrite old ones from the
        # front, so if the frame at `start` is intact, the frames after it are too.
        if tail.commits + run.commits == expected and wal.contains(start, connected=True):
            return [tail, run]
        return self._truncated_run(to, expected)

    def _truncated_run(self, to: CommitPosition, commits: int) -> list[FrameRun] | None:
        """Recover the pages of a WAL that was just truncated, from the list in the wal-index."""
        # Require exactly one restart. Each restart adds one to the salt's upper half.
        if to.frames or ((to.salt >> 32) - (self._end.salt >> 32)) % 2**32 != 1:
            return None
        pages, header = self._wal_index.listed_pages(), self._wal_index.header()
        # The next writer adds a frame to the WAL before it clears the list. So if the WAL is still
        # empty, the list was intact when it was read.
        is_intact = header and header.commit == to and self._wal.is_empty()
        if not is_intact or len(pages) < self._end.frames + commits:
            return None
        return [FrameRun(pages[self._end.frames :], commits)]


class FrameIndex:
    """Finds the newest copy of each page in the WAL, reading only frames that it has not seen before."""

    def __init__(self, wal: WalFile) -> None:
        self._wal = wal
        self._end = CommitPosition()
        self._frames: FrameMap = {}

    def up_to(self, commit: CommitPosition) -> FrameMap | None:
        """Return the map as of `commit`, or None if the file lacks any frame up to that commit."""
        if commit.salt != self._end.salt or commit.frames < self._end.frames:
            self._end, self._frames = CommitPosition(commit.salt), {}
        indexed = self._end.frames
        pages = self._wal.run(commit.salt, indexed, commit.frames).pages
        if len(pages) != commit.frames - indexed or not self._wal.contains(commit, connected=True):
            return None
        self._frames.update(zip(pages, range(indexed + 1, commit.frames + 1), strict=True))
        self._end = commit
        return self._frames
