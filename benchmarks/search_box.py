"""What `best` costs on 100,000 recipes: to search, and to keep current."""

import random
import statistics
from contextlib import closing
from functools import partial

from benchmarks import workload
from benchmarks.relevance import mistyped, tantivy_index
from benchmarks.report import Row, listed, medians, percentile, show, timed
from benchmarks.searches import fastest
from benchmarks.workload import COLUMNS, EDIT, QUERY, SETTINGS, WORDS, project, template, tuned

SIZE = 100_000
WEIGHTS = SETTINGS["indexes"]["recipes"]["weights"]
PLAIN = {
    "query": f"SELECT *, 1990 + id % 35 AS year, id % 1000 AS owner FROM ({QUERY})",
    "key": "id",
    "weights": WEIGHTS,
    "unindexed": ["year", "owner"],
}
# The same text, with the description marked up and the tags as a list.
MARKED_UP = """'<p class="intro">' || replace(r.description, 'a ', 'a</p><p>')
               || ' <b>&amp;</b></p>' AS description"""
EVERYTHING = PLAIN | {
    "query": PLAIN["query"]
    .replace("r.description", MARKED_UP)
    .replace("group_concat(name, ' ')", "json_group_array(name)"),
    "html": ["description"],
    "lists": ["tag_name"],
    "match": "best",
}
PORTER = {"tokenizer": "porter unicode61"}


def recipes(index, size=SIZE, **options):
    return project(copy=template(size), indexes={"recipes": index}, slow_query_ms=10**6, **options)


def searching():
    dice, columns = random.Random(0), COLUMNS.split(", ")
    with recipes(EVERYTHING | PORTER) as made:
        search = partial(made.searcher.search, "recipes")
        index = tantivy_index(columns, made.index_rows(f"SELECT rowid, {COLUMNS} FROM recipes_fts"))
        rival = index.searcher()

        def by_tantivy(word):
            found = rival.search(index.parse_query(word, columns, field_boosts=WEIGHTS), 20)
            return found.count, [rival.doc(address) for _, address in found.hits]

        commonest = WORDS.vocabulary[:20]
        ways = {
            "tantivy": by_tantivy,
            "finished": lambda word: search(f"{word} "),
            "also as a prefix": search,
            "`words`": partial(search, match="words"),
        }
        rounds = [
            {name: fastest(partial(way, word)) for name, way in ways.items()} for word in commonest
        ]
        times = {name: statistics.median(each[name] for each in rounds) for name in ways}
        assert all(search(f"{word} ").total >= 0.9 * by_tantivy(word)[0] for word in commonest)
        for name in ("finished", "also as a prefix"):
            measure = f"`best`, the 20 commonest words, {name}"
            yield Row(
                measure, listed(times), times[name] / times["tantivy"], "× tantivy", at_most=20
            )

        titles = made.rows(
            "SELECT id, title FROM recipes WHERE id % 35 >= 17 ORDER BY id LIMIT 2000"
        )
        times, found = [], 0
        for key, title in dice.sample(
            [row for row in titles if len(max(row[1].split(), key=len)) > 5], 200
        ):
            words = sorted(title.split(), key=len)
            query = " ".join(
                dice.sample([*dice.sample(words[:-1], 2), mistyped(words[-1], dice)], 3)
            )
            ask = partial(
                search, query, filters={"year": {"$gte": 2007}}, facets=["tag_name", "year"]
            )
            times.append(timed(ask))
            found += key in [hit.key for hit in ask().hits[:10]]
        detail = (
            f"p50 {show(statistics.median(times))}; {found / 2:.0f}% have the recipe in the top 10"
        )
        measure = "`best`: three title words with a typo, a filter and two facets, p95"
        yield Row(measure, detail, percentile(times, 0.95) * 1000, " ms", at_most=100)


def without_vocabulary(action):
    """As the index was kept before it had one."""
    from ftsync.indexes.vocabulary import Vocabulary

    add, Vocabulary.add = Vocabulary.add, lambda *_: None
    try:
        return action()
    finally:
        Vocabulary.add = add


def keeping():
    def backfill(index):
        with recipes(index, SIZE // 4, applied=False) as made:
            return timed(made.apply)

    def edit(index):
        with recipes(index, SIZE // 10) as made, closing(tuned(made.connect())) as db:
            times = []
            for values in workload.edits(1000, SIZE // 10):
                with db:
                    db.execute(EDIT, values)
                times.append(timed(made.syncs[0].step))
            return statistics.mean(times)

    for analysis, before, after in (
        ("porter", PORTER, PORTER),
        ("own analysis", {}, {"language": "en"}),
    ):
        for name, measure in (("A backfill", backfill), ("One edit", edit)):
            times = medians(
                {
                    "none of them": partial(without_vocabulary, partial(measure, PLAIN | before)),
                    "the vocabulary alone": partial(measure, PLAIN | before),
                    "all": partial(measure, EVERYTHING | after),
                }
            )
            options = "`best`, `lists` and `html`" if after == before else "`language` too"
            ratio = times["all"] / times["none of them"]
            yield Row(f"{name} with {options}, {analysis}", listed(times), ratio, "×", at_most=1.3)
