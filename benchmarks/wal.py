"""Capture from the WAL, with writers that know nothing of ftsync."""

import sqlite3
import statistics
import time
from contextlib import closing
from dataclasses import replace
from functools import partial, wraps
from itertools import count

from benchmarks import workers, workload
from benchmarks.report import Row, listed, medians, show, timed
from benchmarks.workers import LARGE, peak_private_megabytes
from benchmarks.workload import EDIT, start_workers, tuned
from ftsync.admin.repair import apply_now
from ftsync_producers.shared.changes import events

project = partial(workload.project, capture="wal")
ROUNDS = 7


def labelled(part):
    @wraps(part)
    def rows():
        return (replace(row, measure=f"WAL: {row.measure}") for row in part())

    return rows


def progress(made):
    applied = "SELECT json_extract(value, '$.mark[3]') FROM meta WHERE key = 'wal'"
    # SQLite's count of commits restarts when the last connection closes, so read it with one open.
    db = sqlite3.connect(made.sources[0])
    with db:
        db.execute(EDIT, (str(time.time()), 1))
    made.producer.wait()
    return db, made.index_rows(applied)[0][0] + 1, applied


@labelled
def latency():
    with project(LARGE) as made:
        yield from workers.latency_of(made, progress, p99=100)
        largest = (made.folder / "app.db-wal").stat().st_size / 1e6  # it never shrinks
        scans = f"{made.count('page_scans'):.0f} scans"
        yield Row(
            "The source's WAL at its largest, in all of that", scans, largest, " MB", at_most=32
        )


@labelled
def downtime():
    seeds = count(1)
    with project(LARGE) as made:
        (sync,) = made.syncs

        def catch_up():
            sync.close()
            edits, before = workload.edits(100, LARGE, next(seeds)), made.count("entities")
            with closing(tuned(sqlite3.connect(made.sources[0]))) as db:
                for item, key in edits:
                    with db:
                        db.execute(EDIT, (f"{item} edited", key))
                db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
            seconds = timed(made.sync)
            assert made.count("entities") - before == len({(key - 1) // 10 for _, key in edits})
            return seconds

        def reconcile():
            apply_now(sync.config, sync.shard, [events.ANYTHING_CHANGED.encode()])
            return timed(made.sync)

        times = medians({"catching up": catch_up, "a reconcile": reconcile})
        shadow = made.json("status")["shards"][0]["shadow_bytes"] / made.sources[0].stat().st_size
    ratio = times["catching up"] / times["a reconcile"]
    yield Row("100 edits made while stopped", listed(times), ratio, "× a reconcile", at_most=0.1)
    yield Row("The shadows' size", "", shadow * 100, "% of the source")


@labelled
def backfill():
    return workers.backfill("wal", at_most=1.7)


@labelled
def scaling():
    def single_edit(made, db, size):
        """Time edits one at a time, since a batch would share more pages in the smaller database."""
        times = []
        for edit in workload.edits(200, size, next(seeds)):
            with db:
                db.execute(EDIT, edit)
            times.append(timed(made.syncs[0].step))
        return statistics.median(times)

    seeds = count(1)
    with project(LARGE // 10) as small, project(LARGE) as large:
        rivals = {
            size: partial(
                single_edit, made, made.keep(tuned(sqlite3.connect(made.sources[0]))), size
            )
            for size, made in ((LARGE // 10, small), (LARGE, large))
        }
        one, other = medians(rivals, ROUNDS).values()
    detail = f"{show(one)} at 10,000 recipes, {show(other)} at 100,000"
    yield Row("Cost of one edit, at 10× the data", detail, other / one, "×", at_most=1.5)
    base, data = (peak_memory(size, edits_and_fan_out) for size in (LARGE // 10, LARGE))
    detail = f"{base:.0f} MB; {data:.0f} MB at 10× the data"
    yield Row(
        "Worker's peak private memory, at 10× the data", detail, data / base, "×", at_most=1.5
    )
    peak = peak_memory(LARGE, vacuum_and_delete)
    yield Row("The same through VACUUM and a million-row DELETE", "", peak, " MB", at_most=250)


def edits_and_fan_out(made, service, size):
    workers.drain(made, service, workload.edits(5000, size))
    made.bypass("UPDATE tags SET name = 'renamed' WHERE id = 1")


def vacuum_and_delete(made, service, size):
    made.bypass("VACUUM")
    made.producer.wait()
    made.bypass("DELETE FROM ingredients WHERE id > 0")


def peak_memory(size, load):
    with project(size) as made:
        service = start_workers(made)
        peak = peak_private_megabytes(
            service.workers()[0], lambda: (load(made, service, size), made.producer.wait())
        )
        made.cli("verify")
    return peak


@labelled
def idle():
    return workers.idle("wal")
