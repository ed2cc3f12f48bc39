"""What has happened to a source's files between two looks, even while it was closed."""

from pathlib import Path

from ftsync.sources.wal.file_events import OPENED_OR_CLOSED, WRITTEN, FileWatch, joined
from ftsync_producers.shared.sqlite.access import wal_files
from ftsync_producers.shared.sqlite.file_stats import FileStat
from ftsync_producers.shared.sqlite.source import SourceConnection

# A checkpoint is one run of writes. `cp` is another, and opens and closes the file around its own.
_TWO_WRITERS = WRITTEN + OPENED_OR_CLOSED + WRITTEN


class MainFileWitness:
    """Tells a checkpoint alone from a checkpoint and a `cp`, which leave the same stamp."""

    def __init__(self, source: Path) -> None:
        self._source = source
        self._watch: FileWatch | None = None
        self._inode = 0
        self._since: FileStat | None = None
        """The stamp from which all events are known."""
        self._before_look = ""
        self._after_look = ""
        """Events that came just around the last look, and so may be on either side of its stamp."""

    def look(self) -> FileStat:
        """The file's stamp. Raises OSError."""
        if self._watch:
            self._before_look = joined(self._before_look, self._after_look, self._watch.read())
        stamp = FileStat.of(self._source)
        if not (self._watch and self._watch.is_complete and self._inode == stamp.inode):
            self.close()
            self._watch, self._inode = FileWatch(self._source), stamp.inode
            stamp = FileStat.of(self._source)
        self._after_look = self._watch.read()
        return stamp

    def start_from(self, stamp: FileStat) -> None:
        """Discard the events before the last `look`, which returned this stamp."""
        self._since, self._before_look = stamp, ""

    def agree(self, seen: FileStat, recorded: FileStat) -> None:
        """Discard the earlier events if another worker's turn has already recorded this stamp."""
        if seen == recorded and self._since != recorded:
            self.start_from(seen)

    def saw_write_after(self, stamp: FileStat) -> bool:
        """A write within the same tick of the clock leaves the stamp as it was."""
        return self._since == stamp and WRITTEN in self._before_look

    def saw_one_writer(self) -> bool:
        if self._watch is None or self._since is None:
            return False
        return self._watch.is_complete and _TWO_WRITERS not in joined(
            self._before_look, self._after_look
        )

    def forget(self) -> None:
        self._since = None

    def close(self) -> None:
        if self._watch:
            self._watch.close()
        self._watch = self._since = None


class WalIndexWitness:
    """Tells whether the wal-index, and so its count of commits, has lasted while we were away.

    The last connection deletes the file, and after a crash the next one truncates it.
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
