import json
import random

import pytest

from ftsync import StorageError
from ftsync.text.folding import fold
from tests.helpers.harness import Project, json_lines, public_data

SCHEMA = "CREATE TABLE texts (id TEXT PRIMARY KEY NOT NULL, body TEXT, year)"
INDEX = {
    "kind": "localized",
    "query": "SELECT * FROM texts",
    "key": "id",
    "unindexed": ["year"],
    "order_by": "year DESC",
}


def fill(project, texts):
    shards = [project.plain(n) for n in range(len(project.sources))]
    for number, (key, text) in enumerate(texts.items()):
        year = [None, 1999, 2000.5, 2001, "unknown"][number % 5]
        shards[project.producer.shard_for(key)].execute(
            "INSERT INTO texts VALUES (?, ?, ?)", (key, json.dumps(text), year)
        )
    for db in shards:
        db.commit()
    return project.apply()


@pytest.fixture
def small(make):
    return fill(
        make(SCHEMA, shards=3, indexes={"texts": INDEX}),
        {f"k{n}": {"en": "same"} for n in range(30)},
    )


@pytest.mark.long
def test_real_text_in_every_locale_over_five_shards(tmp_path):
    folder = public_data("multilingual")
    texts = {
        f"{name}/{row['id']}": row["text"]
        for name in ("udhr", "territories")
        for row in json_lines(folder / f"{name}.jsonl")
    }
    # A default that no text has, so that each locale is searched with its CLDR parents alone.
    five, one = (
        fill(
            Project(
                tmp_path / str(n), SCHEMA, shards=n, default_locale="und", indexes={"texts": INDEX}
            ),
            texts,
        )
        for n in (5, 1)
    )
    folded = {}
    for key, text in texts.items():
        for locale, content in text.items():
            folded.setdefault(locale, {})[key] = fold(content)
    assert len(folded) > 150
    dice = random.Random(0)
    for locale, contents in folded.items():
        for key in dice.sample(sorted(contents), 3):
            text = texts[key][locale]
            start = dice.choice([n for n, character in enumerate(text) if character.isalpha()])
            fragment = text[start : start + dice.choice([1, 2, 3, 5, 12])]
            page = five.searcher.search("texts", fragment, locale, limit=400)
            scanned = {k for k, content in contents.items() if fold(fragment).strip() in content}
            assert key in scanned, (locale, fragment)
            assert {
                hit.key for hit in page.hits if hit.locale.lower() == locale.lower()
            } == scanned, (locale, fragment)
            assert all(fold(fragment).strip() in fold(hit.text) for hit in page.hits)
            alone, merged = (
                p.searcher.search("texts", fragment, locale, limit=7, offset=3) for p in (one, five)
            )
            assert (alone.total, [h.key for h in alone.hits]) == (
                merged.total,
                [h.key for h in merged.hits],
            )
            word = dice.choice([word for word in text.split() if any(map(str.isalpha, word))])
            by_word = five.searcher.search("texts", word, locale, "words", limit=400)
            assert key in [hit.key for hit in by_word.hits], (locale, word)
            assert (
                by_word.total == one.searcher.search("texts", word, locale, "words", limit=0).total
            )
    five.close()
    one.close()


@pytest.mark.parametrize("match", ["contains", "words"])
def test_pages_across_shards_neither_skip_nor_repeat(small, match):
    paged = [
        key
        for offset in range(0, 35, 7)
        for key in small.search("same", match=match, limit=7, offset=offset)
    ]
    assert paged == small.search("same", match=match, limit=99)
    assert len(set(paged)) == 30


def test_an_unreadable_shard_makes_a_partial_result_that_names_it(small):
    small.index_files[1].write_bytes(b"garbage" * 1000)
    page = small.json("search", "texts", "same", "--limit", 99)
    assert (page["partial"], [gap["shard"] for gap in page["unavailable"]]) == (True, [1])
    assert {hit["shard"] for hit in page["hits"]} == {0, 2}
    for number in (0, 2):
        small.index_files[number].unlink()
    with pytest.raises(StorageError, match="No shard can be searched"):
        small.search("same")


@pytest.mark.server
def test_shards_sync_independently(small):
    small.sources[0].rename(small.folder / "away.db")
    small.start("--workers", 1)
    small.write("UPDATE texts SET body = 'changed'", shard=2)
    small.cli("wait", "--shards", 2, "--timeout", 30)
    assert {hit.shard for hit in small.searcher.search("texts", "changed").hits} == {2}
    assert 0 in {hit.shard for hit in small.searcher.search("texts", "same").hits}
