"""The Prometheus metrics. All but the search metrics are read from the files when scraped."""

import platform
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict
from functools import partial
from importlib.metadata import version
from itertools import accumulate, product

from prometheus_client import CollectorRegistry, Counter, Histogram, Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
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
    *("outbox_gap", "broken_history", "stream_reset", "schedule", "malformed", "sqlite_version"),
    *("new_shadow", "large_change", "unreadable_page"),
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
        "Entities deferred to the bulk and embed queues.",
        lambda s: s.pending_entities,
    ),
    "failed_events": ("Malformed events that are set aside.", lambda s: s.failed_events),
    "outbox_rows": ("Rows in the source's outbox.", lambda s: s.health.outbox_rows),
    "shadow_bytes": (
        "Size of the shadows that capture from the WAL keeps.",
        lambda s: s.report.shadow_bytes,
    ),
    "workers": ("Running workers that serve the shard.", lambda s: s.workers),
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
# For each counter: its help text, and the values of each label that follows `shard`. None stands for
# the names of the shard's indexes. Every combination is exported, even while its count is 0.
_COUNTERS: dict[str, tuple[str, dict[str, Sequence[str] | None]]] = {
    "events": ("Events applied.", {}),
    "retries": ("Retries of failed entities and paused indexes.", {}),
    "pages_read": ("Pages of the source that were read to find changes.", {}),
    "page_scans": ("Times that all the watched tables' pages were hashed.", {"cause": SCAN_CAUSES}),
    "reconciles": ("Full comparisons of an index with its query.", {"cause": CAUSES}),
    "drift": ("Entities that verify or the schedule found wrong.", {"index": None}),
    "entities": ("Entities recomputed.", {"index": None, "outcome": OUTCOMES}),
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
        # Leave out the counters of a shard that cannot be read. Zeros would look like a reset.
        readable = [shard for shard in status.shards if shard.indexes]
        yield from _counters(readable)
        yield from _histograms(readable, is_complete=len(readable) == len(status.shards))


class SearchMetrics:
    """Counts only the searches that this process answers, so the exporters' values can be summed."""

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


def _family(
    cls: type[GaugeMetricFamily | CounterMetricFamily],
    name: str,
    meaning: str,
    labels: str,
    samples: Iterable[tuple[Sequence[object], float | None]],
) -> Metric:
    """Build one metric. `labels` are separated by spaces, and a sample whose value is None is omitted."""
    family = cls(f"ftsync_{name}", meaning, labels=labels.split())
    for values, value in samples:
        if value is not None:
            family.add_metric([str(label) for label in values], float(value))
    return family


def _of_connectors(shards: Sequence[ShardStatus]) -> Iterator[Metric]:
    """Yield the metrics of sources and destinations.

    Every `Source` class declares its metrics even if no shard uses it, so that users can find them.
    """
    declared = {name: metric for cls in source_classes() for name, metric in cls.metrics.items()}
    for shard in shards:
        declared |= shard.report.metrics
    for name, (metric_type, meaning, labels) in declared.items():
        samples = [
            ([shard.shard, *values], value)
            for shard in shards
            for values, value in shard.report.samples.get(name, {}).items()
        ]
        cls = GaugeMetricFamily if metric_type == "gauge" else CounterMetricFamily
        yield _family(cls, name, meaning, f"shard {labels}", samples)


def _gauges(status: Status) -> Iterator[Metric]:
    gauge, shards = partial(_family, GaugeMetricFamily), status.shards
    versions = status.project, version("ftsync"), platform.python_version(), sqlite3.sqlite_version
    yield gauge("build_info", "Always 1.", "name version python sqlite", [(versions, 1)])
    reachable = [((), status.redis_reachable)]
    yield gauge("redis_up", "1 if Redis answers and accepts writes.", "", reachable)
    for name, (meaning, of_shard) in _SHARD_GAUGES.items():
        yield gauge(name, meaning, "shard", [([s.shard], of_shard(s)) for s in shards])
    for name, (meaning, of_index) in _INDEX_GAUGES.items():
        samples = [([s.shard, i.name], of_index(i)) for s in shards for i in s.indexes]
        yield gauge(name, meaning, "shard index", samples)
    behind = [
        ([s.shard, cause], any(problem.cause == cause for problem in s.health.problems))
        for s in shards
        for cause in problems.CAUSES
    ]
    yield gauge("behind", "1 while an index may be behind for this cause.", "shard cause", behind)
    depths = [([s.shard, queue], depth) for s in shards for queue, depth in s.queues.items()]
    yield gauge("queue_jobs", "Jobs waiting in each RQ queue.", "shard queue", depths)
    sizes = [([s.shard, file], size) for s in shards for file, size in asdict(s.sizes).items()]
    yield gauge("file_bytes", "Size of each file on disk.", "shard file", sizes)


def _counters(shards: Sequence[ShardStatus]) -> Iterator[Metric]:
    for name, (meaning, labels) in _COUNTERS.items():
        samples = []
        for shard in shards:
            indexes = [index.name for index in shard.indexes]
            for values in product(*(choices or indexes for choices in labels.values())):
                samples.append(([shard.shard, *values], shard.counts.get((name, values), 0)))
        yield _family(CounterMetricFamily, name, meaning, " ".join(["shard", *labels]), samples)


def _histograms(shards: Sequence[ShardStatus], *, is_complete: bool) -> Iterator[Metric]:
    def histogram(name: str, meaning: str, *labels: str) -> HistogramMetricFamily:
        return HistogramMetricFamily(f"ftsync_{name}", meaning, labels=labels)

    meaning = "From commit to searchable, over this exporter's shards."
    latency = histogram("sync_latency_seconds", meaning)
    stages = histogram("stage_seconds", "Time spent in each stage.", "shard", "stage")
    batches = histogram("batch_events", "Events applied in one transaction.", "shard")
    if is_complete:  # a sum that lacked a shard would look like a reset
        latency.add_metric([], *_buckets(shards, "stage", "total"))
    for shard in shards:
        batches.add_metric([str(shard.shard)], *_buckets([shard], "batch"))
        for stage in STAGES:
            stages.add_metric([str(shard.shard), stage], *_buckets([shard], "stage", stage))
    yield from (latency, stages, batches)


def _buckets(
    shards: Sequence[ShardStatus], name: str, *labels: str
) -> tuple[list[tuple[str, float]], float]:
    """Add up one histogram over the shards. Returns the cumulative buckets and the sum of the values."""
    bounds = [*(SIZE_BUCKETS if name == "batch" else SECONDS_BUCKETS), float("inf")]
    *counts, total = (
        sum(shard.counts.get((name, (*labels, str(part))), 0) for shard in shards)
        for part in (*range(len(bounds)), SUM)
    )
    return list(zip(map(floatToGoString, bounds), accumulate(counts), strict=True)), total
