"""Another process writes at random, to files of every format. The indexes equal their queries."""

# ruff: noqa: E501

import random

import pytest

from tests.helpers.harness import fts, wal_capture

pytestmark = [wal_capture, pytest.mark.slow]

SCHEMA = """
    CREATE TABLE docs (id INTEGER PRIMARY KEY, body TEXT, tag TEXT, unread);
    CREATE TABLE parts (doc INT, n REAL, text, PRIMARY KEY (doc DESC, n)) WITHOUT ROWID;
    CREATE TABLE tags (pad, shout AS (upper(name)), name TEXT, code TEXT COLLATE NOCASE PRIMARY KEY) WITHOUT ROWID;
    CREATE TABLE loose (doc INT, text);
    CREATE TABLE other (data);
    CREATE INDEX loose_by_doc ON loose (doc);
"""
INDEXES = {
    "docs": fts(
        """SELECT id, body, (SELECT shout FROM tags WHERE code = tag) AS tag,
                  (SELECT group_concat(q) FROM (SELECT quote(n) || text AS q FROM parts WHERE doc = id ORDER BY 1)) AS parts,
                  (SELECT max(text) || count(*) FROM loose WHERE doc = id) AS loose
           FROM docs"""
    ),
    "parts": fts("SELECT doc, n, text FROM parts", ["doc", "n"]),
    "tags": fts("SELECT code, name FROM tags", "code"),
}
SOME = "WITH RECURSIVE s(i) AS (SELECT {id} UNION ALL SELECT i + 1 FROM s WHERE i < {id} + {count})"
WRITES = [
    SOME + " REPLACE INTO docs (id, body, tag, unread) SELECT i, {text}, 'c' || i % 9, 0 FROM s",
    SOME + " REPLACE INTO parts SELECT i, {number}, {text} FROM s",
    SOME + " INSERT INTO loose SELECT i, {text} FROM s",
    SOME + " INSERT INTO other SELECT {text} FROM s",
    SOME + " REPLACE INTO tags (pad, name, code) SELECT {text}, {word}, 'C' || i % 9 || iif(i % 2, '', {text}) FROM s",
    "UPDATE docs SET body = {text} WHERE id = {id}",
    # Of the same length, which SQLite writes in place: only the last overflow page changes.
    "UPDATE docs SET body = substr(body, 1, length(body) - 3) || {word} WHERE id % 7 = {id} % 7 AND length(body) > 3",
    "UPDATE parts SET text = substr(text, 1, length(text) - 3) || {word} WHERE doc % 7 = {id} % 7",
    "UPDATE docs SET unread = {text} WHERE id BETWEEN {id} AND {id} + {count}",
    "UPDATE OR REPLACE docs SET id = -id WHERE id BETWEEN {id} AND {id} + 3",
    "UPDATE OR REPLACE parts SET doc = doc + 1 WHERE doc BETWEEN {id} AND {id} + {count}",
    "UPDATE loose SET doc = {id} WHERE rowid % 50 = {count}",
    "UPDATE tags SET name = {word} WHERE code = 'c' || {id} % 9",
    *(f"DELETE FROM {t} WHERE {c} BETWEEN {{id}} AND {{id}} + 2 * {{count}}" for t, c in
      [("docs", "id"), ("parts", "doc"), ("loose", "doc"), ("other", "rowid")]),
    "DELETE FROM tags WHERE length(code) % 3 = {id} % 3",
    "PRAGMA cache_size = 1; BEGIN; UPDATE docs SET body = body || {word}; ROLLBACK; PRAGMA cache_size = 500",
    "BEGIN; DELETE FROM loose WHERE doc = {id}; SAVEPOINT s; DELETE FROM parts; ROLLBACK TO s; COMMIT",
]  # fmt: skip
HOUSEKEEPING = [
    *(f"PRAGMA wal_checkpoint({mode})" for mode in ("PASSIVE", "FULL", "RESTART", "TRUNCATE")),
    *("PRAGMA wal_autocheckpoint = 5", "PRAGMA journal_size_limit = 10000", "REOPEN"),
    *("VACUUM", "PRAGMA incremental_vacuum", "DELETE FROM loose", "DELETE FROM other"),
    "BEGIN; DROP TABLE other; CREATE TABLE other (data); COMMIT",
    """BEGIN; CREATE TEMP TABLE kept AS SELECT * FROM loose WHERE doc % 2; DROP TABLE loose;
       CREATE TABLE loose (doc INT, text); CREATE INDEX loose_by_doc ON loose (doc);
       INSERT INTO loose SELECT * FROM kept; DROP TABLE kept; COMMIT""",
]
DDL = [
    "ALTER TABLE docs ADD c{word} DEFAULT 5",
    "ALTER TABLE tags ADD c{word} DEFAULT 5",
    "CREATE INDEX i{word} ON docs (tag)",
    "BEGIN; ALTER TABLE loose RENAME doc TO x; ALTER TABLE loose RENAME x TO doc; COMMIT",
    "ANALYZE",
]
FILES = [
    (512, "NONE", "UTF-8"),
    (512, "FULL", "UTF-16be"),
    (1024, "INCREMENTAL", "UTF-16le"),
    (4096, "FULL", "UTF-8"),
    (8192, "NONE", "UTF-16le"),
    (65536, "INCREMENTAL", "UTF-8"),
]


def random_script(dice, page_size, with_ddl):
    word = "".join(dice.choices("abcdefgh", k=3))
    if with_ddl and dice.random() < 0.04:
        return dice.choice(DDL).format(word=word + str(dice.randrange(10**6)))
    if dice.random() < 0.2:
        return dice.choice(HOUSEKEEPING)
    size = dice.choice([0, 5, 30, 110, page_size // 4, page_size - 40, page_size * 2])
    return dice.choice(WRITES).format(
        id=dice.randint(1, 120),
        count=dice.choice([0, 1, 5, 40] if size < 3000 else [0, 1]),
        number=dice.choice([1, 2.5, -70000, 2**40]),
        word=f"'{word}'",
        text=f"printf('é雨%.{size}c{word}', ' ')",
    )


def follow(make, file, seed, with_ddl, rounds=40):
    page_size, auto_vacuum, encoding = file
    pragmas = f"PRAGMA page_size = {page_size}; PRAGMA auto_vacuum = {auto_vacuum}; PRAGMA encoding = '{encoding}';"
    project, dice = make(pragmas + SCHEMA, indexes=INDEXES).apply(), random.Random(f"{file} {seed}")
    assert project.rows("SELECT * FROM pragma_page_size, pragma_encoding") == [
        (page_size, encoding)
    ]
    for _ in range(rounds):
        if dice.random() < 0.15:
            project.syncs[0].close()  # as if the worker had been stopped
        project.writer.send(
            *(random_script(dice, page_size, with_ddl) for _ in range(dice.randint(1, 12)))
        )
        if dice.random() < 0.3:  # while the writer is at work
            for _ in range(5):
                project.syncs[0].step(bulk_seconds=0)
        assert set(project.writer.finish()) <= {"database is locked"}
        project.sync()
        project.assert_exact()
    assert project.failures() == []
    assert project.count("entities", "written") > 100
    return project


@pytest.mark.parametrize("file", FILES, ids=str)
def test_writes_checkpoints_and_downtime_need_no_reconcile(make, file):
    project = follow(make, file, 0, with_ddl=False)
    assert project.count("reconciles") == 0


@pytest.mark.long
@pytest.mark.parametrize("seed", range(1, 4))
@pytest.mark.parametrize("file", FILES, ids=str)
def test_with_changes_of_schema_and_shadows_that_are_built_again(make, monkeypatch, file, seed):
    if seed > 1:
        monkeypatch.setattr("ftsync.sources.wal.diff.MAX_CHANGED_ROWS", 40)
        monkeypatch.setattr("ftsync.sources.wal.feed.PAGES_AT_ONCE", 2)
    project = follow(make, file, seed, with_ddl=True)
    assert project.count("reconciles", "unreadable_page") == 0
    assert (project.count("reconciles", "large_change") > 0) == (seed > 1)
