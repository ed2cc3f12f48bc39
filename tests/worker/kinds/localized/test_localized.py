import json
from contextlib import closing

import pytest

from ftsync.admin import apply
from ftsync.config import load_config
from tests.helpers.harness import example
from tests.helpers.servers import until

PROJECTIONS = (
    "SELECT entity_id, locale, field, content FROM search_projections "
    "WHERE entity_type = ? ORDER BY 1, 2, 3"
)


@pytest.fixture
def make_library(make):
    def make_library(**person):
        schema, settings = example("library")
        settings["indexes"]["person"] |= person
        return make(schema, **settings).apply()

    return make_library


@pytest.fixture
def library(make_library):
    return make_library()


def put(library, key, name, biography=None):
    values = [
        json.dumps(value) if isinstance(value, dict) else value for value in (name, biography)
    ]
    library.write("REPLACE INTO people (id, name, biography) VALUES (?, ?, ?)", key, *values)
    library.sync()


def test_projections_follow_locales_values_and_visibility(library):
    put(
        library,
        "a",
        {"en": "Researcher", "pt_br": "Pesquisador"},
        {"en": "Studies bees", "de": " ", "fr": None},
    )
    assert library.index_rows(PROJECTIONS, "person") == [
        ("a", "en", "biography", "Studies bees"),
        ("a", "en", "name", "Researcher"),
        ("a", "pt-BR", "name", "Pesquisador"),
    ]
    stamp = "SELECT updated_at FROM search_projections WHERE content = 'Researcher'"
    before = library.index_rows(stamp)
    put(library, "a", {"en": "Researcher", "ja": "研究者"}, "")
    assert library.index_rows(PROJECTIONS, "person") == [
        ("a", "en", "name", "Researcher"),
        ("a", "ja", "name", "研究者"),
    ]
    assert library.index_rows(stamp) == before
    assert (
        library.search("pesq", "person", locale="pt-BR")
        == library.search("bees", "person", match="words")
        == []
    )
    assert {i["name"]: i["locales"] for i in library.json("status")["shards"][0]["indexes"]}[
        "person"
    ] == {"en": 1, "ja": 1}
    library.write("UPDATE people SET visible = 0")
    library.sync()
    assert library.index_rows(PROJECTIONS, "person") == []
    library.cli("verify")


@pytest.mark.parametrize(
    "text", ["1984", "[Draft] notes", "{braces} too", '"quoted"', "null", '["a"]']
)
def test_text_that_only_looks_like_json_is_the_default_locale(library, text):
    put(library, "a", text)
    assert library.index_rows(PROJECTIONS, "person") == [("a", "en", "name", text)]


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        ('{"en": "cut sho', "malformed JSON"),
        ({"english!": "x"}, "not a language tag"),
        ({"en": ["x"]}, "other than text"),
        ({"pt-BR": "x", "pt_BR": "y"}, "two different texts"),
    ],
)
def test_a_value_that_cannot_be_projected_fails_its_entity_alone(library, value, reason):
    put(library, "bad", value)
    put(library, "good", "fine")
    assert [(f["key"], reason in f["error"]) for f in library.failures()] == [("bad", True)]
    assert library.index_rows(PROJECTIONS, "person") == [("good", "en", "name", "fine")]


def test_translation_tables_and_composite_keys(make):
    query = (
        "SELECT shop, item, json_group_object(lang, text) AS name FROM names GROUP BY shop, item"
    )
    project = make(
        "CREATE TABLE names (shop, item, lang, text)",
        indexes={"i": {"kind": "localized", "query": query, "key": ["shop", "item"]}},
    )
    project.apply().write("INSERT INTO names VALUES (1, 'é', 'en', 'Tea'), (1, 'é', 'pt', 'Chá')")
    project.sync()
    assert project.index_rows(PROJECTIONS, "i") == [
        ('[1,"é"]', "en", "name", "Tea"),
        ('[1,"é"]', "pt", "name", "Chá"),
    ]


@pytest.mark.parametrize("match", ["contains", "words"])
def test_each_entity_comes_once_with_the_locale_that_matched(library, match):
    put(
        library,
        "a",
        {"en": "Radio host", "pt": "Radio locutor", "pt_BR": "Radio apresentador", "de": "Funk"},
    )
    for locale in ("pt-BR", "pt_BR", "PT-br"):
        (hit,) = library.searcher.search("person", "apresentador", locale, match).hits
        assert (hit.locale, hit.field, hit.text) == ("pt-BR", "name", "Radio apresentador")
    assert library.searcher.search("person", "radio", "pt-BR", match).total == 1
    assert library.searcher.search("person", "host", "pt-BR", match).hits[0].locale == "en"
    assert library.search("funk", "person", locale="pt-BR", match=match) == []


@pytest.mark.parametrize("match", ["contains", "words"])
def test_fallback_missing_looks_only_at_each_fields_first_locale(make_library, match):
    library = make_library(fallback="missing")
    put(library, "a", {"en": "Researcher", "pt": "Investigador"}, {"en": "Studies bees"})
    found = [
        library.search(q, "person", locale="pt-BR", match=match)
        for q in ("researcher", "investigador", "bees")
    ]
    assert found == [[], ["a"], ["a"]]


def test_contains_is_literal_at_any_length(library):
    for key, name in enumerate(["100% rye", "100 rye", "a_b", 'axb "q"', "abcd bcde"]):
        put(library, str(key), name)
    expected = {
        "100%": "0",
        "%": "0",
        "a_b": "2",
        "_": "2",
        "ye": "01",
        "0 r": "1",
        '"q"': "3",
        "abcde": "",
        "e": "014",
    }
    assert {query: "".join(library.search(query, "person")) for query in expected} == expected


def test_words_are_stemmed_for_their_own_language(library):
    put(library, "a", {"pt": "Informações gerais", "en": "Running water"})
    assert library.search("informação", "person", locale="pt", match="words") == ["a"]
    assert library.search("informacoes", "person", locale="pt", match="words") == ["a"]
    assert (
        library.searcher.search("person", "runs", "en", "words").hits[0].snippet
        == "<mark>Running</mark> water"
    )
    assert library.search("runni*", "person", match="words") == ["a"]


def test_a_new_analysis_version_rebuilds(library, monkeypatch):
    put(library, "a", "Researcher")
    monkeypatch.setattr("ftsync.kinds.localized.store.ANALYSIS_VERSION", 99)
    assert set(library.json("apply")["shards"][0]["indexes"].values()) == {"rebuild"}
    assert library.search("research", "person") == ["a"]


@pytest.mark.parametrize(
    "options", [{"kind": "localized"}, {"tokenizer": "porter"}, {"language": "en"}]
)
def test_search_answers_from_the_source_until_the_backfill_is_far_enough(make, options):
    rows = ",".join(f"({n}, 'Text {n % 10 == 9 and 'running'}')" for n in range(1000))
    index = {"query": "SELECT * FROM t; -- end", "key": "id"} | options
    project = make(
        f"CREATE TABLE t (id INTEGER PRIMARY KEY, body); INSERT INTO t VALUES {rows}",
        indexes={"t": index},
    )
    config = load_config(project.path)
    apply.begin(config, apply.propose(config, config.project.shards[0]))

    def coverage_after_a_slice():
        project.syncs[0].step(bulk_seconds=0)
        return project.json("status")["shards"][0]["indexes"][0]["coverage"]

    assert until(coverage_after_a_slice) < 0.5
    early = project.searcher.search("t", "runs", match="words", offset=5)
    project.configure(coverage_threshold=0.01)
    with closing(type(project.searcher)(project.path)) as lenient:
        assert (
            lenient.search("t", "running").degraded,
            lenient.search("t", "running").total < 100,
        ) == (True, True)
    assert project.json("apply")["shards"][0]["indexes"] == {"t": "resume"}
    late = project.searcher.search("t", "runs", match="words", offset=5)
    assert (early.degraded, late.degraded) == (True, False)
    assert (early.total, [hit.key for hit in early.hits]) == (100, [hit.key for hit in late.hits])
