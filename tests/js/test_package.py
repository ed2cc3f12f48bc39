"""The JavaScript package, on workerd, against the Python that it must agree with."""

import json
import random
import runpy
import subprocess
import sys
import unicodedata
from html.entities import html5

import pytest
from babel.core import get_global

from ftsync.text.folding import fold
from ftsync.text.locales import canonical, fallback_chain
from ftsync.text.markup import plain_text
from ftsync_producers.publish.sharding import shard_for
from ftsync_producers.shared.changes import outbox
from tests.helpers.d1 import LocalD1, WorkerError, changed, localized, needs_workerd
from tests.helpers.harness import ROOT

PACKAGE = ROOT / "producers" / "js"
UNICODE = f"Unicode {unicodedata.unidata_version}."

pytestmark = pytest.mark.server
same_unicode = pytest.mark.skipif(
    UNICODE not in (PACKAGE / "src" / "folding-data.js").read_text()[:100],
    reason="the tables were generated on a Python with another version of Unicode",
)


@pytest.fixture
def d1(tmp_path):
    started = LocalD1(tmp_path)
    yield started
    started.close()


@same_unicode
def test_the_generated_tables_are_current():
    generated = runpy.run_path(str(PACKAGE / "generate.py"))["files"]()
    stale = [
        name for name, text in generated.items() if (PACKAGE / "src" / name).read_text() != text
    ]
    assert stale == [], "Run `make js-data`."


@needs_workerd
@same_unicode
@pytest.mark.long
def test_every_character_folds_as_in_python(d1):
    characters = [chr(code) for code in range(sys.maxunicode + 1)]
    texts = [" ".join(characters[n : n + 64]) for n in range(0, len(characters), 64)]
    rng = random.Random(0)
    marks = [c for c in characters if unicodedata.category(c) in ("Mn", "Mc", "Cf")]
    letters = [c for c in characters[:0x3200] if unicodedata.category(c) not in ("Cn", "Cs")]
    pools = [marks, letters, "कखगजफ़եւ´  \t", "\u1100\u1161\u11a8\u200d"]
    texts += ["".join(rng.choice(rng.choice(pools)) for _ in range(8)) for _ in range(20_000)]
    folded = d1.call("each", "fold", [[text] for text in texts])
    assert [text for text, found in zip(texts, folded, strict=True) if found != fold(text)] == []


@needs_workerd
@pytest.mark.long
def test_locales_fall_back_as_in_python(d1):
    known = [
        *get_global("parent_exceptions"),
        *get_global("language_aliases"),
        *get_global("likely_subtags"),
    ]
    odd = [
        "",
        " EN_us\x1c",
        "en-",
        "x",
        "de-CH-1901",
        "zh-cmn-TW",
        "en-US-u-ca-gregory",
        "en\n",
        "constructor",
    ]
    tags = [*random.Random(0).sample(sorted(known), 600), *odd]
    tags += [
        "zh-TW",
        "zh-Hant",
        "zh-HK",
        "sr-ME",
        "sr-Latn",
        "sh",
        "pt-AO",
        "pt-PT",
        "es-MX",
        "es-419",
        "nb",
    ]
    assert d1.call("each", "canonical", [[tag] for tag in tags]) == list(map(canonical, tags))
    valid = sorted(set(filter(None, map(canonical, tags))))
    related = {
        tag: [*(t for t in valid if t[:2] == tag[:2]), tag.split("-")[0], "en", "no"]
        for tag in valid
    }
    calls = [[tag, "en-GB", sorted(set(stored))] for tag, stored in related.items()]
    assert d1.call("each", "fallbackChain", calls) == [fallback_chain(*call) for call in calls]


MARKUP = [
    *["word", "Água", " ", "\n", "\xa0", "1 < 2", "a > b", "R&D", '"', "'", "="],
    *["<p>", "</p>", "<b>", "</B>", "<br/>", "<li>", "<td>", "<x-y z>", "<span\nclass=a>"],
    *['<a href="?a>b&amp;c">', "<img alt='it>s' src=x/>", "<a b'c>", "</>", "</ x>", "<?php a ?>"],
    *["<!-- <p>note -->", "<!-->", "<!DOCTYPE html>", "<![CDATA[x]]>", "</body>", "</html>"],
    *["<script>a<b>c</script>", "<STYLE media=x>p{}</style >", "<script/>", "<xmp>&lt;<i></xmp>"],
    *["<template>a<template>b</template>c</template>", "<textarea><b>&lt;</textarea>"],
    *["<title>T&amp;</title>", "&amp;", "&lt;p&gt;", "&eacute", "&notit;", "&nope;", "&#233;"],
    *["&#xE9", "&#150;", "&#0;", "&#xD800;", "&#99999999999;", "&#;", "&constructor;"],
]
UNFINISHED = ["", "", "<", "</", "<p", '<a href="x', "<!-- x", "<script>x", "<plaintext><b>", "&"]


@needs_workerd
def test_html_is_read_as_in_python(d1):
    rng = random.Random(0)
    pages = [f"a&{name}z" for name in html5]
    pages += ["".join([*rng.choices(MARKUP, k=6), rng.choice(UNFINISHED)]) for _ in range(5000)]
    found = d1.call("each", "plainText", [[page] for page in pages])
    wanted = map(plain_text, pages)
    assert [row for row in zip(pages, found, wanted, strict=True) if row[1] != row[2]] == []


@needs_workerd
@pytest.mark.long
def test_html_and_lists_are_searched_alike_with_and_without_projections(make_d1):
    options = {"html": ["body", "teaser"], "lists": ["tags"], "unindexed": ["teaser"]}
    project = make_d1(
        "CREATE TABLE t (id INTEGER PRIMARY KEY, body, tags, teaser)",
        indexes={"t": localized("SELECT * FROM t", match="contains", **options)},
    )
    for row in [
        (
            '<p class="strong">Caf&eacute; <b>ol</b>é</p>',
            '["red", "gr\\u00fcn", "red"]',
            "<i>Hi</i>",
        ),
        (json.dumps({"en": "<p>Strong</p>tea", "pt": "<br>"}), "[7, null, true]", None),
        ("<script>strong</script>", None, "plain"),
        ("strong, but its list is not one", '{"en": "red"}', None),
    ]:
        project.d1.write(["INSERT INTO t VALUES (NULL, ?, ?, ?)", *row])
    project.apply()
    wanted = {"strong": [2], "cafe ole": [1], "g tea": [2], "grun": [1], "7": [2], "<": [], '"': []}
    for covered in (1, 0):
        project.d1.write(["UPDATE _ftsync_indexes SET covered = ?", covered])
        assert {text: project.found(text, locale="pt") for text in wanted} == wanted
        assert project.d1.search("t", "red")["hits"][0]["fields"] == {
            "body": "Café olé",
            "tags": "red \ufdd2 grün",
            "teaser": "Hi",
        }
    assert {text: project.search(text, locale="pt") for text in wanted} == wanted


@needs_workerd
def test_shards_are_those_of_python(d1):
    keys = [
        "",
        "10.5555/bees",
        "😀本",
        "\ud800",
        0,
        -7,
        2**63 - 1,
        1.5,
        True,
        b"\0\xff",
        ["a"],
        [1, 'é"\n', None],
    ]
    calls = [[key, shards] for key in keys for shards in (5, 2**31 - 1)]
    assert d1.call("each", "shardFor", calls) == [shard_for(*call) for call in calls]


@needs_workerd
def test_changed_says_what_it_can_and_never_fails_the_write(d1):
    d1.write(outbox.CREATE)
    many = [{"id": "x" * 100}] * 4000
    inexact = (
        [{"id": 1e300}],
        [{"id": 2**64}],
        [{"id": "\ud800"}],
        [{"id": {}}],
        ["a"],
        [None],
        many,
        [{"id": "x" * 40_000}],
    )
    d1.write(
        changed('t"', {"id": 2**53 + 1, "b": b"\1"}, {"id": "it's", "b": False}),
        {"call": "changed", "args": ["t", {"id": 1}]},
        changed("t"),
        *(changed("t", *keys) for keys in inexact),
    )
    assert [json.loads(event) for (event,) in d1.rows("SELECT event FROM _ftsync_outbox")] == [
        {"table": 't"', "keys": [{"id": 2**53 + 1, "b": {"hex": "01"}}, {"id": "it's", "b": 0}]},
        {"table": "t", "keys": [{"id": 1}]},
        *[{"table": "t"}] * (1 + len(inexact)),
    ]


@needs_workerd
@pytest.mark.long
def test_changed_works_with_drizzle_from_node(tmp_path):
    script = ROOT / "tests" / "js" / "drizzle.js"
    found = json.loads(subprocess.check_output(["node", script, tmp_path, outbox.CREATE]))
    assert found == {"people": [{"id": "a"}], "events": ['{"table":"people","keys":[{"id":"a"}]}']}


TEXTS = [
    "Água",
    "agua viva",
    "STRASSE",
    "Straße 100%",
    "土壌と干ばつ" * 4,
    'it\'s _ "x"',
    " ",
    "{draft}",
]
LOCALES = ["en", "pt", "pt-BR", "PT_pt", "de", "zh-TW", "zh-Hant", "ja"]
QUERIES = ["agua", "ÁGUA V", "ß", "%", "_", "土壌と干ばつ" * 3, "'", '"', "a", "", "\0a", "{"]


def _literal(rng):
    translations = {
        tag: rng.choice([*TEXTS, None, 7]) for tag in rng.sample(LOCALES, rng.randrange(4))
    }
    return rng.choice(
        [*[json.dumps(translations)] * 4, rng.choice(TEXTS), None, '{"en": "cut', '{"?": "a"}']
    )


@needs_workerd
@pytest.mark.long
def test_a_search_at_the_edge_gives_what_the_searcher_does(make_d1):
    rng = random.Random(0)
    query = "SELECT {}, title, about, rank FROM docs WHERE shown -- those that are"
    options = {"unindexed": ["rank"], "order_by": "rank DESC NULLS FIRST"}
    indexes = {
        "plain": localized(query.format("id"), **options),
        "missing": localized(query.format("id"), unindexed=["rank"], fallback="missing"),
        "pair": localized(query.format("id, name"), ["name", "id"], **options),
        "text": localized(query.format("name || id AS id"), unindexed=["rank"], order_by="rank"),
    }
    schema = (
        "CREATE TABLE docs (id INTEGER PRIMARY KEY, name TEXT, title, about, rank, shown INTEGER)"
    )
    project = make_d1(schema, shards=3, indexes=indexes)
    for number in range(90):
        rank = rng.choice(
            ["NULL", "1", "2.5", "9007199254740993", "9007199254740992", "'ｚ'", "'😀'", "x'01'"]
        )
        sql = f"INSERT INTO docs VALUES ({2**53 - 40 + number}, ?, ?, ?, {rank}, {number % 9})"
        project.d1.write([sql, rng.choice("aBé"), _literal(rng), _literal(rng)], shard=number % 3)
    project.apply()
    found = 0
    for covered in (True, False):
        for shard in () if covered else (0, 2):
            project.d1.write(
                "UPDATE _ftsync_indexes SET covered = 0",
                "DELETE FROM search_projections",
                shard=shard,
            )
        for _ in range(100):
            index, text = rng.choice(list(indexes)), rng.choice(QUERIES)
            request = {
                "locale": rng.choice([None, "pt-BR", "pt-AO", "zh-HK", "de-AT", "ja"]),
                "fields": rng.choice([[], [], ["ABOUT"]]),
                "limit": rng.choice([0, 3, 100]),
                "offset": rng.choice([0, 0, 4]),
            }
            page, wanted = (
                project.d1.search(index, text, **request),
                project.searcher.search(index, text, **request),
            )
            hits = [
                {n: v for n, v in vars(h).items() if n not in ("score", "snippet", "key_text")}
                for h in wanted.hits
            ]
            assert (page["total"], page["hits"]) == (wanted.total, hits), (index, text, request)
            assert (page["partial"], page["degraded"]) == (False, not covered)
            assert [problem["shard"] for problem in page["problems"]] == ([] if covered else [0, 2])
            found += len(hits)
    assert found > 300


@needs_workerd
@pytest.mark.long
def test_a_bad_request_is_refused_and_a_bad_shard_is_left_out(make_d1):
    schema = "CREATE TABLE t (id INTEGER PRIMARY KEY, text TEXT); INSERT INTO t VALUES (1, 'found')"
    project = make_d1(schema, shards=2, indexes={"t": localized("SELECT * FROM t")})
    project.cli("apply", "--shards", "0")
    for text, options in [
        ("x" * 1001, {}),
        (None, {}),
        ("x", {"limit": 101}),
        ("x", {"offset": -1}),
        ("x", {"fallbackRows": 20_001}),
        ("x", {"locale": "en'"}),
        ("x", {"fields": ["id"]}),
    ]:
        with pytest.raises(WorkerError, match=r"^RangeError"):
            project.d1.search("t", text, **options)
    with pytest.raises(WorkerError, match='No localized index "other" is published'):
        project.d1.search("other", "x")
    page = project.d1.call("search", ["DB_1", "silent", "DB_0"], "t", "found", {"timeoutMs": 1000})
    assert ([hit["shard"] for hit in page["hits"]], page["partial"]) == ([2], True)
    assert [each["shard"] for each in page["unavailable"]] == [0, 1]
