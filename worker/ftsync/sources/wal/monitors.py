"""File monitors, which use inotify to learn what happened to a source's files, even while it was closed.

They answer two questions that `stat` cannot. First, the main file changes at every checkpoint, but
also when someone restores a backup with `cp`, which leaves no trace in the WAL. If both happened,
the stat looks as it would after the checkpoint alone. Second, the commit counter in the wal-index
proves that no commit was missed, but only if the `-shm` file has not been reset meanwhile.

Where inotify is missing or has lost events, a monitor gives the cautious answer, which may cost a
page scan.
"""

from pathlib import Path

from ftsync.sources.wal.file_events import OPENED_OR_CLOSED, WRITTEN, FileWatch, joined
from ftsync_producers.shared.sqlite.access import wal_files
from ftsync_producers.shared.sqlite.file_stats import FileStat
from ftsync_producers.shared.sqlite.source import SourceConnection

# A checkpoint is one run of writes. `cp` opens the file before its writes and closes it after them.
# So two runs of writes with an open or a close between them may come from two programs.
_TWO_WRITERS = WRITTEN + OPENED_OR_CLOSED + WRITTEN


class MainFileMonitor:
    """Tells whether the main file was written by a checkpoint alone, or perhaps by `cp` as well."""

    def __init__(self, source: Path) -> None:
        self._source = source
        self._watch: FileWatch | None = None
        self._inode = 0
        self._since: FileStat | None = None
        """The monitor has every event since the file had this stat."""
        self._before_look = ""
        self._after_look = ""
        """Events from during the last `look`. They may be older or newer than the stat it returned."""

    def look(self) -> FileStat:
        """Collect the new events, and return the file's stat. Raises OSError."""
        if self._watch:
            self._before_look = joined(self._before_look, self._after_look, self._watch.read())
        stat = FileStat.of(self._source)
        if not (self._watch and self._watch.is_complete and self._inode == stat.inode):
            self.close()
            self._watch, self._inode = FileWatch(self._source), stat.inode
            stat = FileStat.of(self._source)
        self._after_look = self._watch.read()
        return stat

    def start_from(self, stat: FileStat) -> None:
        """Discard the events before the last `look`, which returned `stat`."""
        self._since, self._before_look = stat, ""

    def skip_if_recorded(self, seen: FileStat, recorded: FileStat) -> None:
        """Discard the earlier events if another worker's turn has already recorded this stat."""
        if seen == recorded and self._since != recorded:
            self.start_from(seen)

    def saw_write_after(self, stat: FileStat) -> bool:
        """Whether the file was written after it had this stat.

        A write within the same tick of the clock leaves the stat unchanged.
        """
        return self._since == stat and WRITTEN in self._before_look

    def saw_one_writer(self) -> bool:
        """Whether no event was lost, and the events show at most one run of writes."""
        if self._watch is None or self._since is None or not self._watch.is_complete:
            return False
        return _TWO_WRITERS not in joined(self._before_look, self._after_look)

    def forget(self) -> None:
        self._since = None

    def close(self) -> None:
        if self._watch:
            self._watch.close()
        self._watch = self._since = None


class WalIndexMonitor:
    """Tells whether the wal-index, and so its commit counter, survived while the source was closed.

    The last connection to close deletes the `-shm` file. After a crash, the next connection
    truncates it.
    """

    def __init__(self, db: SourceConnection) -> None:
        """Start watching before `db` is closed."""
        self._watch = FileWatch(wal_files(db.path)[1])
        self._identity = db.wal_index.file and db.wal_index.file.identity.st_ino

    def has_lasted(self, db: SourceConnection) -> bool:
        """Call this once, with the new connection. It ends the watch."""
        is_same = db.wal_index.file and db.wal_index.file.identity.st_ino == self._identity
        is_untouched = WRITTEN not in self._watch.read() and self._watch.is_complete
        self.close()
        return bool(is_same and is_untouched)

    def close(self) -> None:
        self._watch.close()
