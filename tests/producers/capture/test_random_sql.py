"""Random SQL through a capturing connection and a plain twin: both behave alike, and no change is missed."""

import random
import sqlite3
import sys
from contextlib import closing

import pytest

from ftsync_producers.capture.mode import coarse_reason
from tests.helpers.harness import fts

SCHEMA = """
    CREATE TABLE parent (id INTEGER PRIMARY KEY, shout AS (upper(name)),
        slug TEXT UNIQUE, name TEXT CHECK (name != 'f'),
                         size REAL, twice AS (size * 2) STORED, unread);
    CREATE TABLE child (v AS (n + 1), n INT, parent INT REFERENCES parent ON DELETE CASCADE ON UPDATE CASCADE,
                        code TEXT, body, PRIMARY KEY (code, n)) WITHOUT ROWID;
    CREATE TABLE typed (id BLOB PRIMARY KEY, parent INTEGER REFERENCES parent ON
        DELETE SET NULL ON UPDATE SET NULL,
                        body ANY) STRICT;
    CREATE TABLE wrapped (doc TEXT, parent INT AS (json_extract(doc, '$[0]')), body);
    CREATE TABLE late (id INTEGER PRIMARY KEY);
    INSERT INTO late VALUES (1), (2), (3), (4), (5);
    ALTER TABLE late ADD parent INTEGER DEFAULT 2;
    ALTER TABLE late ADD body DEFAULT 'old';
    CREATE TABLE inbox (parent, body);
    CREATE TRIGGER deliver AFTER INSERT ON inbox BEGIN UPDATE parent SET name = new.body
        WHERE id = new.parent; END;
"""
GATHERED = ", ".join(
    f"(SELECT group_concat(q) FROM (SELECT quote(body) AS q FROM {t} WHERE parent = p.id ORDER BY 1)) AS {t}"
    for t in ("child", "typed", "wrapped", "late")
)
INDEXES = {
    "parents": fts(f"SELECT id, shout, twice, {GATHERED} FROM parent p"),
    "children": fts(
        "SELECT code, n, v, slug FROM child LEFT JOIN parent p ON p.id = parent", ["code", "n"]
    ),
    "blobs": fts("SELECT id, quote(body) AS body FROM typed"),
}
WRITES = [
    "INSERT {conflict} INTO parent (id, slug, name, size) VALUES (:id, :text, :other, :number)",
    "INSERT {conflict} INTO parent (slug, name) VALUES (:text, 'a'), (:other, :text)",
    "INSERT INTO parent (id, slug, name) VALUES (:id, :text, :other) ON CONFLICT DO "
    "UPDATE SET name = excluded.name",
    "UPDATE {conflict} parent SET id = :id2 WHERE id = :id",
    "UPDATE {conflict} parent SET slug = :text, size = :number WHERE id >= :id",
    "UPDATE parent SET unread = :any",
    "DELETE FROM parent WHERE id = :id",
    "INSERT {conflict} INTO child (n, parent, code, body) VALUES (:id2, :id, :text, :any)",
    "UPDATE {conflict} child SET parent = :id, n = n % 3 + 1 WHERE code = :text",
    "UPDATE child SET body = :any WHERE n = :id",
    "WITH doomed AS (SELECT :id AS n) DELETE FROM child WHERE n IN doomed",
    "REPLACE INTO typed VALUES (CAST(:text AS BLOB), :id, :any)",
    "/* first */ update typed SET body = :any WHERE parent = :id",
    "INSERT INTO wrapped (doc, body) VALUES (json_array(:id), :any)",
    "UPDATE wrapped SET doc = json_array(:id2) WHERE parent = :id",
    "DELETE FROM wrapped",
    "UPDATE late SET parent = nullif(:id2, 1) WHERE id = :id",
    "UPDATE late SET body = :any WHERE id = :id",
    "INSERT INTO inbox VALUES (:id, :text)",
]
CONTROL = ["BEGIN", "BEGIN IMMEDIATE", "COMMIT", "END", "ROLLBACK"]
CONTROL += [f"{verb} {name}" for verb in ("SAVEPOINT", "RELEASE", "ROLLBACK TO") for name in "aab"]
ANY = [None, 0, 1, 1.0, -(2**63), 2.5, float("inf"), "", "1", "é\0雨", b"", b"\xff\0"]
MODES = [{}, {"isolation_level": None}, {"isolation_level": "IMMEDIATE"}]
MODES += [{"autocommit": True}, {"autocommit": False}] if sys.version_info >= (3, 12) else []


class OwnCursor(sqlite3.Cursor):
    def execute(self, sql, parameters=()):
        return super().execute(sql.strip(), parameters)


def random_values(dice):
    ids = {name: dice.randint(1, 5) for name in ("id", "id2")}
    texts = {name: dice.choice("abcdef") for name in ("text", "other")}
    return ids | texts | {"number": dice.choice([None, 1, 2.5]), "any": dice.choice(ANY)}


def random_action(dice):
    conflict = dice.choice(["", "OR REPLACE", "OR REPLACE", "OR IGNORE", "OR FAIL", "OR ROLLBACK"])
    sql, rows = (
        dice.choice(WRITES).format(conflict=conflict),
        [random_values(dice) for _ in range(3)],
    )
    control, ending = dice.choice(CONTROL), dice.choice(["", "BEGIN;", "SELECT ';';"])
    with closing(sqlite3.connect(":memory:")) as scratch:
        literal = sql
        for name, value in sorted((rows[0] | {"any": "x;"}).items(), reverse=True):
            literal = literal.replace(
                f":{name}", scratch.execute("SELECT CAST(quote(?) AS TEXT)", (value,)).fetchone()[0]
            )

    def described(cursor):
        return cursor.fetchall(), cursor.rowcount, cursor.lastrowid

    def in_block(db):
        with db:
            return described(db.execute(sql, rows[0]))

    return dice.choice(
        [
            *[lambda db: described(db.execute(sql, rows[0]))] * 3,
            lambda db: described(db.cursor(OwnCursor).execute(sql, rows[0])),
            lambda db: [
                (c := db.execute(f"{sql} RETURNING 1, 2", rows[0])).fetchone(),
                c.fetchmany(1),
                list(c),
            ],
            lambda db: described(db.executemany(sql, iter(rows))),
            lambda db: db.executescript(f"{ending} {literal}; -- end").fetchall(),
            *[lambda db: described(db.execute(control))] * 3,
            lambda db: db.commit(),
            lambda db: db.rollback(),
            in_block,
        ]
    )


def outcome(db, action):
    try:
        result = action(db)
    except sqlite3.Error as error:
        result = type(error), str(error)
    counters = db.execute("SELECT last_insert_rowid(), changes()").fetchone()
    return result, counters, db.in_transaction, db.total_changes


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("mode", MODES, ids=str)
def test_capture_misses_nothing_and_changes_nothing(make, mode, seed):
    project, twin = make(SCHEMA, indexes=INDEXES).apply(), make(SCHEMA)
    capturing, plain = project.connect(), twin.plain()
    for db in (capturing, plain):
        for name, value in mode.items():
            setattr(db, name, value)
    dice = random.Random(f"{mode} {seed}")
    assert_exact = project.exactness_check()
    for step in range(600):
        action = random_action(dice)
        assert outcome(capturing, action) == outcome(plain, action), step
        if step % 4 == 0:
            project.sync()
            assert_exact()
    for table in ("parent", "child", "typed", "wrapped", "late"):
        assert project.rows(f"SELECT * FROM {table}") == twin.rows(f"SELECT * FROM {table}")
    assert project.count("entities", "written") > 10
    assert project.count("reconciles") == (
        project.count("reconciles", "coarse") if coarse_reason() else 0
    )
