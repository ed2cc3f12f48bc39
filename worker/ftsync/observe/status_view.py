"""The tables that `status` draws."""

import time
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import pairwise

from rich.console import Group
from rich.table import Table
from rich.text import Text

from ftsync.observe.status import IndexStatus, ShardStatus, Status
from ftsync_producers.shared.terminal import escape_controls

SPARK_LENGTH = 16
LOCALES_SHOWN = 6
SLOW_LAG_SECONDS = 5

_BARS = "▁▂▃▄▅▆▇█"


class History:
    """Each shard's recent lag and throughput."""

    def __init__(self) -> None:
        self._samples: dict[int, deque[tuple[float, float, int]]] = {}
        """For each shard: the time, the lag and the count of applied events at each refresh."""

    def columns(self, shard: ShardStatus) -> list[str]:
        """Record a sample, and return the cells of the shard's two sparkline columns."""
        samples = self._samples.setdefault(shard.shard, deque(maxlen=SPARK_LENGTH + 1))
        samples.append((time.monotonic(), shard.health.lag_seconds or 0, shard.events))
        rates = [max(b[2] - a[2], 0) / (b[0] - a[0]) for a, b in pairwise(samples)]
        lags = [lag for _, lag, _ in samples][-SPARK_LENGTH:]
        return [_sparkline(lags), f"{rates[-1]:,.0f} {_sparkline(rates)}" if rates else ""]


def _sparkline(values: Sequence[float]) -> str:
    top = max(values) or 1
    return "".join(_BARS[round(value / top * (len(_BARS) - 1))] for value in values)


def render(status: Status, capture: str, history: History | None) -> Group:
    trends = ["lag trend", "events/s"] if history else []
    shards = Table("shard", "lag", "events", "entities", "workers", *trends, box=None)
    indexes = Table("shard", "index", "entities", "coverage", "failed", "locales", box=None)
    for shard in status.shards:
        trends = history.columns(shard) if history else []
        shards.add_row(str(shard.shard), *_shard_cells(shard), *trends)
        for index in shard.indexes:
            indexes.add_row(str(shard.shard), *_index_cells(index))
    redis = escape_controls(f"Redis: {status.redis} ({status.redis_error or 'reachable'})")
    head = Text(f"Project: {status.project}\n{redis}\nCapture on this Python: {capture}\n")
    notes = (Text(escape_controls(note), "yellow") for note in _notes(status))
    return Group(head, shards, Text(), *_connector_table(status), indexes, *notes)


def _shard_cells(shard: ShardStatus) -> Iterator[str | Text]:
    lag = shard.health.lag_seconds
    color = "green" if lag is not None and lag < SLOW_LAG_SECONDS else "red"
    yield Text("?" if lag is None else f"{lag:,.2f} s", color)
    yield f"{shard.health.pending_events:,} due"
    yield f"{shard.pending_entities:,} due"
    yield Text("?" if shard.workers is None else str(shard.workers), "" if shard.workers else "red")


def _index_cells(index: IndexStatus) -> list[str | Text]:
    common = sorted(index.locales.items(), key=lambda item: -item[1])
    locales = [f"{tag} {n / max(index.entities, 1):.0%}" for tag, n in common[:LOCALES_SHOWN]]
    if len(common) > LOCALES_SHOWN:
        locales.append(f"{len(common) - LOCALES_SHOWN} more")
    coverage = f"{int(index.coverage * 100)}%"
    failed = Text(f"{index.failed:,}", "red" if index.failed else "")
    return [index.name, f"{index.entities:,}", coverage, failed, ", ".join(locales)]


def _connector_table(status: Status) -> list[Table | Text]:
    rows = {shard.shard: shard.report.row for shard in status.shards if shard.report.row}
    headings = list(dict.fromkeys(heading for row in rows.values() for heading in row))
    table = Table("shard", *headings, box=None)
    for shard, row in rows.items():
        table.add_row(str(shard), *(row.get(heading, "") for heading in headings))
    return [table, Text()] if rows else []


def _notes(status: Status) -> Iterator[str]:
    for shard in status.shards:
        where = f"Shard {shard.shard}:"
        yield from map(str, shard.health.problems)
        yield from shard.report.warnings
        if shard.unapplied:
            yield f"{where} the config has changed for {', '.join(shard.unapplied)}. Run `ftsync apply`."
        if shard.reconciling:
            yield f"{where} a backfill or reconcile is under way."
        if shard.failed_events:
            yield f"{where} {shard.failed_events:,} malformed events. See `ftsync failed list`."
        for index in shard.indexes:
            if index.unwatched:
                yield (
                    f"{where} writers do not report all that {index.name} reads, "
                    f"so each commit is a reconcile. Run `ftsync apply`."
                )
            if index.abandoned:
                yield f"{where} the last rebuild of {index.name} was abandoned: {index.abandoned}."
            if index.rebuild is not None:
                yield f"{where} {index.name} is being rebuilt ({int(index.rebuild * 100)}%)."
