"""Following the WAL through one connection: taking snapshots, and listing the pages that were written.

A turn reads the source in two ways, through SQL and as raw pages, and both must see the same
commit. SQLite does not say which commit a read transaction sees. So `pin` reads the wal-index
header before and after starting one, and retries until the two are equal. With that header, `pages`
reads the snapshot's raw pages, and `written_since` lists the pages that may have changed since the
last turn.

The application can checkpoint and restart the WAL at any moment, so the order of the reads in this
module matters. A method that cannot prove its answer returns None, and the caller falls back on a
page scan or a reconcile.
"""

import time
from typing import NamedTuple

from ftsync.sources.wal.frames import FrameIndex, FrameRun, WalFile, WrittenPages
from ftsync.sources.wal.monitors import MainFileMonitor
from ftsync.sources.wal.pages import Pages
from ftsync_producers.shared.sqlite.file_stats import FileStat, FileStats
from ftsync_producers.shared.sqlite.source import SourceConnection
from ftsync_producers.shared.sqlite.wal_index import CommitPosition, Header, Position

# SQLite empties a reader's cache whenever another connection commits, so a large cache would be
# wasted.
CACHE_KIB = 4096
# How long `pin` retries. Even a writer that commits constantly leaves gaps, at least while it
# checkpoints.
PIN_SECONDS = 1.0

# By default SQLite checkpoints after each commit once the WAL has this many frames.
CHECKPOINT_FRAMES = 1000
# How long to wait for the commit that would start that checkpoint, per thousand frames in the WAL.
WAIT_FOR_COMMIT_SECONDS = 0.01
MAX_PAUSE_SECONDS = 0.25
# If a pause led to no checkpoint, do not pause again for this many times its length.
FUTILE_PAUSE_FACTOR = 4
# With no commit for this long, the application is taken to be idle, and no checkpoint is expected.
WRITER_ACTIVE_SECONDS = 2.0
POLL_SECONDS = 0.001


class MainFileState(NamedTuple):
    """The main file's stat and the wal-index header, read while no checkpoint was running."""

    stat: FileStat
    header: Header
    is_old: bool
    """Any later write will change the stat."""


class Follower:
    def __init__(self, db: SourceConnection, counted_since: int | None) -> None:
        """`counted_since` is a turn since which the commit counter has not been reset, if one is known."""
        self.db = db
        # Reading a memory-mapped file kills the process if `cp` has just truncated the file.
        db.execute("PRAGMA mmap_size = 0")
        db.execute(f"PRAGMA cache_size = -{CACHE_KIB}")
        self.wal_index = db.wal_index
        self._page_size: int = db.execute("PRAGMA page_size").fetchone()[0]
        self._wal = WalFile(db.path, self._page_size) if self.wal_index.file else None
        self._frames = self._wal and FrameIndex(self._wal)
        self._written: WrittenPages | None = None
        self.counted_since = counted_since
        self._last_header = self.wal_index.raw()
        self._last_commit_at = -WRITER_ACTIVE_SECONDS
        """When a commit was last noticed, by the monotonic clock."""
        self._no_pause_before = 0.0

    def has_new_commits(self) -> bool:
        """Whether the WAL has changed since the last call. It takes a microsecond if it has not."""
        if (raw := self.wal_index.raw()) == self._last_header:
            return False
        self._last_header, self._last_commit_at = raw, time.monotonic()
        # Read the new frames now, before a restart of the WAL can overwrite them.
        if self._written and (header := self.wal_index.header()):
            self._written.advance(header.commit)
        return True

    def wait_for_checkpoint(self) -> None:
        """Pause before a turn if the application's automatic checkpoint is due.

        An open snapshot keeps a checkpoint from finishing. If turns followed each other with no
        gap, the WAL could never restart, and would keep growing.
        """
        self.has_new_commits()
        first, started = self.wal_index.header(), time.monotonic()
        if not first or first.commit.frames < CHECKPOINT_FRAMES or started < self._no_pause_before:
            return
        if started - self._last_commit_at > WRITER_ACTIVE_SECONDS:
            return
        patience = WAIT_FOR_COMMIT_SECONDS * first.commit.frames / CHECKPOINT_FRAMES
        while (waited := time.monotonic() - started) < MAX_PAUSE_SECONDS:
            commit, backfilled, _ = self.wal_index.header() or first
            if commit.salt != first.commit.salt or backfilled == commit.frames:
                return
            is_overdue = waited > patience or commit.commits - first.commit.commits > 2
            if is_overdue and not self.wal_index.is_checkpointing():
                break
            time.sleep(POLL_SECONDS)
            self.has_new_commits()
        self._no_pause_before = time.monotonic() + FUTILE_PAUSE_FACTOR * waited

    def main_file_state(self, monitor: MainFileMonitor) -> MainFileState | None:
        """Stat the main file, or return None if a checkpoint is changing it."""
        before, busy = self.wal_index.header(), self.wal_index.is_checkpointing()
        now, stat, after = time.time_ns(), monitor.look(), self.wal_index.header()
        if busy or not before or not after or before.checkpoint != after.checkpoint:
            return None
        return MainFileState(stat, after, stat.is_old(now))

    def has_checkpointed(self, position: Position, now: MainFileState) -> bool:
        """Whether a checkpoint can explain the latest write to the main file since `position`."""
        commit = now.header.commit
        if not self._wal or now.header.checkpoint == position.checkpoint:
            return False
        # A checkpoint writes the main file first and empties the WAL second. So if the main file is
        # newer than the empty WAL, something else wrote it.
        if not commit.frames and now.stat.changed_ns > self._wal.modified_ns():
            return False
        if position.copied_commits is None or now.header.backfilled:
            return True
        # The WAL was fully checkpointed at `position`. If every later commit is still in the WAL, no
        # checkpoint has copied anything since.
        commits = (commit.commits - position.copied_commits) % 2**32
        return self._wal.run(commit.salt, 0, commit.frames).commits != commits

    def was_overwritten_since(self, earlier: MainFileState) -> bool:
        """Whether something other than a checkpoint has written the main file since `earlier`."""
        stat, busy = FileStats.of(self.db.path).main, self.wal_index.is_checkpointing()
        if stat == earlier.stat or stat.inode != earlier.stat.inode or busy:
            return False
        header = self.wal_index.header()
        return header is not None and header.checkpoint == earlier.header.checkpoint

    def pin(self) -> Header | None:
        """Begin a read transaction, and return the header of its snapshot, or None if that is unknown."""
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
        """Return the snapshot's pages, or None if the WAL lacks frames that the wal-index lists."""
        # A snapshot of a fully checkpointed WAL does not keep writers from overwriting that WAL, so
        # read only the main file.
        if not self._frames or pinned.is_copied:
            return Pages(self.db.main, self._page_size, None, {})
        frames = self._frames.up_to(pinned.commit)
        return None if frames is None else Pages(self.db.main, self._page_size, self._wal, frames)

    def written_since(self, position: Position, pinned: Header) -> tuple[set[int], int] | None:
        """Return the pages written between `position` and the snapshot, and the number of commits.

        Returns None if some page may be missing from the set.
        """
        if self._wal:
            written = self._written
            if written is None or position.turn != self.counted_since:
                # Another process has taken a turn, or this process has reopened the source.
                connected = self.counted_since is not None and position.turn >= self.counted_since
                start = position.commit
                written = WrittenPages(self._wal, self.wal_index, start, connected=connected)
            if written.advance(pinned.commit):
                return written.pages, written.commits
        if not position.is_in_main_file:
            return None
        # The main file contained the last turn's whole state. If that file is unchanged, then every
        # later commit is in the WAL.
        commit = pinned.commit
        run = self._wal.run(commit.salt, 0, commit.frames) if self._wal else FrameRun([], 0)
        if len(run.pages) != commit.frames or FileStats.of(self.db.path).main != position.main_stat:
            return None
        return set(run.pages), run.commits

    def collect_pages_from(self, commit: CommitPosition, turn: int) -> None:
        """Start a new set of written pages at the commit that this turn has seen."""
        if self._wal:
            self._written = WrittenPages(self._wal, self.wal_index, commit, connected=True)
            self.counted_since = turn

    def close(self) -> None:
        if self._wal:
            self._wal.close()
