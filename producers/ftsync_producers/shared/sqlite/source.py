"""A connection to the application's database that leaves the files as the application would.

When the last connection to a WAL database closes, SQLite copies the WAL into the main file and
deletes `-wal` and `-shm`. Whoever copies, moves or deletes a database relies on that. A read-only
connection cannot checkpoint, and a writable one checkpoints even after `cp` has replaced the data.
So a source connection is normally read-only, and opens a second, writable connection only to
checkpoint or to be the last to close.
"""

import logging
import os
import sqlite3
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from ftsync_producers.shared.errors import StorageError
from ftsync_producers.shared.sqlite import kept_files, wal_check
from ftsync_producers.shared.sqlite.access import wal_files
from ftsync_producers.shared.sqlite.database import open_existing, schema_version
from ftsync_producers.shared.sqlite.file_stats import TICK_NS, FileStat, FileStats
from ftsync_producers.shared.sqlite.kept_files import KeptFile, kept_open
from ftsync_producers.shared.sqlite.wal_index import WalIndex

log = logging.getLogger("ftsync.source")

# Offsets in the database's header.
_RESERVED_BYTES_AT = 20
_WRITER_VERSION_AT = 96
# The first byte of SQLite's SHARED lock. Every connection in WAL mode holds that lock, and so does
# a connection that is waiting for an EXCLUSIVE lock.
_SHARED_LOCK_AT = 0x40000002
# SQLite's checksum VFS reserves 8 bytes of each page, and recognizes its files by that number alone.
_CHECKSUM_BYTES = b"\x08"

CHECKSUMS = (
    "its pages carry the checksums of SQLite's checksum VFS, which ftsync cannot compute, so "
    "ftsync does not write to it"
)


class SourceConnection(sqlite3.Connection):
    """A connection to a source. Open one with `connect_source`."""

    path: Path
    opened_with: FileStat
    """The main file's stat just before the connection read anything."""
    opened_at_ns: int
    opened_mtime_ns: int
    recovered_wal: FileStat | None
    """The WAL's stat at opening, if this was the first connection. The first one reads the whole WAL."""
    main: KeptFile
    wal_index: WalIndex
    is_open = False

    @property
    def has_checksums(self) -> bool:
        return self.main.read(1, _RESERVED_BYTES_AT) == _CHECKSUM_BYTES

    def is_wanted_elsewhere(self) -> bool:
        """Whether another process is connected, or is waiting for an exclusive lock."""
        return self.main.is_locked(_SHARED_LOCK_AT)

    def has_foreign_wal(self) -> bool:
        """Whether the `-wal` file has been swapped, as when a backup is restored with its WAL.

        SQLite reads the new WAL only once every connection has closed and another has opened.
        """
        header = self.wal_index.header()
        if not self.wal_index.file or header is None:
            return False
        if wal_check.ends_at(wal_files(self.path)[0], header.commit):
            return False
        if FileStats.of(self.path).wal == self.recovered_wal:
            return False  # a crash left the extra frames, and SQLite has already rejected them
        return not self.wal_index.is_being_written() and self.wal_index.header() == header

    def checkpoint_if_alone(self) -> bool:
        """Checkpoint if no other process is connected, and return whether the wal-index header changed."""
        header = self.wal_index.header()
        if header is None or header.is_copied or not self._may_checkpoint():
            return False
        with suppress(sqlite3.Error, StorageError), closing(self._writable()) as writer:
            writer.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
        return self.wal_index.header() != header

    def close(self) -> None:
        if not self.is_open:
            super().close()
            return
        self.is_open = False
        try:
            with suppress(sqlite3.Error, StorageError, OSError):
                self._clean_up()
        finally:
            super().close()
        kept_files.close_if_unused(self.main, *filter(None, [self.wal_index.file]))

    def _clean_up(self) -> None:
        """Close. If this is the last connection, remove the WAL too, provided that is safe."""
        if not self.wal_index.file and self.execute("PRAGMA journal_mode").fetchone()[0] == "wal":
            self.wal_index = WalIndex(self.path, self)  # the database has entered WAL mode
        if not (shm := self.wal_index.file):
            return
        if self._may_checkpoint():
            # Open the writer before closing the reader, or the writer would have to recover the WAL.
            with closing(self._writable()):
                super().close()
        super().close()
        if not shm.is_at(wal_files(self.path)[1]):
            return
        if not self.main.is_at(self.path):
            self._clear_old_wal(shm)
        elif self._may_checkpoint():  # connections that close together each leave the WAL behind
            self._writable().close()
        elif (
            not (self.wal_index.is_shared() or self.has_checksums)
            and self.opened_with != FileStats.of(self.path).main
        ):
            log.warning(
                "%s may have been overwritten while it was open, so its WAL is left beside it.",
                self.path,
            )

    def _may_checkpoint(self) -> bool:
        """Whether no other process is connected, and the WAL can safely be applied to the main file."""
        if self.wal_index.is_shared() or not self.main.is_at(self.path) or self.has_foreign_wal():
            return False
        header = self.wal_index.header()
        if header and header.is_copied:
            return True
        is_checkpointed = header is not None and header.backfilled > 0
        return not self.has_checksums and (is_checkpointed or not self._may_be_overwritten())

    def _may_be_overwritten(self) -> bool:
        """Whether a program such as `cp` may have written the main file after the WAL's last write."""
        main, written_ns = os.fstat(self.main.descriptor), FileStats.of(self.path).wal.changed_ns
        if main.st_ctime_ns <= written_ns:
            return False
        if self.opened_with.changed_ns > written_ns:
            return True  # the main file was already newer at opening, so leave both files alone
        # `chmod` and `chown` leave the mtime alone. `cp` sets the mtime to now, or to the copy's.
        is_by_checkpoint = self.opened_at_ns - TICK_NS <= main.st_mtime_ns <= written_ns
        return not (is_by_checkpoint or main.st_mtime_ns == self.opened_mtime_ns)

    def _writable(self) -> sqlite3.Connection:
        writer = open_existing(self.path, write=True, timeout=0, protect=False)
        with ExitStack() as on_error:
            on_error.callback(writer.close)
            if not self.main.is_at(self.path):  # check first: a read would apply the old WAL
                raise StorageError(f"{self.path}: has been replaced.")
            _start_reading(writer)
            on_error.pop_all()
        return writer

    def _clear_old_wal(self, shm: KeptFile) -> None:
        """Remove the WAL of a database that has been moved or deleted, or move it to follow the database.

        Otherwise SQLite would apply that WAL to the next database at this path.
        """
        wal_path, shm_path = wal_files(self.path)
        if self.wal_index.is_shared() or shm.is_open_elsewhere() or self.has_foreign_wal():
            return
        stats = FileStats.of(self.path)
        if stats.main.inode and stats.wal.changed_ns > stats.main.changed_ns:
            return  # the WAL may contain commits of the new database by now
        header, moved_to = self.wal_index.header(), self.main.current_path()
        if self.main.is_deleted() or (header and header.is_copied):
            wal_path.unlink(missing_ok=True)
        elif moved_to and not wal_files(moved_to)[0].exists():
            wal_path.rename(wal_files(moved_to)[0])
        else:
            saved = wal_path.rename(f"{wal_path}.{self.main.identity.st_ino}")
            log.warning("%s was moved without its last commits. They are in %s.", self.path, saved)
        shm_path.unlink()


def connect_source(path: Path, *, write: bool = False, protect: bool = True) -> SourceConnection:
    """Open a source. The arguments are those of `open_existing`. Raises StorageError or sqlite3.Error.

    The connection skips any part of the schema that this version of SQLite cannot parse. That may
    include the indexes and triggers of an application's table, so call `reason_not_to_write` before
    writing to such a table.
    """
    try:
        return _open(path, write, protect)
    except sqlite3.Error as error:
        if getattr(error, "sqlite_errorname", "") != "SQLITE_READONLY_ROLLBACK":
            raise
    # A writer died in a transaction. Any writable connection rolls its hot journal back.
    with suppress(StorageError):
        _open(path, True, protect).close()
    return _open(path, write, protect)


def _open(path: Path, write: bool, protect: bool) -> SourceConnection:
    stat, wal_stat = FileStats.of(path)
    db = open_existing(path, write=write, protect=protect, factory=SourceConnection)
    assert isinstance(db, SourceConnection)
    with ExitStack() as on_error:
        try:
            db.path, db.opened_with, db.main = path, stat, kept_open(path)
            db.opened_at_ns = time.time_ns()
            db.opened_mtime_ns = os.fstat(db.main.descriptor).st_mtime_ns
            on_error.callback(kept_files.close_if_unused, db.main)
            on_error.callback(db.close)
            if db.main.identity.st_ino != stat.inode:
                raise StorageError(f"{path}: was replaced while it was being opened.")
            if write and db.has_checksums:
                raise StorageError(f"{path}: {CHECKSUMS}.")
            _start_reading(db)
            db.wal_index = WalIndex(path, db)
            db.recovered_wal = None if db.wal_index.is_shared() else wal_stat
        except OSError as error:
            db.close()
            raise StorageError(f"{error.filename}: {error.strerror}.") from error
        db.is_open = True
        on_error.pop_all()
    return db


def _start_reading(db: sqlite3.Connection) -> None:
    # `writable_schema` makes SQLite skip what it cannot parse of the schema. It also makes SQLite accept
    # a truncated file, so read once before turning it on.
    schema_version(db)
    db.execute("PRAGMA writable_schema = ON")


def reason_not_to_write(db: SourceConnection) -> str | None:
    """Return why ftsync must not write to the application's tables, or None if it may."""
    return CHECKSUMS if db.has_checksums else unparsed_schema(db)


def unparsed_schema(db: SourceConnection) -> str | None:
    """Return why this SQLite cannot parse the whole schema, as when the application's is newer, or None."""
    db.execute("PRAGMA writable_schema = RESET")
    try:
        db.execute("SELECT 1 FROM sqlite_master LIMIT 0")
    except sqlite3.DatabaseError as error:
        if not str(error).startswith("malformed database schema"):
            raise
        # This is the version of the SQLite that last changed the main file's header.
        writer = int.from_bytes(db.main.read(4, _WRITER_VERSION_AT))
        return (
            f"SQLite {sqlite3.sqlite_version}, which ftsync runs on, cannot parse all of the schema, "
            f"which SQLite {writer // 10**6}.{writer // 1000 % 1000}.{writer % 1000} wrote ({error})"
        )
    finally:
        db.execute("PRAGMA writable_schema = ON")
    return None
