"""Deciding when a source has been idle for long enough that a worker should close it."""

import math
import time
from pathlib import Path

from ftsync_producers.shared.sqlite.file_stats import FileStats

# Reopening a source may cost a page scan. So the source stays open after a write for ten times a
# scan's duration, within these bounds.
MIN_IDLE_SECONDS = 0.05
MAX_IDLE_SECONDS = 2.0
IDLE_PER_SCAN = 10
# Bulk work closes the source this often, so that a migration waiting for an exclusive lock can get
# it. If another process is connected or waiting, the gap outlasts the longest sleep of SQLite's busy
# handler.
BULK_OPEN_SECONDS = 1.0
BULK_GAP_SECONDS = 0.11
UNWANTED_GAP_SECONDS = 0.01
POLL_SECONDS = 0.002


class IdleTimer:
    """Times a source's writes and the worker's reads, by the monotonic clock."""

    def __init__(self, source: Path) -> None:
        self._source = source
        self._stats = FileStats.of(source)
        self._changed_at = self._used_at = self._working_since = -math.inf
        self.scan_seconds = 0.0
        """The estimated duration of a page scan of the source."""

    @property
    def seconds(self) -> float:
        """How long the source stays open after a write."""
        return min(max(IDLE_PER_SCAN * self.scan_seconds, MIN_IDLE_SECONDS), MAX_IDLE_SECONDS)

    @property
    def quiet_seconds(self) -> float:
        """The time since `look` last found that the source had been written."""
        return time.monotonic() - self._changed_at

    @property
    def is_over(self) -> bool:
        return self.quiet_seconds > self.seconds and not self._is_working

    @property
    def is_gap_due(self) -> bool:
        """Whether a long run of reads should close the source briefly.

        A source that is being written stays open, since closing it may cost a page scan.
        """
        worked = time.monotonic() - self._working_since
        is_long = self._is_working and worked > max(BULK_OPEN_SECONDS, self.seconds)
        return is_long and self.quiet_seconds > MIN_IDLE_SECONDS

    @property
    def _is_working(self) -> bool:
        return time.monotonic() - self._used_at < MIN_IDLE_SECONDS

    def look(self) -> FileStats:
        """Return the files' stats, and restart the timer if they have changed."""
        if (stats := FileStats.of(self._source)) != self._stats:
            self._stats, self._changed_at = stats, time.monotonic()
        return stats

    def skip_own_write(self) -> None:
        """Take the files' stats after ftsync's own checkpoint, without restarting the timer."""
        self._stats = FileStats.of(self._source)

    def begin_use(self) -> None:
        if not self._is_working:
            self._working_since = time.monotonic()

    def end_use(self) -> None:
        self._used_at = time.monotonic()

    def leave_gap(self, is_wanted: bool) -> None:
        """Wait while the source is closed. A write ends the wait early, since it has to be indexed."""
        deadline = time.monotonic() + (BULK_GAP_SECONDS if is_wanted else UNWANTED_GAP_SECONDS)
        stats = FileStats.of(self._source)
        while time.monotonic() < deadline and self.look() == stats:
            time.sleep(POLL_SECONDS)
        self._used_at = -math.inf
