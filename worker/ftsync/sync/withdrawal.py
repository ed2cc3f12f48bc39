"""Taking entities out of a paused index once their own table no longer has them.

The query cannot run, so nothing can be added or corrected. But a row that has been deleted or
unpublished must not stay searchable for as long as that lasts.
"""

import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

import msgspec

from ftsync.indexfile import catalog, meta, progress, scans
from ftsync.indexfile.scans import Scan
from ftsync.plan.key_filter import key_filter
from ftsync.plan.key_tables import KeyTable, own_tables
from ftsync.plan.planner import Plan
from ftsync.plan.schema import Schema
from ftsync.storage.connections import source_errors
from ftsync.sync.documents import is_data_error
from ftsync.sync.turn import Turn
from ftsync_producers.shared.sqlite.file_stats import FileStats
from ftsync_producers.shared.state import now_ms
from ftsync_producers.shared.values import Key

KEYS_AT_ONCE = 256


class LastPlan(msgspec.Struct):
    """What is kept of a generation's plan, for when its query can no longer be planned."""

    reads: dict[str, list[str]]
    own_tables: list[KeyTable]
    checked: FileStats | None = None
    """The source's stats when a check of the stored keys was last asked for."""


def last_plan(schema: Schema, plan: Plan) -> LastPlan:
    reads = {table: sorted(columns) for table, columns in plan.reads.items()}
    return LastPlan(reads, own_tables(schema, plan))


def remember(db: sqlite3.Connection, plans: Mapping[int, LastPlan]) -> None:
    for generation, plan in plans.items():
        meta.put(db, f"plan_{generation}", plan)
    meta.delete_orphans(db, "plan_")


def what_is_lost(db: sqlite3.Connection, schema: Schema, generation: int) -> Iterator[str]:
    """A sentence for each table that lacks something which the query used to read."""
    last = _load(db, generation)
    for name, columns in last.reads.items() if last else ():
        if name not in schema.table_sql:
            yield f"The table {name} is gone."
        elif (table := schema.table(name)).columns and (
            lost := [column for column in columns if table.column(column) is None]
        ):
            yield f"The table {schema.spelling[name]} no longer has {', '.join(lost)}."


def request(turn: Turn, has_commits: bool) -> None:
    """Have each paused index's keys checked, if the source has changed since they last were."""
    for generation in turn.plans.paused.keys() - turn.plans.damaged:
        last, stats = _load(turn.db, generation), FileStats.of(turn.shard.source)
        if last and last.own_tables and (has_commits or stats != last.checked):
            last.checked = stats
            meta.put(turn.db, f"plan_{generation}", last)
            scans.request(turn.db, generation, scans.WITHDRAWAL, turn.started_at)


def check_page(turn: Turn, scan: Scan) -> None:
    generation = next(g for g in catalog.generations(turn.db) if g.id == scan.generation)
    last, keys = _load(turn.db, generation.id), generation.entities.page(scan.cursor, KEYS_AT_ONCE)
    present = _present(turn, last.own_tables, keys) if last and last.own_tables and keys else None
    if present is None:
        scans.finish(turn.db, generation.id)
        return
    gone = generation.entities.find([key for key in keys if key not in present])
    ids = [entity.id for entity in gone.values()]
    if ids:
        generation.store.delete(ids)
        generation.entities.delete(ids)
        progress.add_entities(turn.db, generation.id, -len(ids))
        turn.counters.add("entities", generation.name, "deleted", amount=len(ids))
        for destination in turn.plans.destinations[generation.id]:
            destination.changed(turn.db, generation, list(gone), now_ms(), bulk=True)
    scan.cursor = keys[-1]
    scans.save(turn.db, scan)


def _present(turn: Turn, tables: Sequence[KeyTable], keys: list[Key]) -> set[Key] | None:
    """The keys whose rows are still in an entity table. None if such a table cannot be queried."""
    found = set[Key]()
    with source_errors(turn.shard):
        for table in tables:
            test, values = key_filter(table.key, keys)
            select = f"SELECT {', '.join(table.key)} FROM {table.relation} AS t WHERE {test}"
            conditions = [f" AND ({c})" for c in table.conditions if _compiles(turn, table, c)]
            try:
                found.update(turn.source.execute(select + "".join(conditions), values))
            except sqlite3.Error as error:
                if is_data_error(error):
                    return None
                raise
    return found


def _compiles(turn: Turn, table: KeyTable, condition: str) -> bool:
    with suppress(sqlite3.OperationalError):
        turn.source.execute(f"SELECT 1 FROM {table.relation} AS t WHERE ({condition}) LIMIT 0")
        return True
    return False


def _load(db: sqlite3.Connection, generation: int) -> LastPlan | None:
    return meta.get(db, f"plan_{generation}", LastPlan)
