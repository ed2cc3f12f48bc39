"""How each shard stands, read from its files at this moment. No big table is scanned."""

import sqlite3
import statistics
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field

from redis import Redis, RedisError
from rq import Worker

from ftsync.admin import old_fts
from ftsync.config import Config
from ftsync.health import check
from ftsync.indexfile import (
    catalog,
    counters,
    failures,
    meta,
    pending,
    progress,
    scans,
)
from ftsync.indexfile.files import open_index
from ftsync.indexfile.progress import coverage
from ftsync.problems import Health, age
from ftsync.queue import streams
from ftsync.queue.probe import probe
from ftsync.queue.queues import kinds_of, queue
from ftsync.sources.d1 import status as hops
from ftsync.sources.d1.state_file import Hop
from ftsync.sources.d1.status import Inbound, Outbound
from ftsync.sources.wal import shadow
from ftsync.storage.connections import snapshot
from ftsync.storage.sizes import Sizes, sizes
from ftsync_producers.shared.changes import broker
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.errors import StorageError
from ftsync_producers.shared.state import SyncState

# Direct events are counted by reading them, so a longer backlog is reported as this.
MAX_DIRECT_COUNTED = 2000
# A scan that is longer than this takes more time than noticing and indexing a write do.
SLOW_SCAN_MS = 30


@dataclass(frozen=True)
class IndexStatus:
    name: str
    kind: str
    entities: int
    coverage: float
    locales: dict[str, int]
    """How many entities have text in each locale."""
    rebuild: float | None
    """How complete the generation being built beside this one is."""
    abandoned: str | None
    """Why its last rebuild was given up."""
    failed: int
    paused: str | None
    unwatched: bool
    """Writers do not report all that it reads, so every commit is a reconcile until `apply` is run."""


@dataclass(frozen=True)
class D1Status:
    database: str
    lag_seconds: dict[str, float]
    pending: dict[str, int]
    failures: dict[Hop, int]
    rows_read: int
    rows_written: int
    counts: counters.Counts


@dataclass
class ShardStatus:
    shard: int
    sizes: Sizes
    health: Health
    pending_entities: int = 0
    reconciling: bool = False
    events: int = 0
    capture: str | None = None
    """As applied: "outbox" or "wal"."""
    shadow_bytes: int = 0
    failed_events: int = 0
    workers: int | None = None
    queues: dict[str, int] = field(default_factory=dict)
    indexes: list[IndexStatus] = field(default_factory=list)
    unapplied: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    counts: counters.Counts = field(default_factory=dict)
    stream_cursor: str = streams.START
    d1: D1Status | None = None

    @property
    def error(self) -> str | None:
        """Why its files cannot be used as they are."""
        found = (
            p for p in self.health.problems if p.cause in ("unreadable", "damaged", "no_outbox")
        )
        return next((problem.detail or problem.summary for problem in found), None)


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
        if config.project.redis_url is None:  # the embedded server runs whenever a supervisor does
            for status in statuses:
                status.workers = 0
    address = broker.describe(config.project)
    return Status(config.project.name, address, not problem, problem, statuses)


def _read_shard(config: Config, shard: Shard) -> ShardStatus:
    status = ShardStatus(shard.number, sizes(shard), check(config, shard))
    status.warnings, outbound = old_fts.warnings(config, shard), Outbound()
    # Why the file cannot be read is among the shard's problems.
    with suppress(StorageError, sqlite3.Error), closing(open_index(shard)) as db, snapshot(db):
        _add_index_file(status, db)
        status.warnings += _costs(config, shard, db)
        status.unapplied = config.unapplied(catalog.definitions(db))
        outbound = hops.outbound(db)
    if shard.binding:
        with suppress(StorageError, sqlite3.Error):
            status.d1 = _d1_status(shard.binding, status.health, hops.inbound(shard), outbound)
    return status


def _costs(config: Config, shard: Shard, db: sqlite3.Connection) -> Iterator[str]:
    """What the application's way of using its database costs, and the cure."""
    position = SyncState.read(db).wal
    if meta.has_flag(db, "not_in_wal_mode"):
        scans = "each commit costs a page scan, and " if position else ""
        yield (
            f"{shard.name} is not in WAL mode, so {scans}its writers wait while ftsync reads. "
            "To end that, have the application use PRAGMA journal_mode = WAL."
        )
    elif position and config.settings.release_source and len(position.reopening_ms) > 2:
        usual = statistics.median(position.reopening_ms)
        if usual > SLOW_SCAN_MS:
            yield (
                f"{shard.name} is closed by the application between writes, so most of the time "
                f"to index one goes to a page scan ({usual:,.0f} ms). Keep a connection open in "
                "the application, or set release_source = false."
            )


def _d1_status(binding: str, health: Health, inbound: Inbound, outbound: Outbound) -> D1Status:
    def total(name: str) -> int:
        return int(sum(value for (own, _), value in inbound.counts.items() if own == name))

    return D1Status(
        database=binding,
        lag_seconds={
            "pull": age(inbound.since),
            "index": health.index_lag_seconds,
            "publish": age(outbound.since),
        },
        pending={
            "pull": inbound.events + inbound.rows,
            "compare": inbound.tables,
            "publish": outbound.entities,
        },
        failures={hop: fault.failures for hop, fault in inbound.link.faults.items()},
        rows_read=total("d1_rows_read"),
        rows_written=total("d1_rows_written"),
        counts=inbound.counts,
    )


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
                coverage(db, generation.id),
                {tag: size for tag, size in generation.store.locale_sizes().items() if size},
                coverage(db, building[0]) if building else None,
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
    status.capture = "wal" if state.wal else "outbox"
    status.shadow_bytes = shadow.total_size(db) if state.wal else 0
    status.events = int(status.counts.get(("events", ()), 0))


def _add_redis(config: Config, status: ShardStatus, redis: Redis) -> None:
    kinds = kinds_of(config.project.shard(status.shard))
    queues = {kind: queue(redis, config.project, status.shard, kind) for kind in kinds}
    status.queues = {kind: len(each) for kind, each in queues.items()}
    keys = Worker.all_keys(queue=queues["live"])
    status.workers = int(redis.exists(*keys)) if keys else 0
    if direct := streams.direct_events(
        redis, config.project, status.shard, status.stream_cursor, MAX_DIRECT_COUNTED
    ):
        status.health.pending_events += len(direct)
        status.health.add_waiting(broker.stream_order(direct[0].id)[0])
