"""`match = "best"`: what people type into a search box."""

import random

import pytest

from ftsync.search.ranking import best
from tests.helpers.harness import json_lines, public_data
from tests.worker.search.conftest import KINDS

ALL_KINDS = KINDS | {"language": {"language": "en"}}
each_kind = pytest.mark.parametrize("kind", ALL_KINDS.values(), ids=ALL_KINDS)


@pytest.fixture
def box(indexed, kind):
    return lambda texts, **options: indexed(texts, match="best", **kind | options)


def found(project, queries, **options):
    return {query: project.search(query, **options) for query in queries}


@each_kind
def test_words_prefixes_phrases_and_operators(box):
    project = box(
        [
            "onion soup",
            "walnut cake",
            "plum cake",
            ("Tall kettle", "made of copper", None),
            "soup or onion",
        ]
    )
    expected = {
        "easy onion soup": [1, 5],
        "onion sou": [1, 5],
        "kett": [4],
        "kett ": [],
        "kett* copper": [4],
        "cake -walnut": [3],
        'cake -"plum cake"': [2],
        "-cake -soup": [4],
        '"onion soup" plum': [1],
        "walnut OR plum": [2, 3],
        "plum AND cake": [3, 2],
        "copper kettle": [4],
        " ": [1, 2, 3, 4, 5],
        "?!": [],
    }
    assert found(project, expected) == expected
    assert project.search("copper kettle", fields=["body"]) == [4]
    assert (
        project.search("kettle", fields=["body"])
        == project.search("easy soup", match="words")
        == []
    )


@each_kind
def test_all_the_words_come_before_the_rarest_in_a_weighted_field(box):
    rows = [("saffron saffron", "", None), ("x", f"rice and {'filler ' * 99} saffron", None)]
    project = box([*rows, *[("y", "rice", None)] * 9], weights={"title": 100})
    hits = project.searcher.search("t", "saffron rice nowhere").hits
    assert [hit.key for hit in hits[:3]] == [2, 1, 3]
    assert [hit.score for hit in hits] == sorted((hit.score for hit in hits), reverse=True)


@each_kind
def test_a_weighted_field_wins_however_long_the_others_are(box):
    rows = [("Pots", "kettle kettle", None), ("Kettle", "word " * 600, None), *["other"] * 5]
    assert box(rows, weights={"title": 5}).search("kettle") == [2, 1]


@each_kind
def test_corrections(box):
    project = box(
        ["onion soup", "Chocolate brownies", "abcd1234 plum", "crème brûlée", "union hall"]
    )

    def corrected(query):
        page = project.searcher.search("t", query)
        return page.corrected, [hit.key for hit in page.hits]

    assert corrected("Easy onoin sou") == ("Easy onion sou", [1])
    assert corrected("choclatte") == ("chocolate", [2])
    assert corrected("brulle") == ("brûlée", [4])
    assert corrected("onion") == (None, [1])
    assert "<mark>onion</mark>" in project.searcher.search("t", "onoin").hits[0].snippet
    for query in ("plim", "chclate", "abcd1235", "onoin-7", '"onoin"'):
        assert corrected(query) == (None, []), query


@each_kind
def test_corrections_follow_edits(box):
    project = box(["onion"])
    project.write("UPDATE t SET title = 'radish'")
    project.sync()
    assert [project.searcher.search("t", q).corrected for q in ("onoin", "radihs")] == [
        None,
        "radish",
    ]


@each_kind
def test_a_large_batch_fills_the_vocabulary_too(box):
    project = box([*["filler words " * 200] * 20, "a radish, naïveté"])
    assert [project.searcher.search("t", q).corrected for q in ("radihs", "naivtee")] == [
        "radish",
        "naïveté",
    ]


@each_kind
def test_a_correction_reveals_nothing_that_the_filter_hides(box):
    project = box([("acquisition of harbour", "", 1), ("acquisitive harbor", "", 2)])

    def corrected(query, year):
        return project.searcher.search("t", query, filters={"year": year}).corrected

    assert (corrected("acquisitoin", 1), corrected("harbour", 1)) == ("acquisition", None)
    assert (corrected("acquisitoin", 2), corrected("harbour", 2)) == (None, "harbor")


@each_kind
def test_shards_agree_on_what_to_correct(box):
    project = box(["onion", "union", "union"], shards=3)
    assert (project.search("onion"), project.searcher.search("t", "onion").corrected) == ([1], None)
    page = project.searcher.search("t", "anion")
    assert (page.corrected, page.total) == ("union", 3)


@each_kind
def test_punctuation_and_spaces_hide_no_match(box):
    project = box(
        [
            "Don’t",
            "KX-204",
            "Wi-Fi",
            "notebook",
            "ice cream",
            "U.S.A.",
            "555-123-4567",
            "ab12",
            "dog's and",
        ]
    )
    expected = {
        "dont": 1,
        "don't": 1,
        "kx204": 2,
        "kx 204": 2,
        "wifi": 3,
        "note book": 4,
        "note-book": 4,
    }
    expected |= {"icecream": 5, "usa": 6, "5551234567": 7, "AB-12": 8}
    assert {query: keys[:1] for query, keys in found(project, expected).items()} == {
        query: [key] for query, key in expected.items()
    }
    assert project.search("sand") == []


@each_kind
def test_half_typed_excluded_and_run_together_words(box):
    project = box(
        ["KX-204", "Wi-Fi router", "iPhone 15", "zz999", "X ray", "New York City", "a router"]
    )
    expected = {
        "kx2": [1],
        "wif": [2],
        "iphone1": [3],
        "zz 99": [4],
        "xray": [5],
        "newyorkcity": [6],
    }
    expected |= {"router -wifi": [7], "router -wi-fi": [7]}
    assert found(project, expected) == expected


@each_kind
def test_a_hidden_compound_changes_nothing(box):
    rows = [("top secret plan b", "", 1), ("top.secret.plan.b", "", 2)]
    for project in (box(rows[:1]), box(rows)):
        assert project.search("topsecretplanb", filters={"year": 1}) == []
    assert project.search("topsecretplanb", filters={"year": 2}) == [2]


@pytest.mark.parametrize("kind", [{}, KINDS["localized"]], ids=str)
def test_other_scripts(box):
    project = box(
        ["红色的雨伞很轻", "الكتاب", "红色雨伞", "قلم", "蓝色，汽车", "Санкт-Петербург", "می خواهم"]
    )
    expected = {"红色雨伞": [3, 1], "红色 雨伞": [1, 3], "كتاب": [2], "القلم": [4], "色汽": [5]}
    expected |= {"санктпетербург": [6], "میخواهم": [7]}
    assert {query: sorted(keys) for query, keys in found(project, expected).items()} == {
        query: sorted(keys) for query, keys in expected.items()
    }
    assert project.search("红色雨伞") == [3, 1]
    assert project.search("می\u200cخواهم") == [7]


@each_kind
def test_the_spelling_as_typed_comes_first(box):
    project = box(["resume", "résumé", "cartwheel", "a long text about a cart"])
    expected = {"resume": [1, 2], "résumé": [2, 1], "cart": [4, 3]}
    assert found(project, expected) == expected


@each_kind
def test_the_bound_keeps_totals_pages_and_filters_exact(box, monkeypatch):
    monkeypatch.setattr(best, "MAX_CANDIDATES", 10)
    monkeypatch.setattr(best, "COMMON", 20)
    rows = (
        [("x", "tea", 0)] * 40 + [("x", "tea cake", 0)] * 15 + [("tea", "cake", 0), ("x", "tea", 7)]
    )
    project = box(rows, weights={"title": 5})
    page = project.searcher.search("t", "cake tea", limit=99, facets=["year"])
    keys = [hit.key for hit in page.hits]
    assert (page.total, page.approximate, page.facets) == (57, True, {"year": [(0, 56), (7, 1)]})
    assert (sorted(keys[:16]), sorted(keys)) == (list(range(41, 57)), list(range(1, 58)))
    assert [
        k for n in range(0, 57, 4) for k in project.search("cake tea", limit=4, offset=n)
    ] == keys
    assert project.search("tea", limit=1) == [56]
    assert project.search("tea", order_by="year DESC", limit=1) == [57]
    filtered = project.searcher.search("t", "tea", filters={"year": 7})
    assert ([hit.key for hit in filtered.hits], filtered.approximate) == ([57], False)


ODD_KINDS = [
    {"tokenizer": "trigram"},
    {"tokenizer": "unicode61 tokenchars '._'", "identifiers": True},
]


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*ALL_KINDS.values(), *ODD_KINDS], ids=str)
def test_nothing_typed_raises(box):
    project, dice = box([("some text", "a.b_c 雨伞 é", 1)], weights={"title": 2}), random.Random(0)
    pieces = [
        *"\"'*^:(){}+-,.%_\\ \0\ud800é雨\u0301\ufdd2ßİ😀ال",
        "AND",
        "NEAR",
        "text",
        "some",
        "“",
        "texxt",
    ]
    for _ in range(200):
        query = "".join(dice.choices(pieces, k=dice.randint(1, 8)))
        assert set(project.search(query, fields=dice.choice([[], ["body"]]))) <= {1}, query
    for query in (" ".join(f"w{n}s*" for n in range(150)), "x-" * 499, "雪" * 1000, "-y " * 333):
        assert set(project.search(query)) <= {1}


@pytest.mark.long
@pytest.mark.parametrize("kind", [KINDS["porter"], {}], ids=str)
def test_the_opening_of_an_article_finds_it_in_every_language(box):
    articles = json_lines(public_data("multilingual") / "udhr.jsonl")[:3]
    texts = [text for article in articles for text in article["text"].values()]
    project = box(texts)
    openings = {key: " ".join(text.split()[:12])[:200] for key, text in enumerate(texts, 1)}
    assert [text for key, text in openings.items() if key not in project.search(text)] == []
