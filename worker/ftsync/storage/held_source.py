"""A worker's connection to its source, which the worker closes when the source is idle.

SQLite deletes the `-wal` and `-shm` files only when the last connection closes, and people who copy
or move a database rely on that. Before closing, the worker takes a last turn, which records the
files' stats. While the stats stay the same, nobody has to open the source.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ftsync.storage.connections import open_source
from ftsync.storage.followed import FollowedFile
from ftsync.storage.idle_timer import MIN_IDLE_SECONDS, IdleTimer
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.sqlite.file_stats import FileStats
from ftsync_producers.shared.state import Idle


class HeldSource:
    def __init__(
        self,
        shard: Shard,
        releases: bool,
        take_last_turn: Callable[[FileStats, bool], object],
        before_closing: Callable[[], object],
    ) -> None:
        """`take_last_turn` receives the files' stats, and whether the WAL is fully checkpointed."""
        self.file = FollowedFile(shard.source, lambda: open_source(shard))
        self.timer = IdleTimer(shard.source)
        self.idle: Idle | None = None
        """The files' stats when a worker last closed the source."""
        self._shard = shard
        self._releases = releases and not shard.is_replica  # a replica is ftsync's own file
        self._take_last_turn = take_last_turn
        self._before_closing = before_closing
        self._last_stats = self.timer.look()

    @property
    def is_held(self) -> bool:
        """Whether the source is open, and is to be closed once it is idle."""
        return self._releases and self.file.current is not None

    def was_written(self) -> bool:
        """Whether the source's files have changed since the last call.

        While the source is open, only the main file counts, since the feed watches the WAL.
        """
        before, now = self._last_stats, self.timer.look()
        self._last_stats = now
        if self.file.current is None:
            return now != before and not (self.idle and self.idle.matches(now))
        return now.main != before.main

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Wrap each read of the source. During a long run of reads, close the source briefly first."""
        self.timer.look()
        if self._releases and (db := self.file.current) and self.timer.is_gap_due:
            is_wanted = db.is_wanted_elsewhere()
            self.release()
            self.timer.leave_gap(is_wanted)
        self.timer.begin_use()
        try:
            yield
        finally:
            self.timer.end_use()

    def release_if_idle(self) -> None:
        """Close the source if it is idle or has been replaced.

        A waiting worker calls this every few milliseconds.
        """
        if (db := self.file.current) is None or self._shard.is_replica:
            return
        stats, is_quiet = self.timer.look(), self.timer.quiet_seconds > MIN_IDLE_SECONDS
        if stats.main.inode != db.opened_with.inode or (is_quiet and db.has_foreign_wal()):
            self.close()
        elif self._releases and is_quiet and stats.are_old(time.time_ns()):
            # A large source stays open for longer. Checkpoint now, so that `cp` copies every commit.
            self._checkpoint()
            if self.timer.is_over and not db.wal_index.is_being_written():
                self.record_idle()
                self.timer.look()
                if self.timer.is_over:
                    self.close()

    def release(self) -> None:
        """Close the source now, and record its state so that reopening costs no page scan."""
        if self.is_held:
            self.record_idle()
            self.close()

    def leave_to_other_worker(self) -> None:
        """Close the source if another process has it open, so that one of the two closes last."""
        if self.is_held and self.file.current and self.file.current.wal_index.is_shared():
            self.close()

    def record_idle(self) -> None:
        """Record the source's stats in the index file, unless the source is being written."""
        if (db := self.file.current) is None:
            return
        self._checkpoint()
        stats = FileStats.once_old(self._shard.source)
        # A commit is in the WAL file for a while before readers can see it.
        if stats and not (db.wal_index.is_being_written() or db.has_foreign_wal()):
            header = db.wal_index.header()
            self._take_last_turn(stats, header is not None and header.is_copied)

    def close(self) -> None:
        self._before_closing()
        self.file.close()

    def _checkpoint(self) -> None:
        if self.file.current and self.file.current.checkpoint_if_alone():
            self.timer.skip_own_write()
