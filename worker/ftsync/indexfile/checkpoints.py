"""Checkpoints an index file on a thread, so that edits do not wait for the disk."""

import os
import sqlite3
import threading
from contextlib import closing, suppress
from pathlib import Path

from ftsync_producers.shared.errors import StorageError
from ftsync_producers.shared.sqlite.database import open_index_file
from ftsync_producers.shared.sqlite.kept_files import kept_open
from ftsync_producers.shared.sqlite.wal_index import WalIndex

# A checkpoint starts when this many WAL frames have not been copied to the main file.
WAITING_FRAMES = 1000
# The WAL restarts only once all of it is copied, and the thread never catches up with a busy
# writer. So once the WAL has this many frames, the writer copies the few that the thread left.
RESTART_FRAMES = 12_000


class Checkpoints:
    """Replaces SQLite's automatic checkpoints for one writing connection."""

    def __init__(self, path: Path, db: sqlite3.Connection) -> None:
        db.execute("PRAGMA wal_autocheckpoint = 0")
        self._path = path
        self._db = db
        self._wal_index = WalIndex(path, db)
        self._thread: threading.Thread | None = None

    def committed(self) -> None:
        """Start or finish a checkpoint if one is due. Call this after each commit."""
        if self._thread and self._thread.is_alive():
            return
        header, follows_thread = self._wal_index.header(), self._thread is not None
        self._thread = None
        if header is None or (follows_thread and header.commit.frames >= RESTART_FRAMES):
            # The commit has succeeded, so ignore errors, as SQLite's automatic checkpoint does.
            with suppress(sqlite3.OperationalError):
                self._db.execute("PRAGMA wal_checkpoint(PASSIVE)")
        elif self._is_due():
            self._thread = threading.Thread(target=self._checkpoint, name="ftsync-checkpoint")
            self._thread.start()

    def finish(self) -> None:
        if self._thread:
            self._thread.join()

    def _is_due(self) -> bool:
        """Return whether enough frames are waiting, and no other checkpoint is running.

        A checkpoint must not start when the whole WAL may already be copied. Up to SQLite 3.51.2, a
        writer that restarts the WAL during such a checkpoint can corrupt the file.
        """
        if self._wal_index.is_checkpointing() or (header := self._wal_index.header()) is None:
            return False
        return header.commit.frames - header.backfilled >= WAITING_FRAMES

    def _checkpoint(self) -> None:
        with (
            suppress(sqlite3.Error, StorageError, OSError),
            closing(open_index_file(self._path, write=True)) as db,
        ):
            if self._is_due():  # another worker may have done it meanwhile
                db.execute("PRAGMA wal_checkpoint(PASSIVE)")
                # SQLite syncs the file only after copying the whole WAL. Sync here, so that the
                # writer's own checkpoint has little left to sync.
                os.fsync(kept_open(self._path).descriptor)
