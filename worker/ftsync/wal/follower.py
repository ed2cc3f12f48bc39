"""Following one connection's source: pinning its snapshots, and saying which pages to look at."""

import sqlite3
import time
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from ftsync.wal.frames import FrameIndex, Trail, WalFile
from ftsync.wal.pages import Pages
from ftsync_producers.shared.wal_index import Header, Mark, Position, Stamp, WalIndex, kept_open

# SQLite empties a reader's cache at each commit of another, so a large one would only take memory.
CACHE_KIB = 4096
# Even a writer that never rests leaves gaps, at its checkpoints if nowhere else.
PIN_SECONDS = 1.0
# A file's times come from a clock that ticks about this often, so a newer stamp may hide a write.
STAMP_TICK_NS = 12_000_000

# By default SQLite checkpoints after each commit once the WAL has this many frames.
CHECKPOINT_FRAMES = 1000
# How long to wait for the commit that would start that checkpoint, for each thousand frames.
WAIT_FOR_COMMIT_SECONDS = 0.01
MAX_PAUSE_SECONDS = 0.25
# After a pause that led to no checkpoint, the next is not before this many times its length.
FUTILE_PAUSE_FACTOR = 4
WRITER_ACTIVE_SECONDS = 2.0
LOOK_SECONDS = 0.001


class FileState(NamedTuple):
    """The main file between two checkpoints."""

    stamp: Stamp
    header: Header
    is_old: bool
    """Any later write will change the stamp."""


class Follower:
    def __init__(self, source: Path, db: sqlite3.Connection) -> None:
        self.db = db
        # Reading a mapping kills the process if `cp` has just emptied the file.
        db.execute("PRAGMA mmap_size = 0")
        db.execute(f"PRAGMA cache_size = -{CACHE_KIB}")
        self._source = source
        self.wal_index = WalIndex(source, db)
        self._main = kept_open(source)
        self._page_size: int = db.execute("PRAGMA page_size").fetchone()[0]
        self._wal = WalFile(source, self._page_size) if self.wal_index.exists else None
        self._frames = self._wal and FrameIndex(self._wal)
        self._trail: Trail | None = None
        self._trail_turn = 0
        self._seen = self.wal_index.raw()
        self.active_at = -WRITER_ACTIVE_SECONDS
        """When a commit was last noticed, by the monotonic clock."""
        self._no_pause_before = 0.0

    def stirred(self) -> bool:
        """Whether the WAL has changed since the last call. It takes a microsecond if it has not."""
        if (raw := self.wal_index.raw()) == self._seen:
            return False
        self._seen, self.active_at = raw, time.monotonic()
        # Reading the frames now keeps them from being overwritten unseen, if the WAL is restarted.
        if self._trail and (header := self.wal_index.header()):
            self._trail.advance(header.mark)
        return True

    def make_way(self) -> None:
        """Hold no snapshot while the application's checkpoint is due, so that its WAL can restart."""
        self.stirred()
        first, started = self.wal_index.header(), time.monotonic()
        if not first or first.mark.frames < CHECKPOINT_FRAMES or started < self._no_pause_before:
            return
        if started - self.active_at > WRITER_ACTIVE_SECONDS:
            return
        patience = WAIT_FOR_COMMIT_SECONDS * first.mark.frames / CHECKPOINT_FRAMES
        while (waited := time.monotonic() - started) < MAX_PAUSE_SECONDS:
            mark, backfilled, _ = self.wal_index.header() or first
            if mark.salt != first.mark.salt or backfilled == mark.frames:
                return
            had_its_chance = waited > patience or mark.commits - first.mark.commits > 2
            if had_its_chance and not self.wal_index.is_checkpointing():
                break
            time.sleep(LOOK_SECONDS)
            self.stirred()
        self._no_pause_before = time.monotonic() + FUTILE_PAUSE_FACTOR * waited

    def file_state(self) -> FileState | None:
        """None while a checkpoint is changing the file."""
        before, busy = self.wal_index.header(), self.wal_index.is_checkpointing()
        now, stamp, after = time.time_ns(), Stamp.of(self._source), self.wal_index.header()
        if busy or not before or not after or before.checkpoint != after.checkpoint:
            return None
        return FileState(stamp, after, abs(now - stamp.changed_ns) > STAMP_TICK_NS)

    def was_overwritten(self, position: Position, now: FileState) -> bool:
        """Whether something other than a checkpoint, such as `cp`, has written to the main file."""
        if now.stamp == position.stamp:
            return False
        if now.header.checkpoint == position.checkpoint or not self._wal:
            return True
        # A checkpoint that empties the WAL does so after it has written the main file.
        return not now.header.mark.frames and now.stamp.changed_ns >= self._wal.modified_ns()

    def pin(self) -> Header | None:
        """Begin a read transaction, and return the header that it sees. None if that is unknown."""
        deadline = time.monotonic() + PIN_SECONDS
        while True:
            self.db.execute("BEGIN")
            before = self.wal_index.raw()
            self.db.execute("PRAGMA schema_version").fetchall()
            header = self.wal_index.header(before)
            if header or time.monotonic() > deadline:
                return header
            self.db.commit()

    def pages(self, pinned: Header) -> Pages | None:
        """None if the WAL does not hold what its index says."""
        # A reader of a WAL that is all in the main file does not keep it from being overwritten.
        if not self._frames or pinned.backfilled == pinned.mark.frames:
            return Pages(self._main, self._page_size, None, {})
        frames = self._frames.up_to(pinned.mark)
        return None if frames is None else Pages(self._main, self._page_size, self._wal, frames)

    def written_since(
        self, position: Position, pinned: Header
    ) -> tuple[Collection[int], int] | None:
        """The pages that may have changed, and the number of commits. None if that is not proven."""
        if not self._wal:
            return None
        trail = self._trail
        if trail is None or position.turn != self._trail_turn:
            # Another process has had a turn. If ours came before it, we were connected all along.
            connected = trail is not None and position.turn > self._trail_turn
            trail = Trail(self._wal, position.mark, connected=connected)
        if trail.advance(pinned.mark):
            return trail.pages, trail.commits
        is_untouched = not pinned.mark.frames and position.is_current(
            pinned, Stamp.of(self._source)
        )
        return ((), 0) if is_untouched else None

    def start_trail(self, mark: Mark, turn: int) -> None:
        self._trail = Trail(self._wal, mark, connected=True) if self._wal else None
        self._trail_turn = turn

    def close(self) -> None:
        if self._wal:
            self._wal.close()
