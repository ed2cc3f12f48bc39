"""The code workload, on this interpreter's own standard library."""

import random
import shutil
import sqlite3
import statistics
import sysconfig
from contextlib import contextmanager
from functools import partial

import numpy as np

from benchmarks.report import Row, listed, medians, percentile, show, timed
from benchmarks.workload import project, start_workers
from ftsync.demo.narrator import EXAMPLES
from ftsync_producers.codeindex import ingest, lookup
from ftsync_producers.shared.config.project import load_project
from tests.helpers.harness import example

SYMBOLS = 100_000
VECTORS = np.random.default_rng(0)


def random_vectors(texts):
    return VECTORS.standard_normal((len(texts), 384), np.float32)


def copy_library(folder):
    def not_python(parent, names):
        return [
            n
            for n in names
            if n in ("site-packages", "__pycache__") or ("." in n and not n.endswith(".py"))
        ]

    shutil.copytree(sysconfig.get_path("stdlib"), folder, ignore=not_python)


@contextmanager
def code_project(*left_out):
    settings = example("code")[1] | {
        "migrations": str(EXAMPLES / "code" / "migrations"),
        "slow_query_ms": 10**6,
    }
    settings["indexes"] = {
        name: index for name, index in settings["indexes"].items() if name not in left_out
    }
    with project(applied=False, **settings) as made:
        shutil.copy(EXAMPLES / "code" / "word_hashes.py", made.folder)
        made.cli("migrate")
        yield made


def sample_names(made):
    names = made.rows(
        "SELECT name FROM symbols WHERE type IN ('function', 'method', 'class') LIMIT 200000"
    )
    return [name for (name,) in random.Random(0).sample(sorted(names), 200)]


def p95_row(measure, action, names, at_most, detail=""):
    times = [timed(partial(action, name)) for name in names]
    return Row(
        f"{measure}, p95",
        f"p50 {show(statistics.median(times))}{detail}",
        percentile(times, 0.95) * 1000,
        " ms",
        at_most=at_most,
    )


def run():
    with code_project() as made:
        tree, copies, symbols = made.folder / "tree", 0, 0
        while symbols < SYMBOLS:
            copy_library(tree / str(copies := copies + 1))
            ingest.ingest(made.path, tree)
            (symbols,) = made.rows("SELECT count(*) FROM symbols")[0]
        made.apply()
        names, ask = sample_names(made), partial(lookup.ask, load_project(made.path), limit=1000)
        yield p95_row(
            "Code: symbol lookup", partial(ask, "symbol"), names, 50, f"; {symbols:,} symbols"
        )
        yield p95_row("Code: references, up to 1,000", partial(ask, "references"), names, 100)
        yield p95_row("Code: full-text search", partial(made.searcher.search, "code"), names, 100)

        start_workers(made)
        files = [
            path for (path,) in made.rows("SELECT path FROM files WHERE size > 0 ORDER BY path")
        ]
        for path in random.Random(0).sample(files, 1000):
            with (tree / path).open("a") as file:
                file.write('\n\ndef freshly_added():\n    """A change."""\n    return 1\n')
        ingesting = timed(lambda: ingest.ingest(made.path, tree))
        syncing = timed(made.producer.wait)
        assert made.searcher.search("code", "freshly_added").total == 1000
        detail = (
            f"ingesting {show(ingesting)}, then {show(syncing)} until text and vectors were current"
        )
        yield Row(
            "Code: 1,000 changed files searchable", detail, ingesting + syncing, " s", at_most=10
        )


def vectors():
    schema = f"""CREATE TABLE t (id INTEGER PRIMARY KEY, body);
                 WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {SYMBOLS})
                 INSERT INTO t SELECT i, 'text ' || i FROM n"""
    index = {
        "kind": "vector",
        "query": "SELECT * FROM t",
        "key": "id",
        "dimensions": 384,
        "embedder": f"{__name__}:random_vectors",
    }
    with project(schema=schema, indexes={"t": index}, slow_query_ms=10**6) as made:
        blobs = made.keep(sqlite3.connect(made.index_files[0])).execute(
            "SELECT embedding FROM t_embeddings"
        )
        matrix = np.array([np.frombuffer(blob, "<f4") for (blob,) in blobs])
        query = random_vectors([""])[0]
        first = timed(lambda: made.searcher.search("t", "query", limit=10))
        rivals = {
            "NumPy product": lambda: matrix @ query,
            "ftsync": lambda: made.searcher.search("t", "query", limit=10),
        }
        times = medians({name: partial(timed, rival) for name, rival in rivals.items()}, 101)
    detail = f"{listed(times)}; the first search loads the matrix in {show(first)}"
    yield Row(
        "Vectors: top 10 of 100,000 × 384",
        detail,
        times["ftsync"] / times["NumPy product"],
        "× a bare product",
        at_most=1.5,
    )
