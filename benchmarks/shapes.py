"""What one write costs under each shape of query, as the data grows."""

import random
import statistics
from functools import partial

from benchmarks.report import Row, medians, show, timed
from benchmarks.workload import project, tuned
from tests.helpers.harness import tokenized
from tests.helpers.shapes import SCHEMA, TRACED, filling

SMALL, LARGE = 3000, 30_000
# The table to write for each shape of query, which is the table furthest from the key.
WRITTEN = {
    "latest revision": "part",
    "latest revision, joined": "part",
    "cast of the child": "part",
    "cast of the parent": "part",
    "concatenation": "part",
    "lower": "author",
    "coalesce": "author",
    "case": "author",
    "json path": "author",
    "json_each of an expression": "tag",
    "or": "author",
    "in a list": "author",
    "is": "author",
    "right join": "team",
    "not in, guarded": "part",
    "key that is a cast": "part",
    "key that is a function": "doc",
    "breadcrumbs": "doc",
    "except": "tag",
    "intersect": "tag",
}


def run():
    for name, table in WRITTEN.items():
        small, large = _costs(TRACED[name], table).values()
        detail = f"{show(small)} at {SMALL:,} rows, {show(large)} at {LARGE:,}"
        yield Row(f"One write at 10× the data: {name}", detail, large / small, "×", at_most=1.5)


def _costs(shape, table):
    dice = random.Random(0)

    def prepared(size):
        index = tokenized(shape.query, shape.key)
        return project(applied=False, schema=SCHEMA + filling(size), indexes={"docs": index})

    def write(made, db, size):
        times = []
        for _ in range(10):
            with db:  # in the second half, where a doc has no children
                row = dice.randint(size // 2, size)
                column = "position = position % 5 + 1, text" if table == "part" else "text"
                db.execute(f"UPDATE {table} SET {column} = text || 'x' WHERE rowid = ?", (row,))
            times.append(timed(made.syncs[0].step))
        assert made.count("reconciles") == 0
        return statistics.median(times)

    with prepared(SMALL) as small, prepared(LARGE) as large:
        rivals = {}
        for size, made in ((SMALL, small), (LARGE, large)):
            made.bypass("".join(made.json("explain")["indexes"]["docs"]["missing_indexes"]))
            db = made.keep(tuned(made.apply().producer.connect()))
            rivals[size] = partial(write, made, db, size)
        return medians(rivals, 5)
