"""The health, status and metrics of a D1 shard's stages, read from its files."""

import sqlite3
from contextlib import closing
from dataclasses import dataclass
from itertools import product

from ftsync.connector import MetricFamily, Report
from ftsync.indexfile import counters
from ftsync.problems import Health, age
from ftsync.sources.d1 import state_file
from ftsync.sources.d1.state_file import STAGES, SessionState
from ftsync.storage.damage import reason
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.errors import StorageError
from ftsync_producers.shared.sqlite.database import open_existing
from ftsync_producers.shared.state import now_ms

# A poll may be this late before the silence counts as lag.
GRACE_MS = 3000
# One lost request is routine and is retried at once, so a fault is reported only from the second.
FAILURES_REPORTED = 2

_PHRASES = {"pull": "pull from", "compare": "be compared with", "publish": "publish to"}

METRICS = {
    "d1_failures": MetricFamily("gauge", "Requests that have failed in a row.", "hop"),
    "d1_lag_seconds": MetricFamily("gauge", "Age of the oldest change waiting at a stage.", "hop"),
    "d1_pending": MetricFamily(
        "gauge", "Events and rows to pull, tables to compare, and entities to publish.", "hop"
    ),
    "d1_requests": MetricFamily(
        "counter",
        "Requests to the gateway. The shards that share a poll each count their part of it.",
        "hop outcome",
    ),
    "d1_rows_read": MetricFamily("counter", "Rows that D1 has billed as read.", "hop"),
    "d1_rows_written": MetricFamily("counter", "Rows that D1 has billed as written.", "hop"),
    "d1_request_seconds": MetricFamily("counter", "Time spent in requests to the gateway.", "hop"),
}


@dataclass(frozen=True)
class Inbound:
    """The work that waits between D1 and the replica."""

    state: SessionState
    counts: counters.Counts
    events: int = 0
    rows: int = 0
    tables: int = 0
    oldest: int | None = None

    @property
    def since(self) -> int | None:
        """When the oldest change that the replica lacks was committed, or may have been."""
        state = self.state
        is_silent = now_ms() - state.heard_at > state.poll_ms + GRACE_MS
        has_news = self.events or state.stirred_at > state.heard_at or "pull" in state.faults
        unheard = state.heard_at if is_silent or has_news else None
        return min(filter(None, (self.oldest, state.outdated_at, unheard)), default=None)


def inbound(shard: Shard) -> Inbound:
    # Read the state file first. An event enters the replica's backlog before `heard_at` passes it, so
    # in this order no event is missed.
    with closing(state_file.connect(shard)) as db:
        state, counts = state_file.read(db), counters.read(db)
    if not shard.source.exists():
        return Inbound(state, counts)
    with closing(open_existing(shard.source)) as replica:
        waiting = replica.execute(
            """SELECT seen - watermark, (SELECT count(*) FROM _ftsync_lookups),
                      (SELECT count(*) FROM _ftsync_compares),
                      (SELECT min(since) FROM (SELECT min(since) AS since FROM _ftsync_lookups
                                               UNION ALL SELECT since FROM _ftsync_compares WHERE lags > 0))
               FROM _ftsync_replica"""
        ).fetchone()
    return Inbound(state, counts, *waiting)


def examine(shard: Shard, health: Health, for_search: bool) -> None:
    try:
        waiting = inbound(shard)
    except (StorageError, sqlite3.Error) as error:
        health.add("d1", "has lost track of D1.", f"{reason(error)} Is `ftsync run` running?")
        return
    # A search on this host reads the index file, so a failure to send does not affect it.
    for stage in ("pull", "compare") if for_search else STAGES:
        if waiting.state.failures(stage) >= FAILURES_REPORTED:
            health.add("d1", f"cannot {_PHRASES[stage]} D1.", waiting.state.faults[stage].error)
    health.pending_events += waiting.events
    health.add_waiting(waiting.since)


def add_to(report: Report, shard: Shard, health: Health) -> None:
    waiting = inbound(shard)
    lags = {
        "pull": age(waiting.since),
        "index": health.index_lag_seconds,
        "publish": health.unsent_seconds,
    }
    pending = {
        "pull": waiting.events + waiting.rows,
        "compare": waiting.tables,
        "publish": health.unsent,
    }
    failures = {stage: fault.failures for stage, fault in waiting.state.faults.items()}
    samples = report.samples
    samples["d1_failures"] = {(stage,): waiting.state.failures(stage) for stage in STAGES}
    samples["d1_lag_seconds"] = {(stage,): seconds for stage, seconds in lags.items()}
    samples["d1_pending"] = {(stage,): count for stage, count in pending.items()}
    for name, stage in product(METRICS, ("poll", *STAGES)):
        if METRICS[name].type == "counter":
            for labels in (
                [(stage, "ok"), (stage, "error")] if name == "d1_requests" else [(stage,)]
            ):
                samples[name][labels] = waiting.counts.get((name, labels), 0)
    read, written = (int(sum(samples[f"d1_rows_{verb}"].values())) for verb in ("read", "written"))
    report.fields["d1"] = {
        "database": shard.binding,
        "lag_seconds": lags,
        "pending": pending,
        "failures": failures,
        "rows_read": read,
        "rows_written": written,
    }
    report.row["D1"] = str(shard.binding)
    report.row |= {stage: f"{lag:,.2f} s" for stage, lag in lags.items()}
    report.row |= {"rows read": f"{read:,}", "written": f"{written:,}"}
