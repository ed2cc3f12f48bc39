"""Removing the last traces of deleted text from an index file, for `maintain --vacuum`.

VACUUM only drops free pages. The vocabulary keeps every word that it has ever stored, and FTS5
records a deletion by writing the deleted words again. Even a merge of all segments can keep those
records. FTS5's `secure-delete` option would remove them, but would make the file unreadable to
SQLite before 3.42. So the indexes are derived again from their stored text.
"""

import logging
import sqlite3
import time
from pathlib import Path

from ftsync.indexfile import catalog
from ftsync.storage import disk
from ftsync.storage.connections import write_transaction

log = logging.getLogger("ftsync.sync")

# Long enough to outlast a search, or another process's checkpoint of the whole file.
WAL_WAIT_SECONDS = 30.0
WAL_POLL_SECONDS = 0.05


def reindex(db: sqlite3.Connection, path: Path) -> None:
    """Index the stored text again, in one transaction for each generation. Nothing is embedded."""
    for number in [generation.id for generation in catalog.generations(db)]:
        disk.limit_growth(db, path, urgent=False)
        with write_transaction(db):
            for generation in catalog.generations(db):
                if generation.id == number and not generation.damage():
                    generation.store.reindex()
            # Make the workers reload the generations, which clears their cache of the vocabulary's
            # words.
            catalog.changed(db)


def empty_wal(db: sqlite3.Connection, path: Path) -> None:
    """Checkpoint and truncate the WAL, or log a warning. Until then, the old pages remain on disk."""
    deadline = time.monotonic() + WAL_WAIT_SECONDS
    while not disk.truncate_wal(db):
        if time.monotonic() > deadline:
            log.warning(
                "%s may still contain deleted text, because another connection kept a transaction "
                "open. End that transaction, and run `ftsync maintain --vacuum` again.",
                path,
            )
            return
        time.sleep(WAL_POLL_SECONDS)
