"""Opening SQLite files that must already exist, and small queries that work on any connection."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from functools import lru_cache
from pathlib import Path

from ftsync_producers.shared.errors import StorageError
from ftsync_producers.shared.sqlite import access, kept_files

# Long enough to outlast any other writer's ordinary transaction.
BUSY_TIMEOUT_SECONDS = 5.0


def open_existing(
    path: Path,
    *,
    write: bool = False,
    timeout: float = BUSY_TIMEOUT_SECONDS,
    protect: bool = True,
    factory: type[sqlite3.Connection] = sqlite3.Connection,
) -> sqlite3.Connection:
    """Open a database in autocommit mode. A missing file is an error, and is never created.

    `protect` calls `access.protect`. Only a process that is itself one of the file's writers may
    turn it off.
    """
    regrouped = protect and access.protect(path)
    try:
        with kept_files.opening:
            db = sqlite3.connect(
                f"{path.as_uri()}?mode={'rw' if write else 'ro'}",
                uri=True,
                timeout=timeout,
                isolation_level=None,
                check_same_thread=False,
                cached_statements=256,
                factory=factory,
            )
    except sqlite3.Error as error:
        raise StorageError(f"{path}: {error if path.exists() else 'no such file'}.") from error
    if regrouped:
        # The last writer may have closed and deleted the companions meanwhile. Read once, so that
        # SQLite creates them again, and then fix their group.
        with suppress(sqlite3.Error):
            schema_version(db)
        access.protect(path)
    return db


def open_index_file(
    path: Path, *, write: bool = False, timeout: float = BUSY_TIMEOUT_SECONDS
) -> sqlite3.Connection:
    """Open an index file. Any user may do so while its companions exist, as they do while workers run."""
    in_use = all(companion.exists() for companion in access.wal_files(path))
    return open_existing(path, write=write, timeout=timeout, protect=not in_use)


def inode(path: Path) -> int | None:
    """Return the file's inode, reduced to fit an SQLite integer, or None if `stat` fails."""
    try:
        return path.stat().st_ino % 2**63
    except OSError:
        return None


def schema_version(db: sqlite3.Connection) -> int:
    version: int = db.execute("PRAGMA schema_version").fetchone()[0]
    return version


def has_table(db: sqlite3.Connection, name: str) -> bool:
    select = "SELECT 1 FROM main.sqlite_master WHERE type = 'table' AND name = ? COLLATE NOCASE"
    return bool(sqlite3.Cursor(db).execute(select, (name,)).fetchall())


def is_missing_table(error: sqlite3.Error) -> bool:
    return str(error).startswith("no such table")


@contextmanager
def plain_text(db: sqlite3.Connection) -> Iterator[None]:
    """Read text as `str`, even invalid UTF-8, whatever `text_factory` the application has set."""
    text_factory = db.text_factory
    db.text_factory = lambda data: data.decode(errors="surrogateescape")
    try:
        yield
    finally:
        db.text_factory = text_factory


@lru_cache(maxsize=1024)
def added_column_default(affinity: str, default: str | None) -> object:
    """Return the value that a column has in rows written before ALTER TABLE added the column."""
    # `PRAGMA table_info` strips the parentheses that an expression needs. A bare word is invalid
    # with parentheses, so try both spellings.
    for clause in (default, f"({default})") if default else ():
        with suppress(sqlite3.Error), closing(sqlite3.Connection(":memory:")) as db:
            db.executescript("CREATE TABLE t (a); INSERT INTO t VALUES (0)")
            db.execute(f"ALTER TABLE t ADD b {affinity} DEFAULT {clause}")
            return db.execute("SELECT b FROM t").fetchone()[0]
    return None
