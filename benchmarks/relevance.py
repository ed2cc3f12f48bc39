"""Compares `best` with tantivy and bm25s on the Cranfield collection, and on queries with typos."""

import math
import random
import re
import sqlite3
import statistics
import string
from contextlib import closing, contextmanager
from importlib.util import find_spec

import bm25s
import Stemmer
import tantivy

from benchmarks.report import Row
from benchmarks.workload import project
from tests.helpers.harness import DATA, json_lines

FOLDER = DATA / "cranfield"
SCHEMA = "CREATE TABLE documents (id INTEGER PRIMARY KEY, title TEXT, body TEXT)"
INDEX = {"query": "SELECT * FROM documents", "key": "id"}
MODEL = "sentence-transformers/all-MiniLM-L6-v2"
INDEXES = {
    "porter": INDEX | {"tokenizer": "porter unicode61", "match": "best"},
    "language": INDEX | {"language": "en", "match": "best"},
    "localized": INDEX | {"kind": "localized", "match": "best"},
}


@contextmanager
def indexed(documents, indexes):
    with project(schema=SCHEMA, applied=False, indexes=indexes, slow_query_ms=10**6) as made:
        with closing(sqlite3.connect(made.sources[0])) as db, db:
            db.executemany("INSERT INTO documents VALUES (:id, :title, :body)", documents)
        yield made.apply()


def tantivy_index(fields, rows):
    """Each row is a number and then its texts."""
    builder = tantivy.SchemaBuilder()
    builder.add_integer_field("id", stored=True)
    for field in fields:
        builder.add_text_field(field, stored=True, tokenizer_name="en_stem")
    index = tantivy.Index(builder.build())
    writer = index.writer(num_threads=1)
    for number, *texts in rows:
        writer.add_document(tantivy.Document(id=number, **dict(zip(fields, texts, strict=True))))
    writer.commit()
    writer.wait_merging_threads()
    index.reload()
    return index


def rivals(documents):
    """Return search functions, each of which gives the ids of its first ten hits."""
    index = tantivy_index(["title", "body"], [tuple(each.values()) for each in documents])
    searcher, stemmer, sparse = index.searcher(), Stemmer.Stemmer("english"), bm25s.BM25()

    def by_tantivy(text, **options):
        query = index.parse_query(re.sub(r"\W+", " ", text), ["title", "body"], **options)
        return [searcher.doc(address)["id"][0] for _, address in searcher.search(query, 10).hits]

    def tokenized(texts):
        return bm25s.tokenize(texts, stopwords="en", stemmer=stemmer, show_progress=False)

    def by_bm25s(text):
        (positions,), _ = sparse.retrieve(tokenized([text]), k=10, show_progress=False)
        return [documents[position]["id"] for position in positions]

    sparse.index(tokenized([f"{d['title']} {d['body']}" for d in documents]), show_progress=False)
    fuzzy = dict.fromkeys(["title", "body"], (False, 1, True))
    return {
        "tantivy": by_tantivy,
        "tantivy with fuzzy terms": lambda text: by_tantivy(text, fuzzy_fields=fuzzy),
        "bm25s": by_bm25s,
    }


def ndcg(search, queries):
    def discounted(gains):
        return sum(gain / math.log2(rank + 2) for rank, gain in enumerate(gains[:10]))

    return statistics.mean(
        discounted([query["gains"].get(str(key), 0) for key in search(query["text"])])
        / discounted(sorted(query["gains"].values(), reverse=True))
        for query in queries
    )


def mistyped(word, dice):
    n, letter = dice.randrange(len(word) - 1), dice.choice(string.ascii_lowercase)
    head, one, other, tail = word[:n], word[n], word[n + 1], word[n + 2 :]
    middle = dice.choice([other, other + one, letter + other, letter + one + other])
    return head + middle + tail if middle != one + other else mistyped(word, dice)


def title_queries(documents, dice):
    """Yield, for each title, three of its longer words, the same words with a typo, and its id."""
    for document in documents:
        words = list(dict.fromkeys(re.findall(r"[a-z]{5,}", document["title"])))
        if len(words) >= 3:
            chosen = [words[n] for n in sorted(dice.sample(range(len(words)), 3))]
            wrong, n = chosen.copy(), dice.randrange(3)
            wrong[n] = mistyped(wrong[n], dice)
            yield " ".join(chosen), " ".join(wrong), document["id"]


def cranfield():
    if not FOLDER.exists():
        print("Skipped: cranfield is not under FTSYNC_TEST_DATA.")
        return
    documents, queries = (json_lines(FOLDER / f"{name}.jsonl") for name in ("documents", "queries"))
    vectors = {"vectors": INDEX | {"kind": "vector", "model": MODEL, "dimensions": 384}}
    has_model = find_spec("sentence_transformers")
    with indexed(documents, INDEXES | (vectors if has_model else {})) as made:

        def ours(index, **options):
            return lambda text: made.search(text, index, limit=10, **options)

        def others(measure, searches, style):
            return ", ".join(
                f"{name} {measure(search):{style}}" for name, search in searches.items()
            )

        kinds = {name: ours(name) for name in list(INDEXES)[1:]}
        everyone = kinds | {"`words`": ours("porter", match="words")} | rivals(documents)
        detail = others(lambda search: ndcg(search, queries), everyone, ".3f")
        yield Row("Cranfield nDCG@10, `best`", detail, ndcg(ours("porter"), queries), "", 0.37)
        if has_model:
            detail = f"the vectors alone {ndcg(ours('vectors'), queries):.3f}"
            hybrid = ndcg(ours("porter", hybrid="vectors"), queries)
            yield Row("The same, hybrid with all-MiniLM-L6-v2", detail, hybrid, "", 0.41)
        else:
            print("Skipped: hybrid search needs `pip install '.[model]'`.")
        typed = list(title_queries(documents, random.Random(0)))
        for measure, column in (
            ("Three title words with one typo: in the top 10", 1),
            ("The same with no typo", 0),
        ):

            def share(search, column=column):
                return 100 * statistics.mean(row[2] in search(row[column]) for row in typed)

            least = 95 if column else round(share(everyone["`words`"]), 1)
            detail = f"{len(typed):,} queries; {others(share, everyone, '.1f')}"
            yield Row(measure, detail, share(ours("porter")), "%", least)
