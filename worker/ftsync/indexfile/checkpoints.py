"""Checkpointing an index file on a thread, so that edits do not wait for the disk."""

import os
import sqlite3
import threading
from contextlib import closing, suppress
from pathlib import Path

from ftsync_producers.shared.errors import StorageError
from ftsync_producers.shared.sqlite.database import open_index_file
from ftsync_producers.shared.sqlite.kept_files import kept_open
from ftsync_producers.shared.sqlite.wal_index import WalIndex

# A checkpoint starts when this many frames wait for one.
WAITING_FRAMES = 1000
# The thread never catches up with a busy writer, and the WAL restarts only once all of it is copied.
# So from this length, the writer itself copies the little that is left.
RESTART_FRAMES = 12_000


class Checkpoints:
    """In place of the automatic checkpoints of one writing connection."""

    def __init__(self, path: Path, db: sqlite3.Connection) -> None:
        db.execute("PRAGMA wal_autocheckpoint = 0")
        self._path = path
        self._db = db
        self._wal_index = WalIndex(path, db)
        self._thread: threading.Thread | None = None

    def committed(self) -> None:
        if self._thread and self._thread.is_alive():
            return
        header, follows_thread = self._wal_index.header(), self._thread is not None
        self._thread = None
        if header is None or (follows_thread and header.mark.frames >= RESTART_FRAMES):
            # SQLite ignores these too, since the commit has been made.
            with suppress(sqlite3.OperationalError):
                self._db.execute("PRAGMA wal_checkpoint(PASSIVE)")
        elif self._is_due():
            self._thread = threading.Thread(target=self._checkpoint, name="ftsync-checkpoint")
            self._thread.start()

    def finish(self) -> None:
        if self._thread:
            self._thread.join()

    def _is_due(self) -> bool:
        """Never when the WAL may be all copied: a restart then can corrupt it, up to SQLite 3.51.2."""
        if self._wal_index.is_checkpointing() or (header := self._wal_index.header()) is None:
            return False
        return header.mark.frames - header.backfilled >= WAITING_FRAMES

    def _checkpoint(self) -> None:
        with (
            suppress(sqlite3.Error, StorageError, OSError),
            closing(open_index_file(self._path, write=True)) as db,
        ):
            if self._is_due():  # unless another worker has got there first
                db.execute("PRAGMA wal_checkpoint(PASSIVE)")
                # SQLite syncs the file only once all is copied, which would leave it to the writer.
                os.fsync(kept_open(self._path).descriptor)
