"""`html`, `lists` and `language`, and the corners of FTS5's own tokenizers."""

import json
import sqlite3
from contextlib import closing

import pytest

from ftsync import SearchError
from ftsync.admin import apply
from ftsync.config import load_config
from ftsync.text.markup import plain_text
from tests.helpers.harness import fts
from tests.worker.search.conftest import KINDS

each_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
PAGE = '<p class="intro">caf&eacute; <b>light</b>house</p><p>keeper</p>'


@each_kind
def test_html_is_searched_and_shown_as_its_text(indexed, kind):
    project = indexed([("x", PAGE, None), ("y", "<div>" * 3000, None)], html=["body"], **kind)
    queries = ("café", "lighthouse", "keeper", "class", "intro", "housekeeper")
    assert [project.search(query, match="words") for query in queries] == [[1]] * 3 + [[]] * 3
    (hit,) = project.searcher.search("t", "keeper").hits
    assert (hit.fields["body"], hit.snippet) == (
        "café lighthouse keeper",
        "café lighthouse <mark>keeper</mark>",
    )
    assert [(f["key"], "nested more than" in f["error"]) for f in project.failures()] == [(2, True)]
    assert project.json("verify")["ok"]


def test_each_translation_loses_its_markup(indexed):
    project = indexed(
        [json.dumps({"en": PAGE, "pt": "<i>far</i>ol"})], kind="localized", html=["title"]
    )
    assert project.searcher.search("t", "farol", "pt").hits[0].text == "farol"


@pytest.mark.parametrize(
    ("html", "text"),
    [
        ("a<br>b<LI>c<td>d<my-tag>e", "a b c d e"),
        ("a<script>if (1<b) x()</script><style>p{}</style><!-- no -->b", "a b"),
        ("1 < 2 &amp;&lt;b&gt; AT&T&nbsp;x", "1 < 2 &<b> AT&T x"),
        ('<?xml encoding="latin-1"?><meta charset="latin-1"><p>é雨', "é雨"),
        ("<html><head><title>Top</title></head><body>a</body></html>after", "Top a after"),
        ('<a title="x>y">a</a> <img alt="no"> <b', "a"),
        ("<p></p>", ""),
    ],
)
def test_the_text_of_markup(html, text):
    assert plain_text(html) == text


@pytest.mark.parametrize(
    "kind", [*KINDS.values(), {"tokenizer": "trigram"}, {"language": "en"}], ids=str
)
def test_a_list_is_searched_item_by_item(indexed, kind):
    lists = [
        '["dark red", "wine", null, "wine", 7]',
        '["red wine"]',
        None,
        "red, wine",
        '[["red"]]',
    ]
    project = indexed([("x", each, None) for each in lists], lists=["body"], **kind)
    for match in ("words", "best", "contains"):
        assert project.search("red wine" if match == "contains" else '"red wine"', match=match) == [
            2
        ]
    assert sorted(project.search("red wine", match="words")) == [1, 2]
    (hit,) = project.searcher.search("t", "dark").hits
    assert (hit.fields["body"], hit.snippet) == (
        ["dark red", "wine", 7],
        "<mark>dark</mark> red, wine, 7",
    )
    assert project.search(None, filters={"body": None}) == [3]
    assert [failure["key"] for failure in project.failures()] == [4, 5]
    project.write("""UPDATE t SET body = '["wine"]' WHERE id = 2""")
    project.sync()
    assert project.search(None, filters={"body": "wine"}) == [1, 2]


def test_a_language_stems_single_words(indexed):
    project = indexed(["running in the hills", "she runs", "hill"], language="en-GB")
    expected = {"run": [1, 2], "running": [1, 2], "runni*": [1], "hills": [1, 3], '"run hill"': []}
    assert {query: sorted(project.search(query)) for query in expected} == expected
    assert (
        project.searcher.search("t", "runs hill").hits[0].snippet
        == "<mark>running</mark> in the <mark>hills</mark>"
    )
    assert indexed(["informações"], language="pt").search("informação") == [1]


def test_the_parts_of_identifiers_are_found_in_chosen_fields(indexed):
    rows = [
        ("other", "It calls os.path.join and then boils.", None),
        ("x.join boils", "joint", None),
    ]
    project = indexed(rows, tokenizer="unicode61 tokenchars '._'", identifiers=True)
    for match in ("words", "best"):
        for query in ("boils ", "join ", "boi*"):
            assert project.search(query, match=match, fields=["body"]) == [1]
            assert project.search(query, match=match, fields=["title"]) == [2]


def test_no_phrase_of_identifiers_parts_spans_two_items(indexed):
    options = {"tokenizer": "unicode61 tokenchars '_'", "identifiers": True, "lists": ["body"]}
    project = indexed([("x", '["red_fox", "blue_jay"]', None)], **options)
    assert (project.search('"red fox"'), project.search('"fox blue"')) == ([1], [])


def test_short_terms_under_trigrams(indexed):
    project = indexed(["walnut TV stand", "walnut shelf"], tokenizer="trigram")
    assert [project.search(query) for query in ("walnut tv", "tv", "lf", "zz")] == [
        [1],
        [1],
        [2],
        [],
    ]
    assert project.search("tv walnut", match="best") == [1, 2]
    assert project.searcher.search("t", "tv").hits[0].snippet == "walnut <mark>TV</mark> stand"


@pytest.mark.parametrize("kind", [*KINDS.values(), {"tokenizer": "trigram"}], ids=str)
@pytest.mark.parametrize("distance", [600, 300_000])
def test_the_snippet_is_the_best_passage_in_whole_words(indexed, kind, distance):
    filler = "abcdefghi " * (distance // 10)
    project = indexed([f"the red door {filler}a red kettle {filler}"], **kind)
    for match in ("words", "best", "contains"):
        snippet = project.searcher.search("t", "red kettle", match=match).hits[0].snippet
        words = snippet.replace("<mark>", "").replace("</mark>", "").strip("…").split()
        assert set(words) == {"abcdefghi", "a", "red", "kettle"}
        assert "kettle</mark>" in snippet


def test_a_key_is_also_given_as_text(make):
    schema = (
        f"CREATE TABLE t (id INTEGER PRIMARY KEY, body); INSERT INTO t VALUES ({2**60 + 1}, 'x')"
    )
    project = make(schema, indexes={"t": fts("SELECT * FROM t")}).apply()
    assert project.json("search", "t", "x")["hits"][0]["key_text"] == "1152921504606846977"


@pytest.mark.parametrize("kind", [KINDS["porter"], {}, {"language": "fr"}], ids=str)
def test_a_match_expression_is_safe_in_ones_own_sql(indexed, kind):
    project = indexed(["Crème brûlée", "crème AND (fraîche"], **kind)
    with closing(sqlite3.connect(project.index_files[0])) as db:
        for query, keys in {"crème brû*": [1], 'AND ("': [2], "": [], "* \0": []}.items():
            expression = project.searcher.match_expression("t", query)
            assert [n for (n,) in db.execute("SELECT rowid FROM t_fts(?)", (expression,))] == keys
    with pytest.raises(SearchError, match="no public FTS5 table"):
        indexed([], kind="localized").searcher.match_expression("t", "x")


@each_kind
def test_everything_works_before_the_backfill(make, kind):
    schema = """CREATE TABLE t (id INTEGER PRIMARY KEY, body, tags, year);
                INSERT INTO t VALUES (1, '<b>on</b>ion soup', '["a"]', 1), (2, 'onion', '["a", "b"]', 2)"""
    index = {
        "query": "SELECT * FROM t",
        "key": "id",
        "html": ["body"],
        "lists": ["tags"],
        "unindexed": ["year"],
    }
    project = make(schema, indexes={"t": index | kind})
    config = load_config(project.path)
    apply.begin(config, apply.propose(config, config.project.shards[0]))
    for query, match in (("onoin", "best"), ("onion", "words"), (None, None)):
        options = {"filters": {"tags": "a"}, "order_by": "year DESC", "facets": ["tags"]}
        page = project.searcher.search("t", query, match=match, **options)
        assert ([hit.key for hit in page.hits], page.degraded) == ([2, 1], True)
        assert page.facets == {"tags": [("a", 2), ("b", 1)]}
