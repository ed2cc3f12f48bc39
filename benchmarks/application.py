"""Measures how ftsync affects an application, and the cost of closing an idle source.

These benchmarks use the config that `init` writes.
"""

import os
import shutil
import sqlite3
import statistics
import time
from contextlib import closing, contextmanager
from functools import partial
from itertools import count

from benchmarks import workload
from benchmarks.report import Row, listed, medians, show
from benchmarks.workers import LARGE
from benchmarks.workload import EDIT, scratch, template
from tests.helpers.harness import example_as_init_writes, fts
from tests.helpers.servers import until

ROUNDS = 7
# 200 MB, all of it in the one table that the index reads, so that a page scan reads it all.
NOTES = """
    CREATE TABLE notes (id INTEGER PRIMARY KEY, title TEXT, body TEXT);
    CREATE TABLE visits (at);
    WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 245000)
    INSERT INTO notes SELECT i, 'note ' || (i % 5000), hex(randomblob(390)) FROM n"""


@contextmanager
def running(**settings):
    with workload.project(capture="wal", **settings) as made:
        service = workload.start_workers(made)
        made.until_idle(service)
        yield made, service


def connect(path, timeout=5):
    db = sqlite3.connect(path, isolation_level=None, timeout=timeout)
    try:
        db.execute("PRAGMA synchronous = NORMAL")
    except sqlite3.Error:
        db.close()
        raise
    return closing(db)


def large_source():
    indexes = {"notes": fts("SELECT id, title FROM notes")}
    with running(schema=NOTES, indexes=indexes) as (made, service):
        megabytes = made.sources[0].stat().st_size / 1e6
        yield first_write(made, service, megabytes)
        yield from kept_connection(made, service)
        made.cli("verify")


def first_write(made, service, megabytes):
    times = []
    for number in range(15):
        made.until_idle(service)
        time.sleep(1.2)  # until the worker has backed off to its slowest polling
        started, word = time.perf_counter(), f"zq{number}x"
        with connect(made.sources[0]) as db:
            db.execute("UPDATE notes SET title = ? WHERE id = ?", (word, 1 + number * 16_000))
        match = "SELECT 1 FROM notes_fts WHERE notes_fts MATCH ?"
        until(partial(made.index_rows, match, word))
        times.append(time.perf_counter() - started)
    detail = f"median {show(statistics.median(times))}, {made.count('page_scans'):.0f} scans"
    measure = (
        f"A closing application's first write until searchable, on {megabytes:.0f} MB, at worst"
    )
    return Row(measure, detail, max(times) * 1000, " ms", at_most=500)


def kept_connection(made, service):
    with connect(made.sources[0], timeout=0.25) as db:
        db.execute("PRAGMA wal_autocheckpoint = 5")
        db.execute("INSERT INTO visits VALUES (0)")
        made.until_idle(service)
        before = made.count("page_scans")
        for number in range(12):
            db.execute("UPDATE notes SET title = 'kept' WHERE id = ?", (7 + number * 20_000,))
            made.until_idle(service)
        scans = made.count("page_scans") - before
        yield Row("Page scans, while it keeps its connection", "12 writes", scans, "", at_most=0)
        for number in workload.paced(range(80), 4):
            db.execute("INSERT INTO visits VALUES (?)", (number,))
            if number % 4 == 3:
                assert db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0] == 0
        made.until_idle(service)
        scans = made.count("page_scans") - before - scans
        yield Row("The same, truncating its WAL every second", "80 writes", scans, "", at_most=0)


def writers():
    """Report means and not medians, so that the commits which checkpoint count too."""
    seeds = count(1)

    def keeping(path, commits, per_second):
        with connect(path) as db:
            return mean_seconds(lambda edit: db.execute(EDIT, edit), commits, per_second)

    def reopening(path, commits, per_second):
        return mean_seconds(partial(write_and_close, path), commits, per_second)

    def mean_seconds(write, commits, per_second):
        spent = 0
        for edit in workload.paced(workload.edits(commits, LARGE, next(seeds)), per_second):
            started = time.perf_counter()
            write(edit)
            spent += time.perf_counter() - started
        made.until_idle(service)
        return spent / commits

    settings = example_as_init_writes("recipes")[1] | {"copy": template(LARGE)}
    with scratch() as folder, running(**settings) as (made, service):
        paths = {"alone": shutil.copy(template(LARGE), folder), "beside ftsync": made.sources[0]}
        os.sync()
        for measure, writer, commits, per_second in (
            ("keeps its connection, at 500 commits a second", keeping, 2000, 500),
            ("keeps its connection, flat out", keeping, 10_000, None),
            ("closes after each commit, at 20 a second", reopening, 60, 20),
            ("closes after each commit, flat out", reopening, 1000, None),
            ("closes after each commit, with a pause before each", reopening, 1, None),
        ):
            rivals = {
                name: partial(writer, path, commits, per_second) for name, path in paths.items()
            }
            times = medians(rivals, ROUNDS if commits > 1 else 3 * ROUNDS)
            ratio = times["beside ftsync"] / times["alone"]
            yield Row(f"A writer that {measure}", listed(times), ratio, "× alone", at_most=1.1)
        made.cli("verify")


def write_and_close(path, edit, timeout=5):
    with connect(path, timeout) as db:
        db.execute(EDIT, edit)


def no_busy_timeout():
    """Write at the worst time: just as the worker closes the source's last connection."""
    size, writes = 1000, 2000
    settings = example_as_init_writes("recipes")[1] | {"copy": template(size)}
    with running(**settings) as (made, _):
        failed = 0
        for number, edit in enumerate(workload.edits(writes, size)):
            time.sleep(0.04 + number % 100 / 2000)
            try:
                write_and_close(made.sources[0], edit, timeout=0)
            except sqlite3.OperationalError:
                failed += 1
    detail = f"{failed} of {writes:,}, 40 to 90 ms apart"
    yield Row("Writes that fail with no busy timeout", detail, failed / writes * 100, "%")
