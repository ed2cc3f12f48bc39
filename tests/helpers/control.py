"""A control experiment: an application does the same things twice, alone and beside ftsync.

It must get the same results, and end with the same database. `make soak` runs this for long.
"""

import argparse
import hashlib
import os
import random
import shutil
import sqlite3
import subprocess
import sys
import tempfile
from collections import Counter
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from tests.helpers.harness import Project, fts
from tests.helpers.servers import holders, until

SCHEMA = """CREATE TABLE notes (id INTEGER PRIMARY KEY, body TEXT);
            CREATE TABLE visits (at)"""
INSERT = """WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {count})
            INSERT INTO notes (body) SELECT printf('word{number} row%d %.60c', i, 'x') FROM n"""
# With gaps, as a database in use has, so that a vacuumed copy has other pages.
START = f"""PRAGMA journal_mode = WAL; {SCHEMA}; {INSERT.format(count=900, number=0)};
            DELETE FROM notes WHERE id % 3 = 0"""
INDEXES = {"notes": fts("SELECT id, body FROM notes")}

# How often each step is drawn.
WEIGHTS = {
    "write": 10,
    "open": 2,
    "close": 2,
    "read": 2,
    "pause": 2,
    "checkpoint": 2,
    "vacuum": 1,
    "migrate": 1,
    "migrate_exclusively": 1,
    "set_journal_mode": 1,
    "back_up": 2,
    "restore": 1,
    "replace": 2,
    "recreate": 1,
}
# Any second process gets in the way of these just after a write, so a pause comes before them.
AFTER_A_PAUSE = {"set_journal_mode", "back_up", "restore", "replace", "recreate"}
WITH_NOTHING_OPEN = {*AFTER_A_PAUSE, "migrate_exclusively"}


class Step(NamedTuple):
    name: str
    number: int


def script(seed, length):
    dice = random.Random(seed)
    names = dice.choices(list(WEIGHTS), list(WEIGHTS.values()), k=length)
    return [Step(name, dice.randrange(10**6)) for name in names]


def contents(path):
    """All of the application's own rows and schema, in short."""
    with closing(sqlite3.connect(path)) as db:
        own = "SELECT name, sql FROM sqlite_master WHERE name NOT GLOB '_ftsync*' AND sql NOT NULL"
        schema = sorted(row for row in db.execute(own) if not row[0].startswith("sqlite_"))
        rows = [db.execute(f"SELECT * FROM {name}").fetchall() for name in ("notes", "visits")]
        digest = hashlib.sha256(repr((schema, rows)).encode()).hexdigest()[:12]
        return len(rows[0]), digest, db.execute("PRAGMA integrity_check(1)").fetchone()[0]


class Application:
    """It opens the database for each step, except while it keeps a connection."""

    def __init__(self, path, pause, timeout=20):
        self._path, self._pause, self._kept = path, pause, None
        self._timeout = timeout
        self._backup = path.with_name("backup.db")

    def run(self, steps):
        """What each step gave: its result, or its error."""
        outcomes = []
        for step in steps:
            if step.name in WITH_NOTHING_OPEN:
                self.close(0)
            if step.name in AFTER_A_PAUSE:
                self._pause()
            try:
                outcomes.append(getattr(self, step.name)(step.number))
            except sqlite3.Error as error:
                outcomes.append(repr(error))
        self.close(0)
        return outcomes

    def _connect(self):
        return sqlite3.connect(self._path, isolation_level=None, timeout=self._timeout)

    def _execute(self, sql):
        if self._kept:
            self._kept.executescript(sql)
            return
        with closing(self._connect()) as db:
            db.executescript(f"PRAGMA synchronous = OFF; {sql}")

    def open(self, _):
        self._kept = self._kept or self._connect()
        self._execute("PRAGMA synchronous = OFF; SELECT count(*) FROM notes")

    def close(self, _):
        if self._kept:
            self._kept = self._kept.close()

    def pause(self, _):
        self._pause()

    def read(self, _):
        return contents(self._path)

    def write(self, number):
        choices = [
            INSERT.format(count=number % 300 + 1, number=number),
            f"UPDATE notes SET body = 'word{number}' WHERE id % 7 = {number % 7}",
            f"DELETE FROM notes WHERE id % 11 = {number % 11}",
            f"INSERT INTO visits VALUES ({number})",
        ]
        self._execute(choices[number % len(choices)])

    def checkpoint(self, number):
        self._execute(f"PRAGMA wal_checkpoint({('PASSIVE', 'RESTART', 'TRUNCATE')[number % 3]})")

    def vacuum(self, _):
        self._execute("VACUUM")

    def migrate(self, number):
        self._execute(
            f"""BEGIN IMMEDIATE; CREATE TABLE new (id INTEGER PRIMARY KEY, body TEXT, c{number});
                INSERT INTO new (id, body) SELECT id, body FROM notes; DROP TABLE notes;
                ALTER TABLE new RENAME TO notes; COMMIT"""
        )

    def migrate_exclusively(self, number):
        self._execute(f"PRAGMA locking_mode = EXCLUSIVE; ALTER TABLE notes ADD e{number}")

    def set_journal_mode(self, number):
        with closing(self._connect()) as db:
            mode = ("WAL", "DELETE", "WAL", "TRUNCATE")[number % 4]
            return db.execute(f"PRAGMA journal_mode = {mode}").fetchone()

    def back_up(self, _):
        shutil.copyfile(self._path, self._backup)
        return contents(self._backup)

    def restore(self, _):
        if self._backup.exists():
            shutil.copyfile(self._backup, self._path)

    def replace(self, number):
        (new := self._path.with_name("new.db")).unlink(missing_ok=True)
        self._execute(f"VACUUM INTO '{new}'")
        with closing(sqlite3.connect(new)) as db:
            db.executescript(f"PRAGMA journal_mode = {('WAL', 'DELETE')[number % 4 == 0]}")
        self._pause()
        new.replace(self._path)

    def recreate(self, _):
        self._path.unlink()
        self._execute(START)


def alone(folder, steps):
    folder.mkdir()
    with closing(sqlite3.connect(path := folder / "app.db")) as db:
        db.executescript(START)
    return [*Application(path, lambda: None).run(steps), contents(path)]


def differences(steps, expected, found):
    """Each step whose outcome differs, with its position. The last outcome is the database itself."""
    pairs = zip([*steps, Step("end", 0)], expected, found, strict=True)
    return [
        (n, step.name, one, other) for n, (step, one, other) in enumerate(pairs) if one != other
    ]


def blame(steps, expected, found):
    """The kinds of step that did harm: each copy that is wrong, up to the first harm to the source."""
    blamed, names = set(), [step.name for step in steps]
    for position, name, *_ in differences(steps, expected, found):
        swaps = [n for n in names[: position + 1] if n in ("restore", "replace", "recreate")]
        if name in ("set_journal_mode", "migrate_exclusively"):
            return blamed | {name}
        if len(set(swaps)) == 1 and name != "back_up":
            return blamed | set(swaps)
        if swaps:
            return blamed
        blamed.add(name)
    return blamed


def beside_a_release(project, steps, environment):
    """The outcomes beside another version's workers, of which only `wait` can be asked."""

    def ftsync(*arguments):
        command = [sys.executable, "-m", "ftsync", *arguments]
        subprocess.run(command, cwd=project.folder, env=environment, capture_output=True)

    ftsync("apply")
    service = project.start(env=environment)
    until(lambda: holders(service.process.pid, project.sources[0]) & set(service.workers()))
    application = Application(project.sources[0], lambda: ftsync("wait", "--timeout", "2"), 0.5)
    outcomes = application.run(steps)
    service.stop()
    return [*outcomes, *application.run([Step("read", 0)])]


def run(folder, seed, length, capture="wal"):
    """Return the differences. With capture from the WAL, the index must be exact at each pause."""
    steps = script(seed, length)
    expected = alone(folder / "alone", steps)
    with closing(Project(folder / "beside", START, indexes=INDEXES, capture=capture)) as project:
        service = project.apply().start("--workers", 1 + seed % 2)

        def pause():
            project.until_idle(service)
            if capture == "wal":
                project.assert_exact()

        outcomes = Application(project.sources[0], pause).run(steps)
        pause()
        assert (service.stop(), "Traceback" in service.log) == (0, False), service.log
        return differences(steps, expected, [*outcomes, contents(project.sources[0])])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scripts", type=int, default=40)
    parser.add_argument("--steps", type=int, default=250)
    parser.add_argument("--seed", type=int, default=1)
    options, done = parser.parse_args(), Counter()
    os.environ.pop("FTSYNC_REDIS_URL", None)
    os.environ.pop("FTSYNC_CONFIG", None)
    for seed in range(options.seed, options.seed + options.scripts):
        capture = "outbox" if seed % 4 > 2 else "wal"
        with tempfile.TemporaryDirectory() as folder:
            if found := run(Path(folder), seed, options.steps, capture):
                raise SystemExit(f"Seed {seed}, {capture}: {found[0]}")
        done.update(step.name for step in script(seed, options.steps))
    print(f"The same results, alone and beside ftsync, in {done.total():,} steps: {dict(done)}")
