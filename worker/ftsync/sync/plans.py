"""Plans the query of each of a shard's generations against the source's current schema."""

import logging
import sqlite3

from ftsync.config import Config
from ftsync.destinations.registry import destinations_of
from ftsync.errors import QueryError
from ftsync.indexes import merging
from ftsync.indexes.definition import Definition
from ftsync.indexfile import catalog, failures, meta, progress, scans
from ftsync.plan.planner import Plan, is_watched
from ftsync.plan.schema import Schema
from ftsync.storage.connections import source_errors
from ftsync.sync import withdrawal
from ftsync.sync.define import resolve
from ftsync.sync.turn import PlannedIndex, Plans, Turn, Version
from ftsync_producers.shared.changes import outbox
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.sqlite.database import has_table
from ftsync_producers.shared.sqlite.source import SourceConnection
from ftsync_producers.shared.state import now_ms

log = logging.getLogger("ftsync.sync")


def identify_schema(source: sqlite3.Connection) -> int:
    """Hash the source's schema and journal mode.

    The schema version is not enough: a database that replaces the source can have the same one.
    """
    rows = source.execute("SELECT rootpage, CAST(sql AS BLOB) FROM sqlite_master").fetchall()
    return hash((*rows, source.execute("PRAGMA journal_mode").fetchone()))


def load(
    config: Config, shard: Shard, db: sqlite3.Connection, source: SourceConnection, version: Version
) -> Plans:
    """Plan each generation, or note why it must be paused. Writes nothing: `adopt` does that."""
    generations = catalog.generations(db)
    paused = {g.id: damage for g in generations if (damage := g.damage())}
    damaged, indexes = frozenset(paused), {}
    watch_list = version.reported or {}
    with source_errors(shard):
        schema, has_outbox = Schema(source), has_table(source, outbox.TABLE)
        for generation in generations:
            try:
                plan = _replan(schema, generation.definition)
            except QueryError as error:
                paused[generation.id] = withdrawal.explain(db, schema, generation.id, str(error))
            if generation.id not in paused:
                unwatched = version.writers_report and not is_watched(plan, watch_list)
                indexes[generation.id] = PlannedIndex(generation, plan, unwatched)
    names = {generation.name: len(generation.definition.key) for generation in generations}
    tables, views = frozenset(schema.spelling), frozenset(schema.views)
    configured = destinations_of(config, shard)
    destinations = {g.id: [d for d in configured if d.takes(db, g)] for g in generations}
    return Plans(version, indexes, paused, damaged, names, tables, views, has_outbox, destinations)


def _replan(schema: Schema, applied: Definition) -> Plan:
    locale = applied.default_locale or "en"
    current, plan = resolve(schema, applied.name, applied.spec, locale, applied.vocabulary)
    if current.analysis != applied.analysis:
        raise QueryError(
            "it was built with another version of the text analysis. Run `ftsync apply`."
        )
    if not current.stores_the_same_as(applied):
        raise QueryError("its query now gives different columns. Run `ftsync apply`.")
    return plan


def adopt(turn: Turn) -> None:
    """Bring the index file into line with newly loaded plans: pause, resume or reconcile indexes."""
    db, plans = turn.db, turn.plans
    withdrawal.remember_plans(turn)
    for generation in catalog.generations(db):
        if generation.id in plans.paused:
            turn.pause(generation, plans.paused[generation.id])
            continue
        index = plans.indexes[generation.id]
        for table in generation.store.fts_tables():
            merging.tune(db, table)
        wants_index = index.plan.has_integer_key and not generation.store.key_is_rowid
        generation.entities.set_integer_index(wants_index)
        # Another version of SQLite may give other values, as when it turns a REAL into text. So a
        # new version needs a reconcile, while a new key order only restarts a running scan.
        values = f"{index.plan.fingerprint} {sqlite3.sqlite_version}"
        fingerprint = f"{values} {index.plan.key_order}"
        recorded, was_unwatched = progress.recorded_plan(db, index.id)
        same_plan = recorded.startswith(index.plan.fingerprint) and was_unwatched == index.unwatched
        if failures.resume_index(db, index.id) or not same_plan:
            scans.restart(db, index.id)
            turn.reconcile(index.id, "schema_change", now_ms())
        elif recorded != fingerprint:
            scans.restart(db, index.id)
            if recorded.split()[:2] != values.split():
                turn.reconcile(index.id, "sqlite_version", now_ms())
        else:
            continue
        if index.unwatched:
            log.warning(
                "Writers do not report all that %s reads on shard %d, so each commit means a "
                "reconcile. Run `ftsync apply`.",
                *(index.name, turn.shard.number),
            )
        progress.record_plan(db, index.id, fingerprint, index.unwatched)
    catalog.refresh_views(db)
    with source_errors(turn.shard):
        has_tables = outbox.has_tables(turn.source)
        journal_mode = turn.source.execute("PRAGMA journal_mode").fetchone()[0]
    meta.set_flag(db, "missing_tables", turn.state.writers_report and not has_tables)
    meta.set_flag(db, "not_in_wal_mode", journal_mode != "wal")
