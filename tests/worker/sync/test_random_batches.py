"""Random batches over every kind of index and key, against an oracle that is plain Python."""

import json
import random
import sqlite3
import struct
from collections import Counter
from contextlib import suppress

import pytest

from tests.helpers import embedders

# Few words, so that a new entity often has the same text as one that has just gone. None of them
# is part of another, or shares its stem.
WORDS = ["harbour", "tide", "copper", "walnut"]
LOCALES = ["en", "pt"]

# For each: the key's declaration, and the values that each of its columns takes.
KEYS = {
    "integer": ("k INTEGER PRIMARY KEY", {"k": range(1, 8)}),
    "text": ("k TEXT PRIMARY KEY", {"k": "abcdefg"}),
    "nocase": ("k TEXT PRIMARY KEY COLLATE NOCASE", {"k": "abcdABCD"}),
    "untyped": ("k PRIMARY KEY", {"k": [1, 2, 2.0, 2.5, "a", "1", b"a"]}),
    "composite": ("k TEXT, n INTEGER, PRIMARY KEY (k, n)", {"k": "abc", "n": range(3)}),
}
KINDS = {
    "plain": {"tokenizer": "unicode61"},
    "analysed": {},
    "localized": {"kind": "localized"},
    "vector": {"kind": "vector", "dimensions": 8, "embedder": "tests.helpers.embedders:embed"},
}


def write_something(db, dice, domains):
    def a_key():
        return [dice.choice(values) for values in domains.values()]

    def a_title():
        return json.dumps(
            {tag: dice.choice(WORDS) for tag in dice.sample(LOCALES, dice.randint(1, 2))}
        )

    columns, marks = ", ".join(domains), ", ".join("?" * len(domains))
    where = f"WHERE ({columns}) = ({marks})"
    insert = f"INTO books (title, maker, year, {columns}) VALUES (?, ?, ?, {marks})"
    row = [a_title(), dice.randint(1, 2), dice.randint(1, 2), *a_key()]
    sql, values = dice.choice(
        [
            (f"INSERT {insert}", row),
            (f"INSERT {insert}", row),
            (f"REPLACE {insert}", row),
            (f"DELETE FROM books {where}", a_key()),
            (f"UPDATE books SET ({columns}) = ({marks}) {where}", a_key() + a_key()),
            (f"UPDATE OR REPLACE books SET ({columns}) = ({marks}) {where}", a_key() + a_key()),
            (f"UPDATE books SET title = ? {where}", [a_title(), *a_key()]),
            (f"UPDATE books SET year = 3 - year {where}", a_key()),
            ("UPDATE makers SET name = ? WHERE id = ?", [dice.choice(WORDS), dice.randint(1, 2)]),
        ]
    )
    with suppress(sqlite3.IntegrityError):
        db.execute(sql, values)


def same(found, expected):
    """By repr, which tells 2 from 2.0."""
    assert sorted(map(repr, found)) == sorted(map(repr, expected))


def check(project, query, width):
    books = [
        (row[0] if width == 1 else list(row[:width]), *row[width:]) for row in project.rows(query)
    ]

    def entity_id(key):
        return json.dumps(key, separators=(",", ":")) if width > 1 else key

    def translations(title, maker):
        yield from ((tag, "title", text) for tag, text in json.loads(title).items())
        yield "en", "maker", maker

    for kind in KINDS:
        stored = project.index_rows(f"SELECT * FROM {kind}_keys")
        same([row[1] if width == 1 else list(row[1:]) for row in stored], [b[0] for b in books])
    same(
        project.index_rows("SELECT entity_id, locale, field, content FROM search_projections"),
        [
            (entity_id(key), *p)
            for key, title, maker, _ in books
            for p in translations(title, maker)
        ],
    )
    same(
        project.index_rows("SELECT * FROM vector_embeddings"),
        [
            (entity_id(key), struct.pack("<8f", *embedders.vector(f"{title}\n{maker}")))
            for key, title, maker, _ in books
        ],
    )
    same(
        project.index_rows("SELECT k, f.* FROM plain_keys e JOIN plain_fts f ON f.rowid = e.rowid"),
        [(key if width == 1 else key[0], *rest) for key, *rest in books],
    )
    for word in WORDS:
        anywhere = [(key, year) for key, title, maker, year in books if word in title + maker]
        for kind in ("plain", "analysed"):
            hits = project.searcher.search(kind, word).hits
            same([(hit.key, hit.fields["year"]) for hit in hits], anywhere)
        for locale in LOCALES:
            expected = [
                key
                for key, title, maker, _ in books
                if any(
                    t == word and tag in (locale, "en") for tag, _, t in translations(title, maker)
                )
            ]
            for match in ("words", "contains"):
                same(project.search(word, "localized", locale=locale, match=match), expected)
    for _, title, maker, _ in books[:2]:
        hits = project.searcher.search("vector", f"{title}\n{maker}").hits
        assert len(hits) == len(books)
        same(
            [hit.key for hit in hits if hit.score > 0.9999],
            [book[0] for book in books if book[1:3] == (title, maker)],
        )
    return Counter(
        tag for _, title, maker, _ in books for tag in {p[0] for p in translations(title, maker)}
    )


@pytest.mark.slow
@pytest.mark.parametrize("key", KEYS)
def test_searches_and_public_tables_follow_batches_of_writes(make, key):
    declaration, domains = KEYS[key]
    query = f"""SELECT {", ".join(domains)}, title, name AS maker, year
                FROM books JOIN makers ON makers.id = books.maker"""
    index = {"query": query, "key": list(domains), "unindexed": ["year"]}
    project = make(
        f"""CREATE TABLE makers (id INTEGER PRIMARY KEY, name);
            INSERT INTO makers VALUES (1, 'tide'), (2, 'copper');
            CREATE TABLE books (title, maker INT, year, {declaration})""",
        indexes={name: index | options for name, options in KINDS.items()},
    ).apply()
    db, dice = project.connect(), random.Random(key)
    for _ in range(50):
        for _ in range(dice.randint(1, 3)):
            with db:
                for _ in range(dice.randint(1, 6)):
                    write_something(db, dice, domains)
        project.sync()
        locales = check(project, query, len(domains))
    statuses = {index["name"]: index for index in project.json("status")["shards"][0]["indexes"]}
    assert statuses["localized"]["locales"] == locales
    assert project.count("entities", "deleted") > 20
    assert project.failures() == []
