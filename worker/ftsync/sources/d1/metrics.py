"""The metrics of the hops between D1 and the index file."""

from collections.abc import Iterator, Sequence

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from ftsync.observe.families import family
from ftsync.observe.status import ShardStatus
from ftsync.sources.d1.state_file import HOPS

_TOTALS = {
    "d1_rows_read": "Rows that D1 has billed as read.",
    "d1_rows_written": "Rows that D1 has billed as written.",
    "d1_request_seconds": "Time spent in requests to the gateway.",
}


def metrics(statuses: Sequence[ShardStatus]) -> Iterator[Metric]:
    shards = [(status.shard, status.d1) for status in statuses if status.d1]
    hops = ("poll", *HOPS)
    yield family(
        GaugeMetricFamily,
        "d1_failures",
        "Requests that have failed in a row.",
        "shard hop",
        [([n, hop], d1.failures.get(hop, 0)) for n, d1 in shards for hop in HOPS],
    )
    yield family(
        GaugeMetricFamily,
        "d1_lag_seconds",
        "Age of the oldest change that is waiting at a hop.",
        "shard hop",
        [([n, hop], lag) for n, d1 in shards for hop, lag in d1.lag_seconds.items()],
    )
    yield family(
        GaugeMetricFamily,
        "d1_pending",
        "Events and rows to pull, tables to compare, and entities to publish.",
        "shard hop",
        [([n, hop], count) for n, d1 in shards for hop, count in d1.pending.items()],
    )
    yield family(
        CounterMetricFamily,
        "d1_requests",
        "Requests to the gateway. The shards that share a poll each count their part of it.",
        "shard hop outcome",
        [
            ([n, hop, outcome], d1.counts.get(("d1_requests", (hop, outcome)), 0))
            for n, d1 in shards
            for hop in hops
            for outcome in ("ok", "error")
        ],
    )
    for name, meaning in _TOTALS.items():
        samples = [([n, hop], d1.counts.get((name, (hop,)), 0)) for n, d1 in shards for hop in hops]
        yield family(CounterMetricFamily, name, meaning, "shard hop", samples)
