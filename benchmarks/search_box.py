"""What `best` costs on 100,000 recipes: to search, and to keep current."""

import json
import random
import statistics
import subprocess
import sys
from functools import partial

from benchmarks import workload
from benchmarks.relevance import mistyped, tantivy_index
from benchmarks.report import ROUNDS, Row, listed, percentile, show, timed
from benchmarks.searches import fastest
from benchmarks.workload import COLUMNS, EDIT, QUERY, SETTINGS, WORDS, project, scratch, template
from tests.helpers import release

SIZE = 100_000
WEIGHTS = SETTINGS["indexes"]["recipes"]["weights"]
# The description is marked up, and the tags are JSON.
MARKED_UP = """'<p class="intro">' || replace(r.description, 'a ', 'a</p><p>')
               || ' <b>&amp;</b></p>' AS description"""
DOCUMENTS = QUERY.replace("r.description", MARKED_UP).replace(
    "group_concat(name, ' ')", "json_group_array(name)"
)
PLAIN = {
    "query": f"SELECT *, 1990 + id % 35 AS year FROM ({DOCUMENTS})",
    "key": "id",
    "weights": WEIGHTS,
    "unindexed": ["year"],
}
EVERYTHING = PLAIN | {"html": ["description"], "lists": ["tag_name"], "match": "best"}
PORTER = {"tokenizer": "porter unicode61"}


def recipes(index, **options):
    return project(copy=template(SIZE), indexes={"recipes": index}, slow_query_ms=10**6, **options)


def searching():
    dice, columns = random.Random(0), COLUMNS.split(", ")
    with recipes(EVERYTHING | PORTER) as made:
        search = partial(made.searcher.search, "recipes")
        index = tantivy_index(columns, made.index_rows(f"SELECT rowid, {COLUMNS} FROM recipes_fts"))
        rival = index.searcher()

        def by_tantivy(word, **options):
            found = rival.search(
                index.parse_query(word, columns, field_boosts=WEIGHTS, **options), 20
            )
            return found.count, [rival.doc(address) for _, address in found.hits]

        commonest = WORDS.vocabulary[:20]
        ways = {
            "tantivy": by_tantivy,
            "tantivy with a prefix": partial(
                by_tantivy, fuzzy_fields=dict.fromkeys(columns, (True, 0, False))
            ),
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


# Both versions of ftsync run this script in the project's folder. It prints the seconds that a
# backfill and one edit take.
UPKEEP = """
import json, sys, time
from ftsync.cli.main import main
from ftsync.config import load_config
from ftsync.sync import catch_up, define, shard
from ftsync_producers import Producer

started = time.perf_counter()
main(["apply"], standalone_mode=False)
backfill, spent = time.perf_counter() - started, 0
config, (edit, edits) = load_config(), json.load(sys.stdin)
db, sync = Producer().connect(), shard.ShardSync(config, config.project.shards[0])
db.execute("PRAGMA synchronous = OFF")
for values in edits:
    with db:
        db.execute(edit, values)
    started = time.perf_counter()
    sync.step()
    spent += time.perf_counter() - started
print(backfill, spent / len(edits))
"""


def keeping():
    """Compare the cost of keeping an index current with the first release's, on the same query."""

    def costs(index, environment):
        with recipes(index, applied=False) as made:
            edits = json.dumps([EDIT, workload.edits(1000, SIZE)])
            command = [sys.executable, "-c", UPKEEP]
            output = subprocess.check_output(
                command, cwd=made.folder, env=environment, input=edits, text=True
            )
        return list(map(float, output.splitlines()[-1].split()))

    with scratch() as folder:
        released = release.install(folder) or sys.exit(
            f"This needs a clone with commit {release.RELEASE}."
        )
        for analysis, before, after in (
            ("porter", PORTER, PORTER),
            ("own analysis", {}, {"language": "en"}),
        ):
            rivals = {
                "the first release": (PLAIN | before, released),
                "all": (EVERYTHING | after, None),
            }
            rounds = [
                {name: costs(*rival) for name, rival in rivals.items()} for _ in range(ROUNDS)
            ]
            for n, name in enumerate(("A backfill", "One edit")):
                times = {
                    rival: statistics.median(each[rival][n] for each in rounds) for rival in rivals
                }
                measure = f"{name} with all of it on, {analysis}"
                yield Row(
                    measure,
                    listed(times),
                    times["all"] / times["the first release"],
                    "×",
                    at_most=1.3,
                )
