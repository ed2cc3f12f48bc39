"""Search over the recipes and the library."""

import json
import random
import sqlite3
import statistics
from functools import partial

from benchmarks.report import Row, listed, percentile, show, timed
from benchmarks.workload import WORDS, Words, project, tuned
from tests.helpers.harness import example

BY_HAND = """SELECT rowid, *, snippet(recipes_fts, -1, '<mark>', '</mark>', '…', 20), rank FROM recipes_fts
             WHERE recipes_fts MATCH ? AND rank MATCH 'bm25(10, 1, 1, 1, 1, 3)' ORDER BY rank LIMIT 20"""
LIKE = """SELECT entity_id FROM search_projections
          WHERE entity_type = 'publication' AND locale IN ('pt', 'en') AND LOWER(content) LIKE ?"""


def fastest(action, rounds=3):
    return min(timed(action) for _ in range(rounds))


def recipes():
    with project(100_000) as made:
        db = made.keep(tuned(sqlite3.connect(made.index_files[0])))

        def by_hand(word):
            (total,) = db.execute(
                "SELECT count(*) FROM recipes_fts WHERE recipes_fts MATCH ?", (word,)
            ).fetchone()
            return total, [row[-1] for row in db.execute(BY_HAND, (word,))]

        ratios, details = [], []
        for name, words in [
            ("rare", WORDS.vocabulary[-40:]),
            ("middling", WORDS.vocabulary[1000:1040]),
            ("common", WORDS.vocabulary[20:30]),
        ]:
            for word in words:
                page = made.searcher.search("recipes", word)
                assert by_hand(word) == (page.total, [-hit.score for hit in page.hits])
            hand = statistics.median(fastest(partial(by_hand, word)) for word in words)
            ours = statistics.median(
                fastest(partial(made.searcher.search, "recipes", word)) for word in words
            )
            ratios.append((ours - 0.0003) / hand)
            details.append(f"{name} words {show(ours)} against {show(hand)}")
    yield Row(
        "`Searcher.search`, less 0.3 ms, at its worst",
        "; ".join(details),
        max(ratios),
        "× the SQL by hand",
        at_most=1.3,
    )


def library():
    schema, settings = example("library")
    dice, portuguese, titles = random.Random(0), Words(1), []
    with project(schema=schema, shards=5, applied=False, slow_query_ms=10**6, **settings) as made:
        shards = [made.plain(n) for n in range(5)]
        for number in range(500_000):
            titles.append(portuguese.text(dice, 8))
            key, title = (
                f"10.5555/{number}",
                {"en": WORDS.text(dice, 8), "pt": titles[-1].replace("an", "ão")},
            )
            row = key, json.dumps(title), dice.randint(1950, 2026)
            shards[made.producer.shard_for(key)].execute(
                "INSERT INTO publications (id, title, publication_year) VALUES (?, ?, ?)", row
            )
        for db in shards:
            db.commit()
        built = timed(made.apply)

        def search(query, match=None):
            return made.searcher.search("publication", query, "pt-BR", match)

        # People search for a title's distinctive words, so each query comes from a title's longest
        # word.
        sample = [title.replace("an", "ão").split() for title in dice.sample(titles, 200)]
        words = [max(title, key=len) for title in sample]
        mixes = {
            "`contains`, 3 to 12 letters of a word": [
                (word[: dice.randint(3, 12)], None) for word in words
            ],
            "`words`, one or two": [
                (" ".join([word, *dice.sample(title, n % 2)]), "words")
                for n, (word, title) in enumerate(zip(words, sample, strict=True))
            ],
            "`contains`, 1 or 2 letters": [
                (word[: 1 + n % 2], None) for n, word in enumerate(words[:30])
            ],
        }
        for name, queries in mixes.items():
            times = [timed(partial(search, *query)) for query in queries]
            detail = (
                f"p50 {show(statistics.median(times))}; "
                f"5 shards × 100,000 entities × 2 locales, built in {show(built)}"
            )
            yield Row(
                f"Library {name}, p95", detail, percentile(times, 0.95) * 1000, " ms", at_most=200
            )

        indexes = [made.keep(tuned(sqlite3.connect(file))) for file in made.index_files]
        selective = [
            word
            for word in words
            if word.isascii() and "ao" not in word and search(word).total < 500
        ][:10]

        def like(word):
            return {key for db in indexes for (key,) in db.execute(LIKE, (f"%{word}%",))}

        assert all(len(like(word)) <= search(word).total > 0 for word in selective)
        times = {
            name: statistics.median(fastest(partial(rival, word), 2) for word in selective)
            for name, rival in (("LIKE", like), ("ftsync", search))
        }
        yield Row(
            "Library, selective `contains`",
            listed(times),
            times["LIKE"] / times["ftsync"],
            "× faster than LIKE",
            20,
        )
