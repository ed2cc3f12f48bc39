"""Removes entities from a paused index when their rows leave the table that supplies the keys.

A paused index's query cannot run, so nothing can be added or corrected. But a row that has been
deleted or unpublished must not stay searchable until the index resumes. So the stored keys are
checked against that table, using the conditions saved from the last plan that worked.
"""

import sqlite3
from collections.abc import Sequence
from contextlib import suppress

import msgspec

from ftsync.indexfile import catalog, meta, scans
from ftsync.plan.key_filter import key_filter
from ftsync.plan.key_tables import KeyTable, own_tables
from ftsync.plan.schema import Schema
from ftsync.storage.connections import source_errors
from ftsync.sync import refresh
from ftsync.sync.documents import is_data_error
from ftsync.sync.turn import Turn
from ftsync_producers.shared.sqlite.file_stats import FileStats
from ftsync_producers.shared.state import now_ms
from ftsync_producers.shared.values import Key

KEYS_AT_ONCE = 256


class LastPlan(msgspec.Struct):
    """The parts of a generation's plan that are stored, for use if its query stops working."""

    reads: dict[str, list[str]]
    own_tables: list[KeyTable]
    checked: FileStats | None = None
    """The source's file stats when a check of the stored keys was last requested."""


def remember_plans(turn: Turn) -> None:
    """Store a `LastPlan` for each generation whose query could be planned."""
    with source_errors(turn.shard):
        schema = Schema(turn.source)
        tables = {n: own_tables(schema, index.plan) for n, index in turn.plans.indexes.items()}
    for number, index in turn.plans.indexes.items():
        reads = {table: sorted(columns) for table, columns in index.plan.reads.items()}
        meta.put(turn.db, f"plan_{number}", LastPlan(reads, tables[number]))
    meta.delete_orphans(turn.db, "plan_")


def explain(db: sqlite3.Connection, schema: Schema, generation: int, error: str) -> str:
    """Add to a planning error the tables and columns that the last plan read and that are gone."""
    last, losses = _load(db, generation), []
    for name, columns in last.reads.items() if last else ():
        if name not in schema.table_sql:
            losses.append(f"The table {name} is gone.")
        elif (table := schema.table(name)).columns and (
            lost := [column for column in columns if table.column(column) is None]
        ):
            losses.append(f"The table {schema.spelling[name]} no longer has {', '.join(lost)}.")
    fix = "Undo that, or change the query to match and run `ftsync apply`."
    return " ".join([error, *losses, fix]) if losses else error


def request(turn: Turn, has_commits: bool) -> None:
    """Schedule a check of each paused index's keys, if the source has changed since the last one."""
    for generation in turn.plans.paused.keys() - turn.plans.damaged:
        last, stats = _load(turn.db, generation), FileStats.of(turn.shard.source)
        if last and last.own_tables and (has_commits or stats != last.checked):
            last.checked = stats
            meta.put(turn.db, f"plan_{generation}", last)
            scans.request(turn.db, generation, scans.WITHDRAWAL, turn.started_at)


def check_page(turn: Turn, scan: scans.Scan) -> None:
    """Check the scan's next page of stored keys, and delete the entities whose rows are gone."""
    generation = next(g for g in catalog.generations(turn.db) if g.id == scan.generation)
    last, keys = _load(turn.db, generation.id), generation.entities.page(scan.cursor, KEYS_AT_ONCE)
    present = _present(turn, last.own_tables, keys) if last and last.own_tables and keys else None
    if present is None:
        scans.finish(turn.db, generation.id)
        return
    gone = generation.entities.find([key for key in keys if key not in present])
    difference = refresh.Difference(orphaned={key: entity.id for key, entity in gone.items()})
    refresh.write(turn, generation, (), difference, now_ms())
    scan.cursor = keys[-1]
    scans.save(turn.db, scan)


def _present(turn: Turn, tables: Sequence[KeyTable], keys: list[Key]) -> set[Key] | None:
    """Return the keys whose rows are still in one of the tables, or None if one cannot be queried."""
    present = set[Key]()
    with source_errors(turn.shard):
        for table in tables:
            test, values = key_filter(table.key, keys)
            select = f"SELECT {', '.join(table.key)} FROM {table.relation} AS t WHERE {test}"
            conditions = [f" AND ({c})" for c in table.conditions if _compiles(turn, table, c)]
            try:
                present.update(turn.source.execute(select + "".join(conditions), values))
            except sqlite3.Error as error:
                if is_data_error(error):
                    return None
                raise
    return present


def _compiles(turn: Turn, table: KeyTable, condition: str) -> bool:
    with suppress(sqlite3.OperationalError):
        turn.source.execute(f"SELECT 1 FROM {table.relation} AS t WHERE ({condition}) LIMIT 0")
        return True
    return False


def _load(db: sqlite3.Connection, generation: int) -> LastPlan | None:
    return meta.get(db, f"plan_{generation}", LastPlan)
