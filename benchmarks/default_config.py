"""The README's figures: the config that `init` writes, beside triggers and a bare `INSERT … SELECT`."""

import os
import random
import sqlite3
import statistics
from contextlib import closing
from functools import partial
from itertools import count

from benchmarks import rivals, wal, workers, workload
from benchmarks.report import Row, listed, medians, percentile, timed
from benchmarks.workload import EDIT, plain, start_workers, template, tuned
from tests.helpers.harness import example_as_init_writes

SIZE = 20_000
COMMITS_PER_SECOND = 100


def project(**options):
    _, settings = example_as_init_writes("recipes")
    return workload.project(capture="wal", copy=template(SIZE), **settings, **options)


def run():
    yield backfill()
    with project() as made:
        start_workers(made)
        yield from writing(made)
        yield from latency(made)
        made.producer.wait()
        yield from searching(made)
        made.cli("verify")


def backfill():
    def floor():
        with plain(SIZE) as db:
            return timed(lambda: rivals.add_index(db, triggers=False))

    def ftsync():
        with project(applied=False) as made:
            return timed(made.apply)

    times = medians({"INSERT … SELECT": floor, "ftsync apply": ftsync})
    ratio = times["ftsync apply"] / times["INSERT … SELECT"]
    return Row(f"Default config: backfill of {SIZE:,} recipes", listed(times), ratio, "× the floor")


def writing(made):
    seeds = count(1)

    def one_commit(db):
        def commit(edit):
            with db:
                db.execute(EDIT, edit)

        edits = workload.edits(500, SIZE, next(seeds))
        seconds = statistics.median(timed(partial(commit, edit)) for edit in edits)
        made.producer.wait()
        return seconds

    with (
        plain(SIZE) as alone,
        plain(SIZE) as triggers,
        closing(tuned(sqlite3.connect(made.sources[0]))) as beside,
    ):
        rivals.add_index(triggers, triggers=True)
        os.sync()
        writers = {"no index": alone, "triggers": triggers, "ftsync": beside}
        times = medians({name: partial(one_commit, db) for name, db in writers.items()}, rounds=5)
    yield Row("A one-row commit", listed(times), times["ftsync"] / times["no index"], "× no index")
    yield Row("The same", "", times["triggers"] / times["ftsync"], "× faster than with triggers")


def latency(made):
    edits = workload.edits(1500, SIZE)
    times = workers.latencies(made, edits, COMMITS_PER_SECOND, progress=wal.progress)
    measure = f"Commit to searchable at {COMMITS_PER_SECOND} commits/s"
    yield Row(f"{measure}, p50", f"{len(times):,} commits", percentile(times, 0.5), " ms")
    yield Row("The same, p99", f"slowest {max(times):.0f} ms", percentile(times, 0.99), " ms")


def searching(made):
    titles = random.Random(0).sample(made.rows("SELECT title FROM recipes"), 100)
    queries = [" ".join(title.split()[:2]) for (title,) in titles]
    times = [timed(partial(made.search, query)) * 1000 for query in queries]
    yield Row("Searching for a title's first two words, p50", "", percentile(times, 0.5), " ms")
    yield Row("The same, p95", "", percentile(times, 0.95), " ms")
