"""Opening SQLite files that must already exist, and asking simple things of any connection."""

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
    """Open in autocommit mode. A missing file is an error, never a new empty database.

    Only a process that is itself one of the file's writers may turn `protect` off.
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
        # The last writer to close may have deleted the companions before this first read.
        with suppress(sqlite3.Error):
            schema_version(db)
        access.protect(path)
    return db


def open_index_file(
    path: Path, *, write: bool = False, timeout: float = BUSY_TIMEOUT_SECONDS
) -> sqlite3.Connection:
    """Any user may open an index file whose companions exist, as they do while workers run."""
    in_use = all(companion.exists() for companion in access.companions(path))
    return open_existing(path, write=write, timeout=timeout, protect=not in_use)


def inode(path: Path) -> int | None:
    """What tells a file from one that has taken its name."""
    try:
        return path.stat().st_ino % 2**63
    except OSError:
        return None


def schema_version(db: sqlite3.Connection) -> int:
    version: int = db.execute("PRAGMA schema_version").fetchone()[0]
    return version


def has_table(db: sqlite3.Connection, name: str) -> bool:
    found = sqlite3.Cursor(db).execute(
        "SELECT 1 FROM main.sqlite_master WHERE type = 'table' AND name = ? COLLATE NOCASE", (name,)
    )
    return bool(found.fetchall())


def is_missing_table(error: sqlite3.Error) -> bool:
    return str(error).startswith("no such table")


@contextmanager
def plain_text(db: sqlite3.Connection) -> Iterator[None]:
    """Read names and paths as `str` from a connection that is the application's."""
    text_factory = db.text_factory
    db.text_factory = lambda data: data.decode(errors="surrogateescape")
    try:
        yield
    finally:
        db.text_factory = text_factory


@lru_cache(maxsize=1024)
def added_value(affinity: str, default: str | None) -> object:
    """What a row holds in a column that was added after it was written, as SQLite works it out."""
    # The pragma gives an expression without its parentheses, and a bare word must not have any.
    for clause in (default, f"({default})") if default else ():
        with suppress(sqlite3.Error), closing(sqlite3.Connection(":memory:")) as db:
            db.executescript("CREATE TABLE t (a); INSERT INTO t VALUES (0)")
            db.execute(f"ALTER TABLE t ADD b {affinity} DEFAULT {clause}")
            return db.execute("SELECT b FROM t").fetchone()[0]
    return None
