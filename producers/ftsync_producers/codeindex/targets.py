"""Storing the target symbol of each reference, once all files are stored.

Each file's row in `namespaces` records the targets that were last stored, so the next run finishes
the work of an interrupted one.
"""

import sqlite3
from collections.abc import Callable, Sequence

import orjson

from ftsync_producers.codeindex.resolve import Resolver
from ftsync_producers.codeindex.rows import LIVE_OF_OWNER

_TARGETS = {"xrefs": "target_symbol_id", "calls": "callee_symbol_id"}
_FILES = "FROM namespaces n JOIN files f ON f.id = n.file_id WHERE f.deleted_at IS NULL"


def update(shards: Sequence[sqlite3.Connection], after_each: Callable[[], None]) -> None:
    """Resolve every file's references again, since a change to one file can redirect any other's."""
    resolver = Resolver(
        {
            path: orjson.loads(bindings)
            for db in shards
            for path, bindings in db.execute(f"SELECT f.path, n.bindings {_FILES}")
        }
    )
    for db in shards:
        files = db.execute(f"SELECT f.id, f.path, n.targets {_FILES}").fetchall()
        for file_id, path, stored in files:
            if stored is None or any(
                resolver.target(path, reference) != target
                for reference, target in orjson.loads(stored).items()
            ):
                _update_file(db, resolver, file_id, path)
                after_each()


def _update_file(db: sqlite3.Connection, resolver: Resolver, file_id: str, path: str) -> None:
    targets: dict[str, str | None] = {}
    for table, column in _TARGETS.items():
        select = f"SELECT id, reference, {column} FROM {table} WHERE {LIVE_OF_OWNER}"
        rows = db.execute(f"{select} AND reference NOT NULL", {"owner": file_id}).fetchall()
        for reference in {row[1] for row in rows} - targets.keys():
            targets[reference] = resolver.target(path, reference)
        changed = [(targets[ref], row_id) for row_id, ref, old in rows if old != targets[ref]]
        db.executemany(f"UPDATE {table} SET {column} = ? WHERE id = ?", changed)
    encoded = orjson.dumps(targets).decode()
    db.execute("UPDATE namespaces SET targets = ? WHERE file_id = ?", (encoded, file_id))
