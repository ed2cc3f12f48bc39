"""The Prometheus metrics. All but the search metrics are read from the files when scraped."""

import platform
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict
from functools import partial
from importlib.metadata import version
from itertools import accumulate

from prometheus_client import CollectorRegistry, Counter, Histogram
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from ftsync import problems
from ftsync.indexfile.counters import SECONDS_BUCKETS, SIZE_BUCKETS, SUM
from ftsync.observe.status import IndexStatus, ShardStatus, Status
from ftsync.sources.registry import source_classes

OUTCOMES = ("written", "unchanged", "deleted", "failed")
STAGES = ("publish", "queued", "recompute", "embed", "total")
CAUSES = (
    *("untraceable", "thin_event", "cascade", "bad_link", "coarse", "unwatched", "schema_change"),
    *(
        "outbox_gap",
        "broken_history",
        "stream_reset",
        "schedule",
        "malformed",
        "sqlite_version",
        "new_shadow",
        "large_change",
        "unreadable_page",
    ),
)
SCAN_CAUSES = ("lost_track", "overwritten", "audit")

_SHARD_GAUGES: dict[str, tuple[str, Callable[[ShardStatus], float | None]]] = {
    "shard_up": ("1 if the shard's source and index file can be read.", lambda s: not s.error),
    "lag_seconds": (
        "Age of the oldest committed change that is not yet searchable.",
        lambda s: s.health.lag_seconds,
    ),
    "pending_events": (
        "Events committed or enqueued, and not yet applied.",
        lambda s: s.health.pending_events,
    ),
    "pending_entities": (
        "Entities put off to the bulk and embed queues.",
        lambda s: s.pending_entities,
    ),
    "failed_events": ("Malformed events that are set aside.", lambda s: s.failed_events),
    "outbox_rows": ("Rows in the source's outbox.", lambda s: s.health.outbox_rows),
    "shadow_bytes": (
        "Size of the shadows that capture from the WAL keeps.",
        lambda s: s.report.shadow_bytes,
    ),
    "workers": ("Live workers that serve the shard.", lambda s: s.workers),
}
_INDEX_GAUGES: dict[str, tuple[str, Callable[[IndexStatus], float]]] = {
    "failed_entities": ("Entities that are recorded as failed.", lambda i: i.failed),
    "indexed_entities": ("Entities in the live index.", lambda i: i.entities),
    "coverage_ratio": ("How much of the first backfill is done.", lambda i: i.coverage),
    "backfill_progress_ratio": (
        "How much of the newest backfill or rebuild is done.",
        lambda i: i.coverage if i.rebuild is None else i.rebuild,
    ),
    "index_paused": ("1 while the index's query cannot run.", lambda i: i.paused is not None),
    "index_unwatched": (
        "1 while writers do not report all that the index reads.",
        lambda i: i.unwatched,
    ),
}


class FileCollector(Collector):
    def __init__(self, read_status: Callable[[], Status]) -> None:
        self._read_status = read_status

    def describe(self) -> Iterable[Metric]:
        return []

    def collect(self) -> Iterator[Metric]:
        status = self._read_status()
        yield from _gauges(status)
        yield from _of_connectors(status.shards)
        # A shard that cannot be read has no counters for now, rather than counters that fell to 0.
        yield from _counters([shard for shard in status.shards if shard.indexes])
        yield from _histograms(
            [shard for shard in status.shards if shard.indexes], len(status.shards)
        )


class SearchMetrics:
    """These belong to the process that answers, so exporters add up."""

    def __init__(self, registry: CollectorRegistry, indexes: Iterable[str]) -> None:
        self.requests = Counter(
            "ftsync_searches", "HTTP searches.", ["index", "outcome"], registry=registry
        )
        self.seconds = Histogram(
            "ftsync_search_seconds",
            "Time to answer an HTTP search.",
            ["index"],
            buckets=SECONDS_BUCKETS,
            registry=registry,
        )
        for index in indexes:
            self.seconds.labels(index)
            for outcome in ("ok", "degraded", "partial", "refused", "error"):
                self.requests.labels(index, outcome)


def family(
    kind: type[GaugeMetricFamily | CounterMetricFamily],
    name: str,
    meaning: str,
    labels: str,
    samples: Iterable[tuple[Sequence[object], float | None]],
) -> Metric:
    """`labels` are separated by spaces. A sample with no value is left out."""
    made = kind(f"ftsync_{name}", meaning, labels=labels.split())
    for values, value in samples:
        if value is not None:
            made.add_metric([str(label) for label in values], float(value))
    return made


def _of_connectors(shards: Sequence[ShardStatus]) -> Iterator[Metric]:
    """A source's metrics are listed even where no shard has that source, so that they can be found."""
    declared = {name: each for cls in source_classes() for name, each in cls.metrics.items()}
    for shard in shards:
        declared |= shard.report.metrics
    for name, (metric_type, meaning, labels) in declared.items():
        samples = [
            ([shard.shard, *values], value)
            for shard in shards
            for values, value in shard.report.samples.get(name, {}).items()
        ]
        cls = GaugeMetricFamily if metric_type == "gauge" else CounterMetricFamily
        yield family(cls, name, meaning, f"shard {labels}", samples)


def _gauges(status: Status) -> Iterator[Metric]:
    gauge, shards = partial(family, GaugeMetricFamily), status.shards
    versions = status.project, version("ftsync"), platform.python_version(), sqlite3.sqlite_version
    yield gauge("build_info", "Always 1.", "name version python sqlite", [(versions, 1)])
    yield gauge(
        "redis_up", "1 if Redis answers and accepts writes.", "", [((), status.redis_reachable)]
    )
    for name, (meaning, of_shard) in _SHARD_GAUGES.items():
        yield gauge(name, meaning, "shard", [([s.shard], of_shard(s)) for s in shards])
    for name, (meaning, of_index) in _INDEX_GAUGES.items():
        yield gauge(
            name,
            meaning,
            "shard index",
            [([s.shard, i.name], of_index(i)) for s in shards for i in s.indexes],
        )
    behind = [
        ([s.shard, cause], any(problem.cause == cause for problem in s.health.problems))
        for s in shards
        for cause in problems.CAUSES
    ]
    yield gauge("behind", "1 while an index may be behind for this cause.", "shard cause", behind)
    depths = [([s.shard, kind], depth) for s in shards for kind, depth in s.queues.items()]
    yield gauge("queue_jobs", "Jobs waiting in each RQ queue.", "shard queue", depths)
    sizes = [([s.shard, file], size) for s in shards for file, size in asdict(s.sizes).items()]
    yield gauge("file_bytes", "Size of each file on disk.", "shard file", sizes)


def _counters(shards: Sequence[ShardStatus]) -> Iterator[Metric]:
    def counter(
        name: str,
        meaning: str,
        labels: str,
        series: Callable[[ShardStatus], Iterable[tuple[str, ...]]],
    ) -> Metric:
        samples = [
            ([s.shard, *own], s.counts.get((name, own), 0)) for s in shards for own in series(s)
        ]
        return family(CounterMetricFamily, name, meaning, f"shard {labels}", samples)

    yield counter("events", "Events applied.", "", lambda _: [()])
    yield counter("retries", "Retries of failed entities and paused indexes.", "", lambda _: [()])
    yield counter(
        "pages_read", "Pages of the source that were read to find changes.", "", lambda _: [()]
    )
    yield counter(
        "page_scans",
        "Times that every page of the watched tables was hashed.",
        "cause",
        lambda _: [(cause,) for cause in SCAN_CAUSES],
    )
    yield counter(
        "reconciles",
        "Full comparisons of an index with its query.",
        "cause",
        lambda _: [(c,) for c in CAUSES],
    )
    yield counter(
        "drift",
        "Entities that verify or the schedule found wrong.",
        "index",
        lambda s: [(i.name,) for i in s.indexes],
    )
    yield counter(
        "entities",
        "Entities recomputed.",
        "index outcome",
        lambda s: [(i.name, o) for i in s.indexes for o in OUTCOMES],
    )


def _histograms(shards: Sequence[ShardStatus], expected: int) -> Iterator[Metric]:
    def add(
        histogram: HistogramMetricFamily,
        labels: list[str],
        of: Sequence[ShardStatus],
        name: str,
        *own: str,
    ) -> None:
        bounds = [*(SIZE_BUCKETS if name == "batch" else SECONDS_BUCKETS), float("inf")]
        *counts, total = (
            sum(s.counts.get((name, (*own, str(part))), 0) for s in of)
            for part in (*range(len(bounds)), SUM)
        )
        histogram.add_metric(
            labels, list(zip(map(floatToGoString, bounds), accumulate(counts), strict=True)), total
        )

    latency = HistogramMetricFamily(
        "ftsync_sync_latency_seconds",
        "From commit to searchable, over this exporter's shards.",
        labels=[],
    )
    stages = HistogramMetricFamily(
        "ftsync_stage_seconds", "Time spent in each stage.", labels=["shard", "stage"]
    )
    batches = HistogramMetricFamily(
        "ftsync_batch_events", "Events applied in one transaction.", labels=["shard"]
    )
    if len(shards) == expected:
        add(latency, [], shards, "stage", "total")
    for shard in shards:
        add(batches, [str(shard.shard)], [shard], "batch")
        for stage in STAGES:
            add(stages, [str(shard.shard), stage], [shard], "stage", stage)
    yield from (latency, stages, batches)
