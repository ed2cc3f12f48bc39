"""Writers at work while processes are killed and Redis is wiped. `make soak` runs this for long."""

import argparse
import os
import random
import signal
import sqlite3
import tempfile
import time
from collections import Counter
from contextlib import closing, suppress
from pathlib import Path

from ftsync_producers import Producer
from tests.helpers.harness import ROOT, Project, example_as_init_writes
from tests.helpers.servers import RedisServer, Service, descendants, is_alive, until

WRITES = [
    "REPLACE INTO recipes VALUES (:recipe, :word, NULL)",
    "UPDATE OR IGNORE recipes SET id = :recipe + 1 WHERE id = :recipe",
    "INSERT INTO ingredients SELECT NULL, id, :tag, :word, NULL FROM recipes WHERE id = :recipe",
    "UPDATE ingredients SET recipe_id = (SELECT min(id) FROM recipes WHERE id > :recipe) "
    "WHERE recipe_id = :recipe",
    "UPDATE ingredients SET item = :word WHERE recipe_id = :recipe",
    "INSERT OR IGNORE INTO recipe_tags SELECT id, :tag FROM recipes WHERE id BETWEEN :recipe AND :recipe + 9",
    "DELETE FROM recipes WHERE id = :recipe AND :tag = 1",
    "UPDATE OR IGNORE tags SET name = :word WHERE id = :tag AND :recipe % 40 = 0",
]
ROWS = """INSERT INTO tags VALUES (1, 'one'), (2, 'two'), (3, 'three');
          WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 4000)
          INSERT INTO recipes SELECT i, 'first', NULL FROM n;
          INSERT INTO recipe_tags SELECT id, id % 3 + 1 FROM recipes WHERE id % 5 = 0;"""
WRITER_SECONDS = 3600
# Long enough for a killed process to be back at work before most of the faults that follow.
MAX_PAUSE_SECONDS = 1.2


def write(seed, capture):
    dice, deadline, parent = random.Random(seed), time.monotonic() + WRITER_SECONDS, os.getppid()
    with Producer() as producer:
        shards = [producer.connect(shard, timeout=60) for shard in (0, 1)]
        if capture == "wal":  # where a writer needs no producer
            shards += [sqlite3.connect(f"app{shard}.db", timeout=60) for shard in (0, 1)]
        for db in shards:
            db.execute("PRAGMA foreign_keys = ON")
        while time.monotonic() < deadline and os.getppid() == parent:
            db = dice.choice(shards)
            with suppress(sqlite3.IntegrityError), db:
                for sql in dice.choices(WRITES, k=3):
                    db.execute(
                        sql,
                        {
                            "recipe": dice.randint(1, 4000),
                            "tag": dice.randint(1, 3),
                            "word": f"w{dice.random()}",
                        },
                    )
            time.sleep(0.005)


class Trial:
    def __init__(self, project, redis, seed):
        self.project, self.redis, self.dice = project, redis, random.Random(seed)
        self.supervisor = project.start("--workers", 2)
        self.writers = [self._writer(), self._writer()]
        self.orphans = []

    def _writer(self):
        arguments = "--write", "--seed", self.dice.randrange(2**32)
        arguments += "--capture", self.project.settings["capture"]
        return Service(
            self.project.folder,
            *arguments,
            module="tests.helpers.faults",
            env={"PYTHONPATH": str(ROOT)},
        )

    def kill_a_worker(self):
        with suppress(ProcessLookupError):
            os.kill(self.dice.choice(until(self.supervisor.workers)), signal.SIGKILL)

    def kill_the_supervisor(self):
        self.orphans += descendants(self.supervisor.process.pid)
        assert self.supervisor.stop(signal.SIGKILL) == -signal.SIGKILL, self.supervisor.log
        self.supervisor = self.project.start("--workers", 2)

    def kill_a_writer(self):
        writer = self.writers.pop(0)
        assert writer.stop(signal.SIGKILL) == -signal.SIGKILL, writer.log
        self.writers.append(self._writer())

    def checkpoint(self):
        mode = self.dice.choice(["PASSIVE", "RESTART", "TRUNCATE"])
        with closing(sqlite3.connect(self.dice.choice(self.project.sources), timeout=0.2)) as db:
            db.execute(f"PRAGMA wal_checkpoint({mode})")

    def flush_redis(self):
        self.redis.client.flushall()

    def restart_redis_empty(self):
        self.redis.stop()
        self.redis.start()

    def freeze_redis(self):
        self.redis.freeze()
        time.sleep(self.dice.uniform(0, 2))
        self.redis.thaw()

    def check(self):
        """Stop the writers at a random instant too, and give the workers no help."""
        while self.writers:
            self.writers.pop().stop(signal.SIGKILL)
        before = self._contents()
        try:
            self._assert_caught_up()
        except AssertionError:
            # A writer that is killed while it syncs has put its commit in the WAL, where no reader
            # sees it. SQLite recovers that commit once the source has been closed and opened again.
            if self._contents() == before:
                raise
            self._assert_caught_up()
        until(lambda: not any(map(is_alive, self.orphans)), what="orphans to end")
        self.orphans = []

    def _assert_caught_up(self):
        assert self.project.producer.wait(60) == 0
        self.project.assert_exact()

    def _contents(self):
        tables = ("recipes", "ingredients", "tags", "recipe_tags")
        return [self.project.rows(f"SELECT * FROM {t}", shard=n) for t in tables for n in (0, 1)]


FAULTS = [
    *["kill_a_worker"] * 3,
    "kill_the_supervisor",
    "kill_a_writer",
    "checkpoint",
    "flush_redis",
    "restart_redis_empty",
    "freeze_redis",
]


def run(folder, faults, seed, check_every=25, capture="wal"):
    """Return how many of each fault it survived, and how many events were applied."""
    schema, settings = example_as_init_writes("recipes")
    settings["capture"] = capture
    with (
        closing(RedisServer()) as redis,
        closing(Project(folder, schema + ROWS, shards=2, redis=redis.url, **settings)) as project,
    ):
        trial, done = Trial(project.apply(), redis, seed), Counter()
        try:
            until(lambda: project.count("events") > 10, what="the first events")
            while (count := done.total()) < faults:
                if count and count % check_every == 0:
                    trial.check()
                    trial.writers = [trial._writer(), trial._writer()]
                if count % len(FAULTS) == 0:
                    deck = trial.dice.sample(FAULTS, len(FAULTS))
                time.sleep(trial.dice.uniform(0, MAX_PAUSE_SECONDS))
                getattr(trial, fault := deck.pop())()
                done[fault] += 1
        finally:
            trial.check()
        project.cli("verify")
        assert [log.name for log in folder.glob("*.log") if "Traceback" in log.read_text()] == []
        return (
            done,
            project.count("events") + project.count("events", shard=1),
            project.count("reconciles") + project.count("reconciles", shard=1),
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=500)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--capture", choices=["outbox", "wal"], default="wal")
    parser.add_argument("--write", action="store_true", help="be one of the writers")
    options = parser.parse_args()
    if options.write:
        write(options.seed, options.capture)
    else:
        os.environ.pop("FTSYNC_REDIS_URL", None)
        os.environ.pop("FTSYNC_CONFIG", None)
        with tempfile.TemporaryDirectory() as folder:
            done, events, reconciles = run(
                Path(folder), options.faults, options.seed, capture=options.capture
            )
        print(
            f"{options.capture}: survived {done.total()} faults over {events:,} events, "
            f"with {reconciles} reconciles: {dict(done)}"
        )
