"""The library on five shards of a local D1. It needs `make node_modules`."""

import json
import os
import random
import statistics
import sys
import time
from contextlib import closing, contextmanager
from functools import partial

from benchmarks.report import Row, listed, percentile, show, timed
from benchmarks.workload import WORDS, Words, scratch, start_workers
from tests.helpers.d1 import HAS_WORKERD, TOKEN, D1Project, changed
from tests.helpers.harness import example
from tests.helpers.servers import until

SHARDS = 5
POLL_SECONDS = 1
PORTUGUESE = Words(1)

INSERT = """INSERT INTO publications (id, title, publication_year)
            SELECT value ->> 0, value ->> 1, value ->> 2 FROM json_each(?)"""
RETITLE = "UPDATE publications SET title = json_set(title, '$.en', ?) WHERE id = ?"
LIKE = """SELECT p.*, count(*) OVER () FROM publications p JOIN search_projections sp
          ON sp.entity_type = 'publication' AND sp.entity_id = p.id AND sp.locale IN ('pt', 'en')
             AND sp.field = 'title' AND LOWER(sp.content) LIKE ?
          GROUP BY p.id ORDER BY p.publication_year DESC LIMIT 20"""


@contextmanager
def library(size, shards=SHARDS):
    """Yield the project and its Portuguese titles. Each shard has `size` titles in two locales."""
    if not HAS_WORKERD:
        sys.exit("The benchmarks of D1 need workerd. Run `make node_modules`.")
    os.environ["FTSYNC_D1_TOKEN"] = TOKEN
    (schema, settings), dice, titles = example("library"), random.Random(0), []
    with scratch() as folder, closing(D1Project(folder, schema, shards=shards, **settings)) as made:
        for shard in range(shards):
            own = [{"en": WORDS.text(dice, 7), "pt": PORTUGUESE.text(dice, 7)} for _ in range(size)]
            rows = [
                (doi(shard, n), json.dumps(title), 1980 + n % 45) for n, title in enumerate(own)
            ]
            for start in range(0, size, 2000):
                made.d1.write([INSERT, json.dumps(rows[start : start + 2000])], shard=shard)
            titles += [title["pt"] for title in own]
        yield made.apply(), titles


def doi(shard, number):
    return f"10.5555/{shard}.{number}"


def retitling(shard, number, title):
    key = doi(shard, number)
    return [RETITLE, title, key], changed("publications", {"id": key})


def count_titled(made, shard, title):
    sql = "SELECT count(*) FROM search_projections WHERE content = ?"
    return made.d1.rows(sql, title, shard=shard)[0][0]


def billed(made, action):
    made.d1.requests()
    action()
    requests = made.d1.requests()
    return len(requests), sum(r["read"] for r in requests), sum(r["written"] for r in requests)


def freshness():
    dice = random.Random(0)
    with library(1000) as (made, _):
        start_workers(made)
        made.cli("wait")
        times = []
        for n in range(40):
            time.sleep(
                POLL_SECONDS * (1 + dice.random())
            )  # let the worker go idle, and vary where in its poll the write lands
            made.d1.write(*retitling(n % SHARDS, n, f"edit {n}"), shard=n % SHARDS)
            times.append(
                timed(partial(until, partial(count_titled, made, n % SHARDS, f"edit {n}")))
            )
        detail = (
            f"p50 {show(statistics.median(times))}; 40 writes to idle shards, polled each second"
        )
        yield Row(
            "D1: write to searchable there, the slowest",
            detail,
            max(times) / POLL_SECONDS,
            " polls",
            at_most=2,
        )

        def backlog(shards):
            title, each = f"over {shards}", 1000 // shards
            for shard in range(shards):
                made.d1.write(
                    *(s for n in range(each) for s in retitling(shard, n, title)), shard=shard
                )
            made.d1.requests()
            until(lambda: all(count_titled(made, shard, title) == each for shard in range(shards)))
            return len(made.d1.requests())

        yield Row(
            "D1: 1,000 waiting events",
            "on one shard, polls included",
            backlog(1),
            " requests",
            at_most=10,
        )
        yield Row("The same, spread over five shards", "", backlog(SHARDS), " requests")
        made.assert_published()


def cost():
    edits, restarts = {}, []
    for size in (1000, 10_000):
        with library(size, shards=1) as (made, _):

            def burst():
                assert made.start("--burst").process.wait() == 0

            restarts.append(idle := billed(made, burst))
            made.d1.write(*retitling(0, 7, "edited"))
            edits[size] = [
                busy - quiet for busy, quiet in zip(billed(made, burst), idle, strict=True)
            ]
            assert count_titled(made, 0, "edited") == 1
    detail = "; ".join(
        f"{n:,} titles: {q} requests, {r} read, {w} written" for n, (q, r, w) in edits.items()
    )
    ratio = max(large / small for small, large in zip(edits[1000], edits[10_000], strict=True))
    yield Row("D1: one edit's rows at 10× the data", detail, ratio, "×", at_most=1)
    detail = f"{restarts[-1][0]} request, {restarts[-1][1]} rows read"
    yield Row(
        "D1: a restart with nothing to do",
        detail,
        max(w for *_, w in restarts),
        " rows written",
        at_most=0,
    )


def search():
    dice = random.Random(0)
    with library(10_000) as (made, titles):
        words = [max(title.split(), key=len) for title in dice.sample(titles, 100)]
        mixes = {
            "3 to 12 letters of a word": [word[: dice.randint(3, 12)] for word in words],
            "1 or 2 letters": [word[: 1 + n % 2] for n, word in enumerate(words[:30])],
        }

        def ours(query):
            return made.d1.search("publication", query, locale="pt-BR")["total"]

        def like(query):
            pages = made.d1.call("batchEach", made.d1.names, [[LIKE, f"%{query}%"]])
            return sum(rows[0][-1] for (rows,) in pages if rows)

        assert all(ours(word) == like(word) > 0 for word in words[:10])
        for name, queries in mixes.items():
            times = [[timed(partial(rival, query)) for rival in (ours, like)] for query in queries]
            own, rival = zip(*times, strict=True)
            others = {
                "p50": statistics.median(own),
                "p95 of a LIKE by hand": percentile(rival, 0.95),
            }
            detail = f"{listed(others)}; 5 shards × 10,000 titles × 2 locales"
            yield Row(
                f"D1: edge search, {name}, p95",
                detail,
                percentile(own, 0.95) * 1000,
                " ms",
                at_most=200,
            )
