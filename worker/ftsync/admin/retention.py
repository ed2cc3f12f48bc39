"""Purging soft-deleted rows once they are older than the config's retention period."""

import sqlite3
import time
from collections.abc import Callable, Iterable
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from ftsync.config import Config
from ftsync.plan.schema import Schema, Table
from ftsync.storage.connections import write_transaction
from ftsync_producers.shared.config.settings import suggestion
from ftsync_producers.shared.errors import ConfigError
from ftsync_producers.shared.sqlite.sqltext import fold_name, marks, quote

# One transaction deletes this many rows, so that the application never waits long for the write
# lock.
BATCH_SIZE = 500
BETWEEN_BATCHES_SECONDS = 0.005


class Purge(NamedTuple):
    purged: dict[str, int]
    kept: dict[str, int]
    cascaded: int


def purge(
    db: sqlite3.Connection, config: Config, dry_run: bool, meanwhile: Callable[[], object]
) -> Purge:
    schema = Schema(db)
    names = _checked_names(schema, config)
    db.execute("PRAGMA foreign_keys = ON")
    purged, kept, cascaded = {}, {}, 0
    for table in _children_first(schema, list(names)):
        name = names[table]
        retention = config.retention[name]
        cutoff = time.time() - retention.days * 86_400
        expired = f"{_unix_seconds(quote(retention.column))} < {cutoff!r}"
        count = f"SELECT count(*) FROM {quote(table)} WHERE {expired}"
        if dry_run:
            purged[name] = db.execute(count).fetchone()[0]
            continue
        condition = f"{expired} AND {_has_no_children(schema, table, names)}"
        purged[name], others = _delete(db, schema.table(table), condition, meanwhile)
        cascaded += others
        if left := db.execute(count).fetchone()[0]:
            kept[name] = left
    return Purge(purged, kept, cascaded)


def _checked_names(schema: Schema, config: Config) -> dict[str, str]:
    """Check that the configured tables and columns exist. Maps folded table names to the config's."""
    names = {fold_name(name): name for name in config.retention}
    for folded, name in names.items():
        where, column = f"{config.project.path}: retention.{name}", config.retention[name].column
        if folded not in schema.table_sql:
            fix = suggestion(name, schema.table_sql)
            raise ConfigError(f"{where}: there is no such table.{fix}")
        if fold_name(column) not in (columns := schema.table(folded).columns):
            fix = suggestion(column, columns)
            raise ConfigError(f'{where}: column: there is no "{column}".{fix}')
    return names


def _unix_seconds(column: str) -> str:
    """Return SQL that converts the column to Unix time in seconds.

    The column may contain ISO 8601 text, a Julian day, or Unix time in any unit from seconds to
    nanoseconds. Numbers are told apart by their magnitude. Any other value, such as a flag's 0 or
    1, gives NULL, so its row is never purged.
    """
    return f"""CASE
        WHEN {column} GLOB '[0-9][0-9][0-9][0-9]-[0-9][0-9]-*' THEN (julianday({column}) - 2440587.5) * 86400
        WHEN {column} GLOB '*[^0-9.]*' THEN NULL
        WHEN {column} + 0 BETWEEN 2.4e6 AND 2.6e6 THEN ({column} - 2440587.5) * 86400
        WHEN {column} + 0 BETWEEN 1e8 AND 1e10 THEN {column} + 0
        WHEN {column} + 0 BETWEEN 1e11 AND 1e13 THEN {column} / 1e3
        WHEN {column} + 0 BETWEEN 1e14 AND 1e16 THEN {column} / 1e6
        WHEN {column} + 0 >= 1e17 THEN {column} / 1e9
    END"""


def _children_first(schema: Schema, tables: list[str]) -> list[str]:
    parents = {table: {key.parent for key in schema.foreign_keys[table]} for table in tables}
    children = {p: [t for t in tables if t != p and p in parents[t]] for p in tables}
    try:
        return list(TopologicalSorter(children).static_order())
    except CycleError:
        return tables


def _has_no_children(schema: Schema, table: str, named: Iterable[str]) -> str:
    """Return an SQL condition that deleting a row would not cascade into any of the `named` tables.

    Those tables have retention periods of their own, which a cascade would cut short.
    """
    tests = [
        f"NOT EXISTS (SELECT 1 FROM {quote(child)} AS _child WHERE "
        + " AND ".join(f"{quote(table)}.{quote(p)} = _child.{quote(c)}" for c, p in key.pairs)
        + ")"
        for child in named
        for key in schema.foreign_keys[child]
        if key.parent == table and key.on_delete == "CASCADE"
    ]
    return " AND ".join(tests) or "1"


def _delete(
    db: sqlite3.Connection, table: Table, condition: str, meanwhile: Callable[[], object]
) -> tuple[int, int]:
    """Delete in batches.

    Returns the number of deleted rows, and the number of other rows that the schema's rules
    changed.
    """
    columns = [table.rowid.name] if table.rowid else table.primary_key
    key, name, row = ", ".join(map(quote, columns)), quote(table.name), marks(len(columns))
    # Test the condition again under the lock, in case the row has been restored since the SELECT.
    delete = f"DELETE FROM {name} WHERE ({key}) = ({row}) AND {condition}"
    deleted = changed = 0
    rows: list[tuple[object, ...]] = []
    while True:
        after = f"AND ({key}) > ({row})" if rows else ""
        select = f"SELECT {key} FROM {name} WHERE {condition} {after} ORDER BY {key}"
        if not (rows := db.execute(f"{select} LIMIT {BATCH_SIZE}", *rows[-1:]).fetchall()):
            return deleted, changed - deleted
        batches = [rows]
        while batches:
            batch, before = batches.pop(), db.total_changes
            try:
                with write_transaction(db):
                    count = db.executemany(delete, batch).rowcount
            except sqlite3.IntegrityError:
                if len(batch) > 1:  # retry singly, to skip only the rows that a foreign key needs
                    batches += [[one] for one in batch]
            else:
                deleted += count
                changed += db.total_changes - before
        meanwhile()
        time.sleep(BETWEEN_BATCHES_SECONDS)
