"""Deciding whether an index may be behind its source.

`wait`, `run --burst`, `status`, `/healthz`, the metrics, the log and search results all report what
this module finds, so they always agree.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, suppress

from ftsync.config import Config
from ftsync.destinations.registry import destinations_of
from ftsync.indexes.generation import Generation
from ftsync.indexfile import backlog, catalog, failures, meta, outages
from ftsync.indexfile.files import open_index
from ftsync.indexfile.progress import coverage
from ftsync.problems import MAX_LAG_SECONDS, Cause, Health, Problem, age, unchecked
from ftsync.sources.registry import source_of
from ftsync.storage.connections import open_source, snapshot, source_errors
from ftsync.storage.damage import reason
from ftsync.storage.sizes import modified_at
from ftsync_producers.shared.changes import outbox
from ftsync_producers.shared.config.project import Shard, load_project
from ftsync_producers.shared.errors import ConfigError, StorageError
from ftsync_producers.shared.sqlite.database import has_table, inode
from ftsync_producers.shared.sqlite.file_stats import FileStats
from ftsync_producers.shared.state import Backlog, SyncState, now_ms, recorded_fault


def check(config: Config, shard: Shard) -> Health:
    """Return the lag and the problems of the shard and of each of its indexes."""
    try:
        with closing(open_index(shard)) as db, snapshot(db):
            live = catalog.live_generations(db).values()
            state = SyncState.read(db)
            health = _of_files(config, shard, db, state, open_the_source=True)
            _check_applied_capture(config, state, health)
            oldest = Backlog.read(db).oldest
            # The changes that a paused index misses are not recorded, so its lag is measured from
            # the pause.
            paused = [age(failures.paused_at(db, generation.id)) for generation in live]
            health.lag_seconds = max(health.lag_seconds or 0.0, age(oldest), *paused)
            health.index_lag_seconds = health.lag_seconds
            source_of(config, shard).examine_remote(health, for_search=False)
            for destination in destinations_of(config, shard):
                count, since = destination.backlog(db)
                health.unsent += count
                health.unsent_seconds = max(health.unsent_seconds, age(since))
                health.add_waiting(since)
            for generation in live:
                health.problems += of_index(shard, db, generation, generation.damage())
    except (StorageError, sqlite3.Error) as error:
        health = Health(shard.number)
        try:
            _examine_source(config, shard, None, health)
        except StorageError as source_error:
            health.add("unreadable", "cannot be read.", str(source_error))
        where = "" if isinstance(error, StorageError) else f"{shard.index_file}: "
        health.add("unreadable", "cannot be read.", f"{where}{reason(error)}")
        source_of(config, shard).examine_remote(health, for_search=False)
        return health
    for name in sorted(config.indexes.keys() - {generation.name for generation in live}):
        summary = f"Index {name} is not built on shard {shard.number}."
        problem = Problem(shard.number, name, "not_built", summary, "Run `ftsync apply`.")
        health.problems.append(problem)
    return health


def of_index(
    shard: Shard, db: sqlite3.Connection, generation: Generation, damage: str | None = None
) -> Iterator[Problem]:
    """Yield one index's most serious problem, if it has any. This is cheap enough for every search."""

    def problem(cause: Cause, state: str, detail: str = "") -> Problem:
        summary = f"Index {generation.name} is {state} on shard {shard.number}."
        return Problem(shard.number, generation.name, cause, summary, detail)

    if why := failures.pause_reason(db, generation.id) or damage:
        yield problem("paused", "paused", _capitalized(why))
    elif generation.definition.spec.embedder_used() and (
        outage := outages.current(db).get(generation.id)
    ):
        cure = "Workers keep trying, and catch up once the embedder answers."
        detail = f"{_capitalized(outage.error)}. {cure}"
        yield problem("embedder", "waiting for its embedder", detail)
    elif not generation.ready:
        yield problem("backfilling", f"{int(coverage(db, generation.id) * 100)}% built")
    elif (seconds := age(backlog.oldest(db, generation.id))) > MAX_LAG_SECONDS:
        yield problem("lagging", f"{seconds:.0f} s behind")


def _capitalized(text: str) -> str:
    return text[0].upper() + text[1:]


def of_shard(
    config: Config, shard: Shard, db: sqlite3.Connection, *, open_the_source: bool
) -> Health:
    """Return the problems that affect all of a shard's indexes, for a search.

    The events in the outbox are counted only with `open_the_source`.
    """
    health = _of_files(config, shard, db, SyncState.read(db), open_the_source=open_the_source)
    source_of(config, shard).examine_remote(health, for_search=True)
    return health


def _of_files(
    config: Config, shard: Shard, db: sqlite3.Connection, state: SyncState, *, open_the_source: bool
) -> Health:
    health = Health(shard.number)
    if damage := recorded_fault(shard, "damaged"):
        cure = "Running workers build it again, and so does `ftsync verify --repair`."
        health.add("damaged", "has a corrupt index file.", f"{shard.index_file}: {damage}. {cure}")
    if stall := recorded_fault(shard, "stalled"):
        health.add("stalled", "is stalled.", stall)
    if (source_inode := inode(shard.source)) is None:
        health.add("unreadable", "cannot be read.", f"{shard.source}: no such file.")
        return health
    is_caught_up = state.is_caught_up(FileStats.of(shard.source))
    if state.polled_at and not is_caught_up:
        if state.polled_at > now_ms():  # the clock has been stepped back
            health.add_waiting(modified_at(shard))
        elif modified_at(shard) > state.polled_at:
            # No event gives the commit's time, so assume that it came just after the last poll.
            health.add_waiting(state.polled_at)
    if is_caught_up or not open_the_source:
        if state.source_inode not in (None, source_inode):
            health.problems.append(unchecked(shard.number))
        if meta.has_flag(db, "missing_tables"):
            _add_no_outbox(health)
        if open_the_source and state.idle:
            health.outbox_rows = state.idle.outbox_rows
            health.add_waiting(None)
            source_of(config, shard, state.capture).examine(None, state, health)
        return health
    try:
        _examine_source(config, shard, state, health)
    except StorageError as error:
        health.add("unreadable", "cannot be read.", str(error))
    return health


def _examine_source(config: Config, shard: Shard, state: SyncState | None, health: Health) -> None:
    """Open the source, and add the changes that wait there to `health`.

    `state` is None if the index file cannot be read.
    """
    with closing(open_source(shard)) as source, source_errors(shard), snapshot(source):
        if state:
            source_of(config, shard, state.capture).examine(source, state, health)
        if state and state.writers_report and not outbox.has_tables(source):
            _add_no_outbox(health)
        if not has_table(source, outbox.TABLE):
            if state and not state.writers_report and not state.matches(source, shard):
                health.problems.append(unchecked(shard.number))
            return
        first = outbox.first_id(source)
        last, applied = outbox.head(source).id, first - 1
        # If the watermark's row has been trimmed, the workers have moved on since `state` was read.
        # That is not a sign of a replaced source.
        if state and not 0 < state.watermark < first:
            if outbox.contains(source, state.position):
                applied = max(state.watermark, applied)
            if state.source_inode is not None and not state.matches(source, shard):
                health.problems.append(unchecked(shard.number))
        health.outbox_rows = last - first + 1
        health.pending_events = max(health.pending_events, last - applied)
        waiting = source.execute(
            f"SELECT CAST(created_at AS INTEGER) FROM {outbox.TABLE} WHERE id > ? ORDER BY id LIMIT 1",
            (applied,),
        ).fetchone()
        health.add_waiting(waiting and waiting[0])


def _check_applied_capture(config: Config, state: SyncState, health: Health) -> None:
    """Report a switch away from the outbox that is in the config but has not been applied.

    Producers that read the new config stop reporting changes, while the workers still wait for them.
    """
    capture = config.project.capture
    if config.project.writers_report or state.capture == capture:
        return
    with suppress(ConfigError):
        if load_project(config.project.origin).capture == capture:  # the file may have changed back
            predicate = f'is not set up for capture = "{capture}".'
            health.add("not_built", predicate, "Run `ftsync apply`.")


def _add_no_outbox(health: Health) -> None:
    health.add(
        "no_outbox",
        "has lost ftsync's tables, _ftsync_outbox or _ftsync_watch, so writes are not reported and "
        "each means a reconcile. Run `ftsync apply`, and keep migration tools from dropping them.",
    )
