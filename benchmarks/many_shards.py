"""100 small shards on two hosts, which are two folders with a loopback port each, and one Redis."""

import os
import signal
import sqlite3
import statistics
import threading
import time
from collections import deque
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path

from benchmarks import workload
from benchmarks.report import Row, percentile, show, timed
from benchmarks.workers import cpu_seconds, private_megabytes
from benchmarks.workload import EDIT, SETTINGS, WORDS, scratch, template, tuned
from tests.helpers.harness import Project
from tests.helpers.servers import RedisServer, free_port, freeze, until

SHARDS, HOSTS, WORKERS = 100, 2, 2
RECIPES = 200
SECONDS = 10


@contextmanager
def hosts():
    """Yields Redis, each host's project, and their workers' process ids."""
    os.environ["FTSYNC_TOKEN"] = "shared"
    ports = [free_port() for _ in range(HOSTS)]
    remote = {str(n): f"http://127.0.0.1:{ports[n % HOSTS]}" for n in range(SHARDS)}
    with scratch() as folder, closing(RedisServer()) as redis, ExitStack() as stack:
        stack.callback(os.environ.pop, "FTSYNC_TOKEN")
        settings = {"redis": redis.url, "remote": remote, "slow_query_ms": 10**6}
        settings |= {"indexes": SETTINGS["indexes"], "copy": template(RECIPES), "capture": "outbox"}
        made, services = [], []
        for number, port in enumerate(ports):
            host = stack.enter_context(
                closing(Project(folder / str(number), shards=SHARDS, **settings))
            )
            for shard in (shard for shard in range(SHARDS) if shard % HOSTS != number):
                host.sources[shard].unlink()
            options = "--workers", WORKERS, "--listen", f"127.0.0.1:{port}"
            made.append(host.apply())
            services.append(host.start(*options))
        until(lambda: redis.client.scard("rq:workers") == HOSTS * WORKERS, 120)
        yield redis.client, made, [pid for service in services for pid in service.workers()]


def run():
    with hosts() as (redis, made, workers):
        owners = [made[shard % HOSTS] for shard in range(SHARDS)]
        writers = [host.keep(tuned(host.producer.connect(n))) for n, host in enumerate(owners)]
        indexes = [host.keep(_reader(host.index_files[n])) for n, host in enumerate(owners)]
        load = partial(_load, writers, indexes)
        load(SHARDS, 200)
        os.sync()

        def measured(action):
            """Run the action. Return its result, the workers' CPU use, and Redis's commands per second."""
            before = (
                cpu_seconds(workers),
                redis.info()["total_commands_processed"],
                time.monotonic(),
            )
            result = action()
            seconds = time.monotonic() - before[2]
            cores = (cpu_seconds(workers) - before[0]) / seconds
            commands = (redis.info()["total_commands_processed"] - before[1]) / seconds
            return result, cores, f"{commands:,.0f} Redis commands/s"

        _, cores, commands = measured(partial(time.sleep, SECONDS))
        yield Row("100 shards: four idle workers", commands, cores * 100, "% of a core")
        for rate in (100, 1000):
            lags, cores, commands = measured(partial(load, rate * SECONDS, rate))
            detail = f"p50 {show(statistics.median(lags))}; {cores:.2f} cores; {commands}"
            measure = f"100 shards: commit to searchable at {rate:,} commits/s in all, p99"
            yield Row(measure, detail, percentile(lags, 0.99) * 1000, " ms")

        for pid in workers:
            freeze(pid)
        edits = workload.edits(20_000, RECIPES, seed=1)
        for number, edit in enumerate(edits):
            with writers[number % SHARDS] as db:
                db.execute(EDIT, edit)
        for pid in workers:
            os.kill(pid, signal.SIGCONT)
        seconds = timed(lambda: [host.producer.wait() for host in made])
        yield Row(
            "100 shards: draining a backlog",
            "200 events a shard",
            len(edits) / seconds,
            " events/s",
        )

        descriptors = max(len(list(Path(f"/proc/{pid}/fd").iterdir())) for pid in workers)
        detail = (
            f"{descriptors} descriptors; Redis holds {redis.info()['used_memory'] / 1e6:.1f} MB"
        )
        memory = max(map(private_megabytes, workers))
        yield Row("100 shards: the private memory of a worker of 50", detail, memory, " MB")
        search = partial(made[0].searcher.search, "recipes")
        times = [timed(partial(search, word)) for word in WORDS.vocabulary[300:340]]
        assert not search(WORDS.vocabulary[0]).partial
        detail = f"p50 {show(statistics.median(times))}"
        yield Row(
            "100 shards: a search of both hosts, p95", detail, percentile(times, 0.95) * 1000, " ms"
        )
        for host in made:
            host.cli("verify")


def _reader(path):
    return sqlite3.connect(path, check_same_thread=False)


def _load(writers, indexes, commits, per_second):
    """Write to the shards in turn. Returns the seconds until each commit was searchable."""
    heads = [db.execute("SELECT max(id) FROM _ftsync_outbox").fetchone()[0] for db in writers]
    waiting, lags = [deque() for _ in writers], []

    def watch():
        while len(lags) < commits:
            for index, own in zip(indexes, waiting, strict=True):
                mark = own and index.execute("SELECT watermark FROM sync_state").fetchone()[0]
                while own and own[0][0] <= (mark or 0):
                    lags.append(time.perf_counter() - own.popleft()[1])
            time.sleep(0.01)

    edits = workload.edits(commits, RECIPES, seed=sum(heads))
    watcher = threading.Thread(target=watch)
    watcher.start()
    for number, (item, key) in enumerate(workload.paced(edits, per_second)):
        shard = number * 37 % SHARDS
        with writers[shard] as db:
            db.execute(EDIT, (f"{item} {number}", key))
        heads[shard] += 1
        waiting[shard].append((heads[shard], time.perf_counter()))
    watcher.join()
    return lags
