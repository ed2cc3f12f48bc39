"""Following one connection's source: pinning its snapshots, and saying which pages to look at."""

import time
from collections.abc import Collection
from typing import NamedTuple

from ftsync.sources.wal.frames import FrameIndex, Run, Trail, WalFile
from ftsync.sources.wal.monitors import MainFileWitness
from ftsync.sources.wal.pages import Pages
from ftsync_producers.shared.sqlite.file_stats import FileStat, FileStats
from ftsync_producers.shared.sqlite.source import SourceConnection
from ftsync_producers.shared.sqlite.wal_index import Header, Mark, Position

# SQLite empties a reader's cache at each commit of another, so a large one would only take memory.
CACHE_KIB = 4096
# Even a writer that never rests leaves gaps, at its checkpoints if nowhere else.
PIN_SECONDS = 1.0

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

    stamp: FileStat
    header: Header
    is_old: bool
    """Any later write will change the stamp."""


class Follower:
    def __init__(self, db: SourceConnection, counted_since: int | None) -> None:
        """The wal-index has counted every commit since the turn `counted_since`, if that is given."""
        self.db = db
        # Reading a mapping kills the process if `cp` has just emptied the file.
        db.execute("PRAGMA mmap_size = 0")
        db.execute(f"PRAGMA cache_size = -{CACHE_KIB}")
        self.wal_index = db.wal_index
        self._page_size: int = db.execute("PRAGMA page_size").fetchone()[0]
        self._wal = WalFile(db.path, self._page_size) if self.wal_index.file else None
        self._frames = self._wal and FrameIndex(self._wal)
        self._trail: Trail | None = None
        self.counted_since = counted_since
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

    def file_state(self, witness: MainFileWitness) -> FileState | None:
        """None while a checkpoint is changing the file."""
        before, busy = self.wal_index.header(), self.wal_index.is_checkpointing()
        now, stamp, after = time.time_ns(), witness.look(), self.wal_index.header()
        if busy or not before or not after or before.checkpoint != after.checkpoint:
            return None
        return FileState(stamp, after, stamp.is_old(now))

    def has_checkpointed(self, position: Position, now: FileState) -> bool:
        """Whether a checkpoint may be the last thing that wrote the main file, since `position`."""
        mark = now.header.mark
        if not self._wal or now.header.checkpoint == position.checkpoint:
            return False
        # A checkpoint that empties the WAL does so after it has written the main file.
        if not mark.frames and now.stamp.changed_ns > self._wal.modified_ns():
            return False
        if position.copied_commits is None or now.header.backfilled:
            return True
        # If each commit since then is still in the WAL, there was nothing to copy.
        commits = (mark.commits - position.copied_commits) % 2**32
        return self._wal.run(mark.salt, 0, mark.frames).commits != commits

    def was_overwritten_since(self, earlier: FileState) -> bool:
        """Whether the main file has been written since then, and not by a checkpoint."""
        stamp, busy = FileStats.of(self.db.path).main, self.wal_index.is_checkpointing()
        if stamp == earlier.stamp or stamp.inode != earlier.stamp.inode or busy:
            return False
        header = self.wal_index.header()
        return header is not None and header.checkpoint == earlier.header.checkpoint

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
        if not self._frames or pinned.is_copied:
            return Pages(self.db.main, self._page_size, None, {})
        frames = self._frames.up_to(pinned.mark)
        return None if frames is None else Pages(self.db.main, self._page_size, self._wal, frames)

    def written_since(
        self, position: Position, pinned: Header
    ) -> tuple[Collection[int], int] | None:
        """The pages that may have changed, and the number of commits. None if that is not proven."""
        if self._wal:
            trail = self._trail
            if trail is None or position.turn != self.counted_since:
                # Another process has had a turn, or this one has had the source closed.
                connected = self.counted_since is not None and position.turn >= self.counted_since
                trail = Trail(self._wal, self.wal_index, position.mark, connected=connected)
            if trail.advance(pinned.mark):
                return trail.pages, trail.commits
        if not position.settled:
            return None
        # The main file held the last turn's whole state. If it is unchanged, the WAL holds all the rest.
        mark = pinned.mark
        run = self._wal.run(mark.salt, 0, mark.frames) if self._wal else Run([], 0)
        if len(run.pages) != mark.frames or FileStats.of(self.db.path).main != position.stamp:
            return None
        return set(run.pages), run.commits

    def start_trail(self, mark: Mark, turn: int) -> None:
        if self._wal:
            self._trail = Trail(self._wal, self.wal_index, mark, connected=True)
            self.counted_since = turn

    def close(self) -> None:
        if self._wal:
            self._wal.close()
