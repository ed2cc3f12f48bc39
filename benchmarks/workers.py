"""How fast the workers catch up, and what that takes in memory and CPU."""

import itertools
import os
import signal
import sqlite3
import threading
import time
from contextlib import closing
from functools import partial
from pathlib import Path

from rq import Queue

from benchmarks import rivals, workload
from benchmarks.report import Row, listed, medians, percentile, show, timed
from benchmarks.workload import EDIT, digest, index_digest, plain, project, start_workers, tuned
from tests.helpers.harness import ROOT
from tests.helpers.servers import RedisServer, Service, descendants, freeze, until

LARGE = 100_000


def write_backlog(made, edits):
    with closing(tuned(made.producer.connect())) as db:
        for edit in edits:
            with db:
                db.execute(EDIT, edit)


def drain(made, service, edits):
    """Pause a running worker while a backlog builds, and then time how long it takes to catch up."""
    (worker,) = service.workers()
    made.producer.wait()
    freeze(worker)
    write_backlog(made, edits)
    os.kill(worker, signal.SIGCONT)
    return timed(made.producer.wait)


def backlog():
    edits, digests = workload.edits(3000, 20_000), set()

    def job_per_event():
        with plain(20_000) as db, closing(RedisServer()) as redis, workload.scratch() as folder:
            rivals.add_index(db, triggers=False)
            with db:
                db.executemany(EDIT, edits)
            path, queue = (
                db.execute("PRAGMA database_list").fetchone()[2],
                Queue(connection=redis.client),
            )
            jobs = queue.enqueue_many(
                [
                    Queue.prepare_data(rivals.refresh_one, (path, key), result_ttl=0)
                    for _, key in edits
                ]
            )
            arguments = "worker", "-w", "rq.SimpleWorker", "--quiet", "--url", redis.url
            worker = Service(folder, *arguments, module="rq.cli", env={"PYTHONPATH": str(ROOT)})
            until(lambda: not redis.client.exists(jobs[0].key))
            left = len(queue) + 1
            seconds = timed(lambda: until(lambda: not redis.client.exists(jobs[-1].key), 600))
            worker.stop()
            digests.add(digest(db))
            return seconds / left

    def ftsync():
        with project(20_000) as made:
            seconds = drain(made, start_workers(made), edits)
            digests.add(index_digest(made))
            return seconds / len(edits)

    times = medians({"a job per event": job_per_event, "ftsync": ftsync})
    assert len(digests) == 1, "the rivals ended with different indexes"
    yield Row(
        "Draining a backlog of one-row events",
        listed(times) + " an event",
        times["a job per event"] / times["ftsync"],
        "× faster than a job per event",
        20,
    )


def backfill(capture="outbox", at_most=1.5):
    digests = set()

    def floor():
        with plain(LARGE) as db:
            seconds = timed(lambda: rivals.add_index(db, triggers=False))
            digests.add(digest(db))
            return seconds

    def ftsync():
        with project(LARGE, applied=False, capture=capture) as made:
            seconds = timed(made.apply)
            digests.add(index_digest(made))
            return seconds

    times = medians({"INSERT … SELECT": floor, "ftsync apply": ftsync})
    assert len(digests) == 1, "the rivals ended with different indexes"
    yield Row(
        "Backfill of 100,000 recipes",
        listed(times),
        times["ftsync apply"] / times["INSERT … SELECT"],
        "× the floor",
        at_most=at_most,
    )


def fan_out():
    digests, rename = set(), "UPDATE tags SET name = 'renamed' WHERE id = 1"

    def by_fts5():
        with plain(LARGE) as db:
            rivals.add_index(db, triggers=True)
            os.sync()
            seconds = timed(lambda: (db.execute(rename), db.commit()))
            digests.add(digest(db))
            return seconds

    def ftsync():
        with project(LARGE) as made:
            start_workers(made)
            seconds = timed(lambda: (made.write(rename), made.producer.wait()))
            digests.add(index_digest(made))
            return seconds

    times = medians({"FTS5's own update": by_fts5, "ftsync": ftsync})
    assert len(digests) == 1, "the rivals ended with different indexes"
    ratio = times["ftsync"] / times["FTS5's own update"]
    yield Row("A fan-out to all 100,000 recipes", listed(times), ratio, "× FTS5's own", at_most=1.3)


def outbox_progress(made):
    """Return a connection to write on, the next commit's number, and SQL for the last one applied."""
    (start,) = made.rows("SELECT max(id) + 1 FROM _ftsync_outbox")[0]
    return made.producer.connect(), start, "SELECT watermark FROM sync_state"


def latencies(made, edits, per_second, *, progress, go_on=lambda _: True, first=None):
    """Commit the edits at a steady rate, and watch from outside for when each one is applied."""
    db, start, applied = progress(made)
    db, commits, seen, done = made.keep(tuned(db)), [], [], threading.Event()

    def watch():
        with closing(sqlite3.connect(made.index_files[0])) as index:
            while not done.is_set() or len(seen) < len(commits):
                (last,) = index.execute(applied).fetchone()
                seen.extend([time.perf_counter()] * (last + 1 - start - len(seen)))
                time.sleep(0.001)

    watcher = threading.Thread(target=watch)
    watcher.start()
    for number, (item, key) in enumerate(workload.paced(edits, per_second)):
        if number % 100 == 0 and number and not go_on(number):
            break
        with db:
            db.execute(EDIT, (f"{item} {number}", key))
            if first and number == 0:
                db.execute(first)
        commits.append(time.perf_counter())
    done.set()
    watcher.join()
    return [(at - committed) * 1000 for at, committed in zip(seen, commits, strict=True)]


def latency():
    with project(LARGE) as made:
        yield from latency_of(made, outbox_progress, p99=25)


def latency_of(made, progress, p99):
    seeds = itertools.count(1)

    def measure(go_on, first=None):
        edits = workload.edits(60_000, LARGE, next(seeds))
        return latencies(made, edits, 500, progress=progress, go_on=go_on, first=first)

    start_workers(made)
    measure(lambda count: count < 500)
    steady = measure(lambda count: count < 10_000)
    rename = "UPDATE tags SET name = 'renamed' WHERE id = 1"
    fan_out = measure(lambda n: n < 500 or made.index_rows("SELECT 1 FROM pending LIMIT 1"), rename)
    made.producer.wait()
    made.cli("verify")
    detail = f"{len(steady):,} commits on 100,000 recipes"
    yield Row(
        "Commit to searchable at 500 commits/s, p50",
        detail,
        percentile(steady, 0.5),
        " ms",
        at_most=15,
    )
    yield Row(
        "The same, p99",
        f"slowest {max(steady):.0f} ms",
        percentile(steady, 0.99),
        " ms",
        at_most=p99,
    )
    detail = (
        f"p50 {percentile(fan_out, 0.5):.0f} ms, slowest {max(fan_out):.0f} ms; "
        f"the fan-out took {show(len(fan_out) / 500)}"
    )
    yield Row(
        "The same during a 100,000-entity fan-out, p99",
        detail,
        percentile(fan_out, 0.99),
        " ms",
        at_most=250,
    )


def private_megabytes(pid):
    return int(Path(f"/proc/{pid}/status").read_text().split("RssAnon:")[1].split()[0]) / 1024


def cpu_seconds(pids):
    tasks = (task for pid in pids for task in Path(f"/proc/{pid}/task").glob("*/schedstat"))
    return sum(int(task.read_text().split()[0]) for task in tasks) / 1e9


def peak_private_megabytes(pid, action):
    samples, done = [], threading.Event()

    def sample():
        while not done.wait(0.01):
            samples.append(private_megabytes(pid))

    sampler = threading.Thread(target=sample)
    sampler.start()
    action()
    done.set()
    sampler.join()
    return max(samples)


def edit_costs(capture="outbox"):
    seeds = itertools.count(1)

    def few_edits(made, service, size):
        """Make few edits, since repeated edits of one recipe would favour the smaller database."""
        return drain(made, service, workload.edits(500, size, next(seeds))) / 500

    with project(LARGE // 10, capture=capture) as small, project(LARGE, capture=capture) as large:
        sizes = {LARGE // 10: small, LARGE: large}
        return medians(
            {n: partial(few_edits, made, start_workers(made), n) for n, made in sizes.items()}, 21
        ).values()


def peak_memory(size, events):
    with project(size) as made:
        service = start_workers(made)

        def backlog_and_fan_out():
            drain(made, service, workload.edits(events, size))
            made.write("UPDATE tags SET name = 'renamed' WHERE id = 1")
            made.producer.wait()

        return peak_private_megabytes(service.workers()[0], backlog_and_fan_out)


def scaling():
    small, large = edit_costs()
    base, data, events = (
        peak_memory(*case) for case in [(LARGE // 10, 5000), (LARGE, 5000), (LARGE // 10, 50_000)]
    )
    yield Row(
        "Cost of one edit, at 10× the data",
        f"{show(small)} at 10,000 recipes, {show(large)} at 100,000",
        large / small,
        "×",
        at_most=1.5,
    )
    detail = f"{base:.0f} MB; {data:.0f} MB at 10× the data; {events:.0f} MB at 10× the backlog"
    yield Row(
        "Worker's peak private memory, at 10× the data or backlog",
        detail,
        max(data, events) / base,
        "×",
        at_most=1.3,
    )
    yield Row("The same, in all", "", max(data, events), " MB", at_most=250)


def idle(capture="outbox"):
    with project(5000, capture=capture) as made:
        del made.settings["redis"]
        made.configure()
        service = start_workers(made)
        time.sleep(3)
        family = [service.process.pid, *descendants(service.process.pid)]
        before = cpu_seconds(family)
        time.sleep(20)
        share = (cpu_seconds(family) - before) / 20
    yield Row(
        "Idle `ftsync run`",
        "supervisor, worker and embedded Valkey, over 20 s",
        share * 100,
        "% of a core",
        at_most=2,
    )
