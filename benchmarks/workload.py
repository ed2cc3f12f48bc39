"""Recipes of 10 ingredients, 8 steps and 3 tags, in made-up words with Zipf's frequencies."""

import hashlib
import os
import random
import shutil
import sqlite3
import tempfile
import time
from contextlib import closing, contextmanager
from functools import cache
from itertools import accumulate
from pathlib import Path

from tests.helpers.harness import Project, example
from tests.helpers.servers import RedisServer, until

SCHEMA, SETTINGS = example("recipes")
QUERY = SETTINGS["indexes"]["recipes"]["query"].rstrip().removesuffix(";")
COLUMNS = "title, description, ingredient_item, ingredient_notes, step_instruction, tag_name"
CREATE_FTS = (
    f"CREATE VIRTUAL TABLE recipes_fts USING fts5({COLUMNS}, tokenize = 'porter unicode61')"
)
DOCUMENTS = (
    "SELECT id, "
    + ", ".join(f"coalesce({c}, '')" for c in COLUMNS.split(", "))
    + f" FROM ({QUERY})"
)
# Use the same FTS5 page size and automerge setting as ftsync's own tables.
CREATE_FTS += (
    "; INSERT INTO recipes_fts (recipes_fts, rank) VALUES ('pgsz', 2000), ('automerge', 8)"
)
FILL_FTS = f"INSERT INTO recipes_fts (rowid, {COLUMNS}) {DOCUMENTS}"
PRAGMAS = """PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA cache_size = -65536;
             PRAGMA temp_store = MEMORY; PRAGMA mmap_size = 1073741824; PRAGMA secure_delete = FAST"""
TAGS = 200

_scratch = tempfile.TemporaryDirectory(prefix="ftsync-bench-")


class Words:
    def __init__(self, seed, size=20_000):
        dice = random.Random(seed)
        syllables = [
            c + v + end for c in "bcdfghjklmnprstvw" for v in "aeiou" for end in ("", "n", "r", "s")
        ]
        made = dict.fromkeys(
            "".join(dice.choices(syllables, k=dice.randint(1, 4))) for _ in range(2 * size)
        )
        self.vocabulary = sorted(list(made)[:size], key=lambda word: len(word) + dice.random() * 6)
        self._weights = list(accumulate(1 / rank for rank in range(1, size + 1)))

    def text(self, dice, count):
        return " ".join(dice.choices(self.vocabulary, cum_weights=self._weights, k=count))


WORDS = Words(0)


def recipes(count, first=1):
    """Every recipe has tag 1, which is what makes renaming it a fan-out."""
    dice, text = random.Random(first), WORDS.text
    for key in range(first, first + count):
        yield (
            (key, text(dice, 4), text(dice, 15)),
            [(key, n, text(dice, 2), text(dice, 3) if n % 3 == 0 else None) for n in range(10)],
            [(key, n, text(dice, 12)) for n in range(8)],
            [(key, tag) for tag in (1, *dice.sample(range(2, TAGS + 1), 2))],
        )


def insert(db, recipe):
    db.execute("INSERT INTO recipes VALUES (?, ?, ?)", recipe[0])
    db.executemany("INSERT INTO ingredients VALUES (NULL, ?, ?, ?, ?)", recipe[1])
    db.executemany("INSERT INTO steps VALUES (NULL, ?, ?, ?)", recipe[2])
    db.executemany("INSERT INTO recipe_tags VALUES (?, ?)", recipe[3])


def edits(count, size, seed=0):
    dice = random.Random(seed)
    return [(WORDS.text(dice, 2), dice.randint(1, size * 10)) for _ in range(count)]


def paced(items, per_second):
    """Yield the items at `per_second`, counting from the first. With no rate, yield them at once."""
    began = time.perf_counter()
    for number, item in enumerate(items):
        if per_second:
            time.sleep(max(began + number / per_second - time.perf_counter(), 0))
        yield item


EDIT = "UPDATE ingredients SET item = ? WHERE id = ?"


def tuned(db):
    db.executescript(PRAGMAS)
    return db


@cache
def template(size):
    path = Path(_scratch.name) / f"recipes-{size}.db"
    with closing(tuned(sqlite3.connect(path))) as db, db:
        db.executescript(SCHEMA)
        db.executemany(
            "INSERT INTO tags VALUES (?, ?)", enumerate(WORDS.vocabulary[500 : 500 + TAGS], 1)
        )
        for recipe in recipes(size):
            insert(db, recipe)
    return path


@contextmanager
def scratch():
    with tempfile.TemporaryDirectory(dir=_scratch.name) as folder:
        yield Path(folder)


@contextmanager
def plain(size):
    with (
        scratch() as folder,
        closing(tuned(sqlite3.connect(shutil.copy(template(size), folder / "app.db")))) as db,
    ):
        os.sync()
        yield db


@contextmanager
def project(size=None, *, applied=True, capture="outbox", **settings):
    with scratch() as folder, closing(RedisServer()) as redis:
        settings = settings or SETTINGS | {"copy": template(size)}
        settings |= {"capture": capture}
        with closing(Project(folder, redis=redis.url, **settings)) as made:
            made.redis = redis
            yield made.apply() if applied else made


def start_workers(made, *arguments):
    os.sync()  # or the first checkpoints would pay for writing out the set-up
    service = made.start(*arguments)
    until(lambda: all(shard["workers"] for shard in made.json("status")["shards"]))
    return service


def digest(db, table="recipes_fts"):
    found = hashlib.sha256()
    for row in db.execute(f"SELECT rowid, * FROM {table} ORDER BY rowid"):
        found.update(repr(row).encode())
    return found.hexdigest()


def index_digest(made, table="recipes_fts"):
    with closing(sqlite3.connect(made.index_files[0])) as db:
        return digest(db, table)
