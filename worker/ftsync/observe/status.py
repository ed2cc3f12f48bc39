"""Reading each shard's current status from its files and from Redis. No large table is scanned."""

import sqlite3
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field

from redis import Redis, RedisError
from rq import Queue, Worker

from ftsync.admin import old_fts
from ftsync.config import Config
from ftsync.connector import Report
from ftsync.destinations.registry import destinations_of
from ftsync.health import check
from ftsync.indexfile import catalog, counters, failures, meta, pending, progress, scans
from ftsync.indexfile.files import open_index
from ftsync.problems import Health
from ftsync.queue import streams
from ftsync.queue.probe import probe
from ftsync.queue.queues import queues_of
from ftsync.sources.registry import source_of
from ftsync.storage.connections import snapshot
from ftsync.storage.sizes import Sizes, sizes
from ftsync_producers.shared.changes import broker
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.errors import StorageError
from ftsync_producers.shared.state import SyncState

# Direct events are counted by reading them, so the count stops at this number.
MAX_DIRECT_COUNTED = 2000


@dataclass(frozen=True)
class IndexStatus:
    name: str
    kind: str
    entities: int
    coverage: float
    locales: dict[str, int]
    """How many entities have text in each locale."""
    rebuild: float | None
    """During a rebuild: how complete the new generation is, from 0 to 1."""
    abandoned: str | None
    """Why the last rebuild was abandoned, if it was."""
    failed: int
    paused: str | None
    unwatched: bool
    """The watch list lacks something that the index reads, so each commit costs a reconcile."""


@dataclass
class ShardStatus:
    shard: int
    sizes: Sizes
    health: Health
    pending_entities: int = 0
    reconciling: bool = False
    events: int = 0
    capture: str | None = None
    """The `capture` setting that was last applied."""
    failed_events: int = 0
    workers: int | None = None
    queues: dict[str, int] = field(default_factory=dict)
    indexes: list[IndexStatus] = field(default_factory=list)
    unapplied: list[str] = field(default_factory=list)
    counts: counters.Counts = field(default_factory=dict)
    stream_cursor: str = streams.START
    report: Report = field(default_factory=Report)

    @property
    def error(self) -> str | None:
        """Why the shard's files cannot be used, or None if they can."""
        causes = "unreadable", "damaged", "no_outbox"
        faults = (problem for problem in self.health.problems if problem.cause in causes)
        return next((fault.detail or fault.summary for fault in faults), None)


@dataclass(frozen=True)
class Status:
    project: str
    redis: str
    redis_reachable: bool
    redis_error: str | None
    shards: list[ShardStatus]


def read_status(config: Config, shards: Sequence[Shard], redis: Redis) -> Status:
    statuses = [_read_shard(config, shard.current()) for shard in shards]
    problem = None
    try:
        probe(redis, config.project)
        for status in statuses:
            _add_redis(config, status, redis)
    except RedisError as error:
        problem = broker.explain(error)
        # Workers always have the embedded server running, so without it there are no workers.
        if config.project.redis_url is None:
            for status in statuses:
                status.workers = 0
    address = broker.describe(config.project)
    return Status(config.project.name, address, not problem, problem, statuses)


def _read_shard(config: Config, shard: Shard) -> ShardStatus:
    status = ShardStatus(shard.number, sizes(shard), check(config, shard))
    report, is_read = status.report, False
    report.warnings += old_fts.warnings(config, shard)
    # If the index file cannot be read, `check` has already recorded the reason as a problem.
    with suppress(StorageError, sqlite3.Error), closing(open_index(shard)) as db, snapshot(db):
        _add_index_file(status, db)
        status.unapplied = config.unapplied(catalog.definitions(db))
        source, is_read = source_of(config, shard, status.capture), True
        if meta.has_flag(db, "not_in_wal_mode"):
            report.warnings.append(
                f"{shard.name} is not in WAL mode, so {source.cost_outside_wal_mode}its writers wait "
                "while ftsync reads. To end that, have the application use PRAGMA journal_mode = WAL."
            )
        for connector in (source, *destinations_of(config, shard)):
            report.metrics |= connector.metrics
            connector.report(db, status.health, report)
    if not is_read:
        source_of(config, shard).report(None, status.health, report)
    return status


def _add_index_file(status: ShardStatus, db: sqlite3.Connection) -> None:
    state, generations = SyncState.read(db), catalog.generations(db)
    abandoned = progress.abandoned_rebuilds(db)
    for generation in (g for g in generations if g.live):
        building = [g.id for g in generations if g.name == generation.name and not g.live]
        status.indexes.append(
            IndexStatus(
                generation.name,
                generation.definition.spec.kind,
                progress.entity_count(db, generation.id),
                progress.coverage(db, generation.id),
                {tag: size for tag, size in generation.store.locale_sizes().items() if size},
                progress.coverage(db, building[0]) if building else None,
                abandoned.get(generation.name),
                failures.summary(db, generation.id)[0],
                failures.pause_reason(db, generation.id),
                progress.recorded_plan(db, generation.id)[1],
            )
        )
    status.indexes.sort(key=lambda index: index.name)
    status.failed_events, _ = failures.summary(db, None)
    status.pending_entities, status.reconciling = pending.total(db), bool(scans.running(db))
    status.counts, status.stream_cursor = counters.read(db), state.stream_cursor
    status.capture = state.capture
    status.events = int(status.counts.get(("events", ()), 0))


def _add_redis(config: Config, status: ShardStatus, redis: Redis) -> None:
    names = queues_of(config, config.project.shard(status.shard))
    queues = {name: Queue(broker.key(config.project, status.shard, name), redis) for name in names}
    status.queues = {name: len(queue) for name, queue in queues.items()}
    keys = Worker.all_keys(queue=queues["live"])
    status.workers = int(redis.exists(*keys)) if keys else 0
    if direct := streams.direct_events(
        redis, config.project, status.shard, status.stream_cursor, MAX_DIRECT_COUNTED
    ):
        status.health.pending_events += len(direct)
        status.health.add_waiting(broker.stream_order(direct[0].id)[0])
