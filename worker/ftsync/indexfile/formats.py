"""The index file's format number, and the migrations in `sql/migrations` that raise it."""

import sqlite3
from functools import cache, partial
from importlib.resources import files
from pathlib import Path

from ftsync.indexfile import meta
from ftsync.storage import migrations
from ftsync.storage.damage import DamagedValueError
from ftsync.storage.migrations import Migration
from ftsync_producers.shared.errors import StorageError
from ftsync_producers.shared.sqlite.database import has_table

BASE_FORMAT = 1
# Migration 2 adds the tables of WAL capture, and migration 3 those of sending to D1. A file stays at
# the lowest format that its source and destinations need, so that older searchers can read it.
LAST_OPTIONAL_FORMAT = 3


def check(db: sqlite3.Connection, path: Path) -> None:
    """Raise StorageError for a file that a newer version of ftsync has migrated."""
    if (version := _format(db)) > (newest := _migrations()[-1].version):
        raise StorageError(
            f"{path}: has format {version}, from a newer ftsync; this one knows up to "
            f"{newest}. Upgrade ftsync."
        )


def upgrade(db: sqlite3.Connection, version: int = BASE_FORMAT) -> None:
    """Bring an index file to at least format `version`.

    A migration after the optional ones is for every file. It runs after all the earlier ones, so it
    may alter any table. SQLite's errors pass unchanged, so that the caller can tell a full disk from
    corruption.
    """
    if (newest := _migrations()[-1].version) > LAST_OPTIONAL_FORMAT:
        version = newest
    for migration in _migrations():
        if _format(db) < migration.version <= version:
            (enforced,) = db.execute("PRAGMA foreign_keys").fetchone()
            # With foreign keys on, dropping a table to rebuild it would delete the rows that refer to it.
            db.execute("PRAGMA foreign_keys = OFF")
            try:
                record = partial(meta.put, db, "schema_version", migration.version)
                migrations.run(db, migration, True, record)
            finally:
                db.execute(f"PRAGMA foreign_keys = {enforced}")


def created_at(db: sqlite3.Connection) -> int:
    """Return when the file was created, which tells it from an earlier file with the same inode."""
    return int(db.execute("SELECT min(applied_at) FROM migration_history").fetchone()[0])


@cache
def _migrations() -> list[Migration]:
    return migrations.discover(Path(str(files("ftsync.sql") / "migrations")))


def _format(db: sqlite3.Connection) -> int:
    version = meta.get(db, "schema_version", int) if has_table(db, "meta") else 0
    if version is None:
        raise DamagedValueError("its format number is damaged")
    return version
