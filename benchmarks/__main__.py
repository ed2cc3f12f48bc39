"""Prints a Markdown table, and exits 1 if a target is missed. Arguments name the parts to run."""

import logging
import os
import platform
import sqlite3
import sys

from benchmarks import (
    application,
    code,
    d1,
    default_config,
    large,
    many_shards,
    relevance,
    search_box,
    searches,
    shapes,
    wal,
    workers,
    writers,
)

PARTS = {
    "default-config": default_config.run,
    "application-writers": application.writers,
    "application-large": application.large_source,
    "application-no-timeout": application.no_busy_timeout,
    "writers": writers.run,
    "backlog": workers.backlog,
    "backfill": workers.backfill,
    "latency": workers.latency,
    "fan-out": workers.fan_out,
    "scaling": workers.scaling,
    "idle": workers.idle,
    "shapes": shapes.run,
    "many-shards": many_shards.run,
    "search": searches.recipes,
    "library": searches.library,
    "relevance": relevance.cranfield,
    "best": search_box.searching,
    "best-upkeep": search_box.keeping,
    "code": code.run,
    "vectors": code.vectors,
    "wal-latency": wal.latency,
    "wal-downtime": wal.downtime,
    "wal-backfill": wal.backfill,
    "wal-scaling": wal.scaling,
    "wal-idle": wal.idle,
    "d1-freshness": d1.freshness,
    "d1-cost": d1.cost,
    "d1-search": d1.search,
}
OPT_IN = {"large": large.run}


def main(names):
    if unknown := set(names) - {*PARTS, *OPT_IN}:
        sys.exit(f"There is no part {min(unknown)}. Choose from {', '.join(PARTS | OPT_IN)}.")
    for name in ("FTSYNC_REDIS_URL", "FTSYNC_CONFIG"):
        os.environ.pop(name, None)
    logging.disable(logging.WARNING)
    print(
        f"Python {platform.python_version()}, SQLite {sqlite3.sqlite_version}, {os.cpu_count()} cores\n"
    )
    print("| Measure | Result | Target | | Medians |\n|---|---|---|---|---|")
    missed = 0
    for name in names or PARTS:
        for row in (PARTS | OPT_IN)[name]():
            print(row, flush=True)
            missed += not row.met
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
