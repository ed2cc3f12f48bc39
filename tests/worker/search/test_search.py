import json
import logging
import random

import pytest

from ftsync import SearchError, StorageError
from tests.helpers.harness import fts
from tests.worker.search.conftest import KINDS, TABLE


@pytest.mark.parametrize("kind", KINDS)
def test_punctuation_is_text(indexed, kind):
    project = indexed(
        ["lamp KX-204", "ratio 16:9", "baker's 12\" tin v2.5", "C++ primer", "this AND that"],
        **KINDS[kind],
    )
    expected = {
        "KX-204": 1,
        "16:9": 2,
        "baker's": 3,
        '12"': 3,
        "v2.5": 3,
        "C++": 4,
        "AND": 5,
        "lamp - (": 1,
        '12" tin v2.5"': 3,
    }
    assert {query: project.search(query, match="words") for query in expected} == {
        q: [key] for q, key in expected.items()
    }
    assert [project.search(query, match="words") for query in ("", "  ", "*", "(", '""')] == [
        []
    ] * 5


@pytest.mark.parametrize("kind", [*KINDS.values(), {"tokenizer": "trigram"}], ids=str)
def test_nothing_typed_raises(indexed, kind):
    project, dice = indexed(["some text"], **kind), random.Random(0)
    pieces = [*"\"'*^:(){}+-,.%_\\ \0\ud800é雨\u0301", "AND", "NEAR", "title", "text", "some", "“"]
    for _ in range(300):
        query = "".join(dice.choices(pieces, k=dice.randint(1, 8)))
        assert {
            *project.search(query, match="words"),
            *project.search(query, match="contains"),
        } <= {1}
    assert project.search(" ".join(f"w{n}s*" for n in range(150)), match="words") == []
    with pytest.raises(SearchError, match="longer than 1,000"):
        project.search("a" * 1001)


@pytest.mark.parametrize("kind", KINDS)
def test_phrases_keep_their_order(indexed, kind):
    project = indexed(["brown sugar", "sugar, then brown it"], **KINDS[kind])
    assert (
        project.search('"brown sugar"', match="words")
        == project.search('"brown su"*', match="words")
        == [1]
    )
    assert sorted(project.search("brown sugar", match="words")) == [1, 2]


def test_every_half_typed_word_is_found_under_a_stemmer(indexed):
    words = [
        "chocolate",
        "running",
        "baking",
        "tomatoes",
        "cherries",
        "basil",
        "caramelized",
        "generalization",
        "happiness",
        "fried",
    ]
    project = indexed([*words, "banana"], tokenizer="porter unicode61")
    for key, word in enumerate(words, 1):
        assert [
            end for end in range(1, len(word) + 1) if key not in project.search(word[:end] + "*")
        ] == [], word
    assert project.search("bas*") == [6]


def test_weights_decide_the_order_and_scores_fall(indexed):
    rows = [("soup", "leek", None), ("leek", "soup", None), *[("x", "y", None)] * 5]
    hits = (
        indexed(rows, tokenizer="unicode61", weights={"title": 10})
        .searcher.search("t", "leek")
        .hits
    )
    assert [hit.key for hit in hits] == [2, 1]
    assert hits[0].score > hits[1].score > 0


@pytest.mark.parametrize("kind", KINDS)
def test_pages_neither_skip_nor_repeat(indexed, kind):
    project = indexed(["same"] * 25, **KINDS[kind])
    pages = [project.searcher.search("t", "same", limit=10, offset=n) for n in (0, 10, 20, 30)]
    assert [hit.key for page in pages for hit in page.hits] == list(range(1, 26))
    assert {page.total for page in [*pages, project.searcher.search("t", "same", limit=0)]} == {25}


@pytest.mark.parametrize("kind", KINDS)
def test_filters_fields_and_order_by(indexed, kind):
    rows = [("tea", "x", 2001), ("x", "tea", 2003), ("tea", "x", None), ("tea", "x", 2003)]
    project = indexed(rows, order_by="year DESC", **KINDS[kind])
    assert project.search("tea") == [2, 4, 1, 3]
    assert (
        project.search("tea", filters={"year": 2003})
        == project.search("tea", filters={"YEAR": "2003"})
        == [2, 4]
    )
    assert project.search("tea", filters={"year": None}) == [3]
    assert project.searcher.search("t", "tea", filters={"year": 2003}, limit=1).total == 2
    assert (
        project.search("tea", fields=["body"])
        == project.search("tea", fields=["body"], match="words")
        == [2]
    )
    with pytest.raises(SearchError, match="not an unindexed column"):
        project.search("tea", filters={"title": "tea"})


@pytest.mark.parametrize("kind", KINDS)
def test_snippets_mark_the_original_text_and_escape_the_rest(indexed, kind):
    project = indexed(
        ["<b>Água</b> & more", "filler " * 100 + "needle" + " filler" * 100], **KINDS[kind]
    )
    assert (
        project.searcher.search("t", "agua").hits[0].snippet
        == "&lt;b&gt;<mark>Água</mark>&lt;/b&gt; &amp; more"
    )
    snippet = project.searcher.search("t", "needle").hits[0].snippet
    assert (snippet[0], snippet[-1], "<mark>needle</mark>" in snippet, len(snippet) < 200) == (
        "…",
        "…",
        True,
        True,
    )


def test_raw_is_fts5_syntax_and_its_errors_are_clear(kitchen):
    assert kitchen.search("rice NOT title:paella", match="raw") == [2]
    assert (
        "FTS5 cannot read the query"
        in kitchen.cli("search", "recipes", "(", "--match", "raw", status=2).stderr
    )


def test_the_command_prints_the_documented_json(porter_kitchen):
    page = porter_kitchen.json("search", "recipes", "choc*")
    assert (page["total"], page["partial"], page["degraded"]) == (1, False, False)
    hit = page["hits"][0]
    assert (hit["key"], hit["shard"], hit["fields"]["title"], hit["snippet"]) == (
        3,
        0,
        "Chocolate cake",
        "<mark>Chocolate</mark> cake",
    )
    assert porter_kitchen.json("search", "recipes", "-rice")["total"] == 2


def test_composite_and_blob_keys_in_json(make):
    project = make(
        "CREATE TABLE t (a, b, body); INSERT INTO t VALUES (1, x'00ff', 'here')",
        indexes={"t": fts("SELECT * FROM t", ["a", "b"])},
    )
    assert project.apply().json("search", "t", "here")["hits"][0]["key"] == [1, {"hex": "00ff"}]
    project.bypass("DELETE FROM t")
    project.cli("publish", stdin=json.dumps({"index": "t", "key": [1, {"hex": "00ff"}]}))
    project.sync()
    assert project.search("here") == []


def test_stored_text_cannot_drive_the_terminal(indexed):
    output = indexed(["red \x1b[31m\u202e text"]).cli("search", "t", "red").output
    assert "red \\x1b[31m\\u202e text" in output


def test_an_index_that_is_unknown_or_not_built(make, kitchen):
    with pytest.raises(SearchError, match='Did you mean "recipes"'):
        kitchen.search("x", "recipe")
    with pytest.raises(StorageError, match="Run `ftsync apply`"):
        make(TABLE, indexes={"t": fts("SELECT * FROM t")}).search("x")


def test_slow_searches_and_recomputes_are_logged(make_kitchen, caplog):
    kitchen = make_kitchen(slow_query_ms=0)
    logging.root.addHandler(caplog.handler)
    kitchen.write("UPDATE recipes SET title = 'Slow' WHERE id = 1")
    kitchen.sync()
    kitchen.search("slow")
    assert {message.partition(":")[0] for message in caplog.messages} >= {
        "Slow recompute",
        "Slow search",
    }
