"""Running numbered SQL migrations, both on ftsync's own tables and on users' schemas."""

import hashlib
import re
import sqlite3
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from importlib.resources import files
from pathlib import Path

from ftsync.storage.connections import write_transaction
from ftsync_producers.shared.config.textfile import read_text
from ftsync_producers.shared.errors import ConfigError
from ftsync_producers.shared.sqlite.database import has_table
from ftsync_producers.shared.sqlite.sqltext import split_statements, tokens
from ftsync_producers.shared.state import now_ms

_FILE_NAME = re.compile(r"([0-9]{1,18})(?:[_-].*?)?(\.up|\.down)?\.sql", re.IGNORECASE)
_CREATE_HISTORY = """CREATE TABLE IF NOT EXISTS migration_history (
    version INTEGER PRIMARY KEY,
    name TEXT NOT NULL,
    checksum TEXT NOT NULL,
    applied_at INTEGER NOT NULL
)"""


@dataclass(frozen=True)
class Migration:
    version: int
    up: Path
    down: Path | None

    def script(self, up: bool) -> Path:
        return self.up if up or self.down is None else self.down

    @property
    def checksum(self) -> str:
        """A hash of the script's tokens, so that line endings and comments do not count as edits."""
        return _checksum(read_text(self.up))


@lru_cache
def _checksum(script: str) -> str:
    words = "\0".join(token[0] for token in tokens(script))
    return hashlib.sha256(words.encode()).hexdigest()


@lru_cache
def _statements(script: str) -> tuple[str, ...]:
    return tuple(split_statements(script))


def discover(folder: Path) -> list[Migration]:
    """Read `NUMBER_name.sql` and any `NUMBER_name.down.sql`, in numeric order."""
    if not folder.is_dir():
        raise ConfigError(
            f"{folder}: no such folder. Create it, or set `migrations` in the config."
        )
    ups: dict[int, Path] = {}
    downs: dict[int, Path] = {}
    for path in sorted(folder.glob("[!.]*.[sS][qQ][lL]")):
        if not (name := _FILE_NAME.fullmatch(path.name)):
            raise ConfigError(f"{path}: begin the name with a number, as in 0001_create.sql.")
        scripts = downs if (name[2] or "").lower() == ".down" else ups
        if (twin := scripts.setdefault(int(name[1]), path)) != path:
            raise ConfigError(f"{path}: has the same number as {twin.name}. Renumber one.")
    if orphans := downs.keys() - ups.keys():
        orphan = downs[min(orphans)]
        raise ConfigError(f"{orphan}: has no migration to undo. Add one, or remove this file.")
    return [Migration(version, ups[version], downs.get(version)) for version in sorted(ups)]


def applied(db: sqlite3.Connection) -> dict[int, str]:
    """Return the checksum of each applied migration, by version."""
    if not has_table(db, "migration_history"):
        return {}
    columns = [name for _, name, *_ in db.execute("PRAGMA table_info(migration_history)")]
    if columns != ["version", "name", "checksum", "applied_at"]:
        raise ConfigError(
            f"The table migration_history({', '.join(columns)}) belongs to another migration tool. "
            "Keep migrating with that one and run `ftsync apply` afterwards, or rename its table."
        )
    return dict(db.execute("SELECT version, checksum FROM migration_history").fetchall())


def steps(
    db: sqlite3.Connection, migrations: Sequence[Migration], target: int | None = None
) -> list[tuple[Migration, bool]]:
    """List the migrations that lead to `target`, or to the newest.

    Each is paired with True if it is to be applied, and False if it is to be undone.
    """
    history = applied(db)
    versions = {migration.version for migration in migrations}
    if lost := history.keys() - versions:
        raise ConfigError(f"Migration {min(lost)} was applied, but its file is gone. Restore it.")
    if target and target not in versions:
        raise ConfigError(f"There is no migration {target}. Name one that exists, or 0 for none.")
    ups, downs = [], []
    for migration in migrations:
        path, wanted = migration.up, target is None or migration.version <= target
        if migration.version not in history:
            if wanted and migration.version < max(history, default=0):
                raise ConfigError(
                    f"{path}: has a lower number than a migration already applied. Renumber it."
                )
            if wanted:
                ups.append((migration, True))
        elif history[migration.version] != migration.checksum:
            raise ConfigError(
                f"{path}: was edited after it was applied. "
                "Restore it, and put the change in a new migration."
            )
        elif not wanted:
            if migration.down is None:
                raise ConfigError(f"{path}: has no .down.sql beside it to undo it with.")
            downs.append((migration, False))
    return downs[::-1] + ups


def run(
    db: sqlite3.Connection, migration: Migration, up: bool, before_commit: Callable[[], object]
) -> None:
    """Run one script and record it, in one transaction. Does nothing if another process has just run it."""
    statements = _without_own_transaction(migration.script(up))
    with write_transaction(db):
        if (migration.version in applied(db)) == up:
            return
        for statement in statements:
            db.execute(statement).fetchall()
        db.execute(_CREATE_HISTORY)
        if up:
            row = migration.version, migration.up.name, migration.checksum, now_ms()
            db.execute("INSERT INTO migration_history VALUES (?, ?, ?, ?)", row)
        else:
            db.execute("DELETE FROM migration_history WHERE version = ?", (migration.version,))
        before_commit()


def _without_own_transaction(script: Path) -> list[str]:
    """Return the script's statements without BEGIN and COMMIT, since `run` supplies the transaction."""
    statements = []
    for statement in _statements(read_text(script)):
        words = [token[0].upper() for token, _ in zip(tokens(statement), range(3), strict=False)]
        if words[0] == "ROLLBACK" and "TO" not in words:
            raise ConfigError(f"{script}: a migration cannot ROLLBACK. Remove that statement.")
        if words[0] not in ("BEGIN", "COMMIT", "END"):
            statements.append(statement)
    return statements


def run_script(db: sqlite3.Connection, name: str) -> None:
    """Run one of the files under `sql/`, inside the caller's transaction."""
    for statement in _statements((files("ftsync.sql") / name).read_text("utf-8")):
        db.execute(statement)
