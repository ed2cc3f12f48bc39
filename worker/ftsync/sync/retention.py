"""Purging rows that were soft-deleted longer ago than the config keeps them."""

import sqlite3
import time
from collections import Counter
from graphlib import CycleError, TopologicalSorter

from ftsync.config import Config
from ftsync.plan.schema import Schema, Table
from ftsync.storage.connections import write_transaction
from ftsync_producers.errors import ConfigError
from ftsync_producers.settings import suggestion
from ftsync_producers.sqltext import fold_name, marks, quote

# Rows to a transaction, so that the application never waits long for the write lock.
BATCH_SIZE = 500
BETWEEN_BATCHES_SECONDS = 0.005


def purge(
    db: sqlite3.Connection, config: Config, dry_run: bool
) -> tuple[dict[str, int], dict[str, int]]:
    """Return, by table, the rows purged and the expired ones that a foreign key still needs."""
    schema = Schema(db)
    names = {fold_name(name): name for name in config.retention}
    for folded, name in names.items():
        where, column = f"{config.project.path}: retention.{name}", config.retention[name].column
        if folded not in schema.table_sql:
            raise ConfigError(
                f"{where}: there is no such table.{suggestion(name, schema.table_sql)}"
            )
        if fold_name(column) not in (columns := schema.table(folded).columns):
            raise ConfigError(
                f'{where}: column: there is no "{column}".{suggestion(column, columns)}'
            )
    db.execute("PRAGMA foreign_keys = ON")
    purged, kept = {}, dict[str, int]()
    for folded in _children_first(schema, list(names)):
        retention = config.retention[names[folded]]
        expired = (
            f"{_unix_seconds(quote(retention.column))} < {time.time() - retention.days * 86_400!r}"
        )
        if dry_run:
            outcome = Counter(
                purged=db.execute(
                    f"SELECT count(*) FROM {quote(folded)} WHERE {expired}"
                ).fetchone()[0]
            )
        else:
            outcome = _purge_table(db, schema.table(folded), expired)
        purged[names[folded]] = outcome["purged"]
        kept |= {names[folded]: outcome["kept"]} if outcome["kept"] else {}
    return purged, kept


def _unix_seconds(column: str) -> str:
    """Reads ISO 8601 text, Julian days, and Unix time from seconds to nanoseconds, by magnitude.

    Anything else, such as 0 or 1 for a flag, gives NULL, and the row is never purged.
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
    children = {
        parent: [
            t
            for t in tables
            if t != parent and any(k.parent == parent for k in schema.foreign_keys[t])
        ]
        for parent in tables
    }
    try:
        return list(TopologicalSorter(children).static_order())
    except CycleError:
        return tables


def _purge_table(db: sqlite3.Connection, table: Table, expired: str) -> Counter[str]:
    columns = [table.rowid.name] if table.rowid else table.primary_key
    key, name = ", ".join(map(quote, columns)), quote(table.name)
    # The test is repeated under the lock, in case the row has been restored since it was listed.
    delete = f"DELETE FROM {name} WHERE ({key}) = ({marks(len(columns))}) AND {expired}"
    outcome: Counter[str] = Counter()
    rows: list[tuple[object, ...]] = []
    while True:
        after = f"AND ({key}) > ({marks(len(columns))})" if rows else ""
        select = (
            f"SELECT {key} FROM {name} WHERE {expired} {after} ORDER BY {key} LIMIT {BATCH_SIZE}"
        )
        if not (rows := db.execute(select, rows[-1] if rows else ()).fetchall()):
            return outcome
        batches = [rows]
        while batches:
            batch = batches.pop()
            try:
                with write_transaction(db):
                    count = db.executemany(delete, batch).rowcount
                outcome["purged"] += count
            except sqlite3.IntegrityError:
                if len(batch) == 1:
                    outcome["kept"] += 1
                else:
                    batches += [[row] for row in batch]
        time.sleep(BETWEEN_BATCHES_SECONDS)
