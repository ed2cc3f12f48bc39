"""What a write costs the application, with capture on, Redis up and workers running."""

import os

import sqlite_utils

from benchmarks import rivals, workload
from benchmarks.report import Row, listed, medians, show, timed
from benchmarks.workload import EDIT, digest, index_digest, plain, project, start_workers, tuned
from tests.helpers.harness import tokenized

SIZE = 5000
# More rounds than in other benchmarks, because disk latency makes a writer's time noisy.
ROUNDS = 5


def warm_up(db):
    """A first write makes the WAL file and starts the relay, which is paid once for each process."""
    with db:
        db.execute("INSERT INTO tags VALUES (0, 'warm')")


def race(size, write, count):
    """Return the median times of a write, and of waiting until all the writes are searchable."""
    digests, searchable = set(), []

    def no_index():
        with plain(size) as db:
            warm_up(db)
            return timed(lambda: write(db)) / count

    def triggers():
        with plain(size) as db:
            rivals.add_index(db, triggers=True)
            os.sync()
            warm_up(db)
            seconds = timed(lambda: write(db))
            digests.add(digest(db))
            return seconds / count

    def ftsync():
        with project(size) as made:
            start_workers(made)
            db = made.keep(tuned(made.producer.connect()))
            warm_up(db)
            made.producer.wait()
            seconds = timed(lambda: write(db))
            searchable.append(seconds + timed(made.producer.wait))
            digests.add(index_digest(made))
            return seconds / count

    times = medians({"no index": no_index, "triggers": triggers, "ftsync": ftsync}, ROUNDS)
    assert len(digests) == 1, "the rivals ended with different indexes"
    return times, sorted(searchable)[len(searchable) // 2]


def against_triggers(measure, times, at_least):
    detail = f"{listed(times)}; {times['ftsync'] / times['no index']:.2f}× no index"
    return Row(
        measure, detail, times["triggers"] / times["ftsync"], "× faster than triggers", at_least
    )


def run():
    recipes, edits = list(workload.recipes(SIZE)), workload.edits(10_000, SIZE)

    def insert_each(db):
        for recipe in recipes:
            with db:
                workload.insert(db, recipe)

    def edit_each(db):
        for edit in edits:
            with db:
                db.execute(EDIT, edit)

    def rename(db):
        with db:
            db.execute("UPDATE tags SET name = 'renamed' WHERE id = 1")

    times, searchable = race(0, insert_each, SIZE)
    yield against_triggers("Writer: one recipe a transaction", times, 5)
    detail = f"triggers {show(times['triggers'] * SIZE)}, ftsync {show(searchable)}"
    yield Row(
        "First write until all is searchable, 5,000 recipes",
        detail,
        times["triggers"] * SIZE / searchable,
        "× faster than triggers",
        3,
    )
    yield against_triggers("Writer: one-row update", race(SIZE, edit_each, len(edits))[0], 4)
    times, searchable = race(SIZE, rename, 1)
    row = against_triggers("Writer: rename a tag on 5,000 recipes", times, 500)
    yield Row(
        row.measure,
        f"{row.detail}; searchable after {show(searchable)}",
        row.value,
        row.unit,
        row.at_least,
    )
    yield single_table([recipe[0] for recipe in recipes])


def single_table(rows):
    digests = set()

    def insert_each(db):
        for row in rows:
            with db:
                db.execute("INSERT INTO recipes VALUES (?, ?, ?)", row)

    def utils():
        with plain(0) as db:
            sqlite_utils.Database(db)["recipes"].enable_fts(
                ["title", "description"], create_triggers=True, tokenize="porter"
            )
            seconds = timed(lambda: insert_each(db))
            digests.add(digest(db))
            return seconds / len(rows)

    def ftsync():
        indexes = {"recipes": tokenized("SELECT * FROM recipes", tokenizer="porter")}
        with project(copy=workload.template(0), indexes=indexes) as made:
            start_workers(made)
            seconds = timed(lambda: insert_each(made.keep(tuned(made.producer.connect()))))
            made.producer.wait()
            digests.add(index_digest(made))
            return seconds / len(rows)

    times = medians({"sqlite-utils": utils, "ftsync": ftsync})
    assert len(digests) == 1, "the rivals ended with different indexes"
    return Row(
        "Writer: one row of a single table",
        listed(times),
        times["sqlite-utils"] / times["ftsync"],
        "× faster than sqlite-utils",
    )
