"""Updating the database to match a folder of source code."""

import fcntl
import gc
import hashlib
import os
import secrets
import sqlite3
import stat
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ftsync_producers import ConfigError, FtsyncError, Producer
from ftsync_producers.codeindex import languages, targets
from ftsync_producers.codeindex.rows import File, delete_file, store_file
from ftsync_producers.shared.config.origin import ConfigLike
from ftsync_producers.shared.config.project import load_project
from ftsync_producers.shared.sqlite.database import has_table

# Long enough to spread the cost of a commit, and short enough that search keeps up with the run.
TRANSACTION_SECONDS = 0.25
MAX_FILE_BYTES = 4 * 1024 * 1024
SKIPPED_FOLDERS = ("__pycache__", "node_modules", "site-packages")


@dataclass
class Report:
    indexed: int = 0
    unchanged: int = 0
    deleted: int = 0
    skipped: dict[str, str] = field(default_factory=dict)
    """Why each path was skipped. Rows that an earlier run stored for these paths are kept."""
    other_files: dict[str, int] = field(default_factory=dict)
    """The number of files with each suffix that no parser reads."""


def ingest(config: ConfigLike, folder: Path) -> Report:
    project, report = load_project(config), Report()
    if not folder.is_dir():
        raise ConfigError(f"{folder}: no such folder.")
    with (
        _only_run(project.shards[0].source),
        Producer(config) as producer,
        _infrequent_gc(),
        ExitStack() as stack,
    ):
        existing = [shard.number for shard in project.shards if shard.source.exists()]
        shards = [stack.enter_context(closing(producer.connect(number))) for number in existing]
        if len(shards) < len(project.shards) or not all(has_table(db, "chunks") for db in shards):
            raise ConfigError(f"{project.path}: the schema is missing. Run `ftsync migrate` first.")
        resolves = all(has_table(db, "namespaces") for db in shards)
        # A file with no row in `namespaces` gets a NULL hash, so that it is parsed again.
        bindings_hash = "(SELECT content_hash FROM namespaces WHERE file_id = id)"
        hash_sql = bindings_hash if resolves else "content_hash"
        unvisited: dict[str, Any] = {}
        for db in shards:
            db.execute("PRAGMA synchronous = NORMAL")  # the next run redoes a lost commit
            rows = db.execute(f"SELECT path, id, {hash_sql} FROM files WHERE deleted_at IS NULL")
            unvisited |= {path: (db, *rest) for path, *rest in rows}
        transaction = _Transaction(shards)
        for path in _source_files(folder, report):
            new_file = shards[producer.shard_for(path)], None, None
            db, file_id, old_hash = unvisited.pop(path, new_file)
            try:
                changed = _ingest_file(db, folder, path, file_id, old_hash, resolves)
            except (OSError, SyntaxError, ValueError, RecursionError, MemoryError) as error:
                report.skipped[path] = f"{type(error).__name__}: {error}"
                continue
            report.indexed += changed
            report.unchanged += not changed
            transaction.commit_if_due()
        for path, (db, file_id, _) in unvisited.items():
            if not any(str(parent) in report.skipped for parent in Path(path).parents):
                delete_file(db, file_id)
                report.deleted += 1
        if resolves:
            targets.update(shards, transaction.commit_if_due)
        transaction.commit()
    return report


class _Transaction:
    def __init__(self, shards: list[sqlite3.Connection]) -> None:
        self._shards = shards
        self._began = time.monotonic()

    def commit_if_due(self) -> None:
        if time.monotonic() - self._began > TRANSACTION_SECONDS:
            self.commit()

    def commit(self) -> None:
        for db in self._shards:
            db.commit()
        self._began = time.monotonic()


def _ingest_file(
    db: sqlite3.Connection,
    folder: Path,
    path: str,
    file_id: str | None,
    old_hash: str | None,
    resolves: bool,
) -> bool:
    """Parse and store one file if its content has changed, and return whether it had."""
    info = (folder / path).stat()
    if info.st_size > MAX_FILE_BYTES or not stat.S_ISREG(info.st_mode):
        raise ValueError(f"it is not an ordinary file of at most {MAX_FILE_BYTES >> 20} MB")
    data = (folder / path).read_bytes()
    if (content_hash := hashlib.sha256(data).hexdigest()) == old_hash:
        return False
    parsed = languages.parse(path.encode().decode(), data)  # `encode` rejects a non-UTF-8 name
    file_id = file_id or secrets.token_hex(6)
    file = File(file_id, path, content_hash, parsed.language, len(data), int(info.st_mtime))
    store_file(db, file, parsed, resolves)
    return True


def _source_files(folder: Path, report: Report) -> Iterator[str]:
    def unreadable(error: OSError) -> None:
        report.skipped[str(Path(error.filename).relative_to(folder))] = str(error.strerror)

    others = report.other_files
    for parent, folders, names in os.walk(folder, onerror=unreadable):
        folders[:] = sorted(
            name for name in folders if not name.startswith(".") and name not in SKIPPED_FOLDERS
        )
        for file in (Path(parent, name) for name in sorted(names)):
            if file.suffix in languages.SUFFIXES:
                yield file.relative_to(folder).as_posix()
            else:
                others[file.suffix] = others.get(file.suffix, 0) + 1


@contextmanager
def _infrequent_gc() -> Iterator[None]:
    """Collect garbage less often. A syntax tree has many objects and no cycles, so rescans are wasted."""
    thresholds = gc.get_threshold()
    gc.set_threshold(200_000)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


@contextmanager
def _only_run(source: Path) -> Iterator[None]:
    """Hold a lock file, so that only one ingestion runs at a time."""
    with Path(f"{source}-ingest.lock").open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise FtsyncError(
                f"{source}: another ingestion is running. Wait for it to finish."
            ) from None
        yield
