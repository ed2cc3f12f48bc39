"""From D1's outbox to the replica: each kind of event, value and unreported change."""

import logging

import pytest

from ftsync import StorageError
from ftsync.sources.d1.client import throttled
from ftsync.sources.d1.replica import backlog, pull
from ftsync.sources.d1.session import open_session
from tests.helpers.d1 import changed, event, localized, needs_workerd, series
from tests.helpers.d1_people import PERSON, RENAME
from tests.helpers.harness import fts

pytestmark = [needs_workerd, pytest.mark.server, pytest.mark.long]


def test_events_that_name_their_rows_need_no_comparison(people):
    before = people.compares()
    for n, body in enumerate(
        [
            {"table": "people", "before": {"id": "a"}, "after": {"id": "a"}},
            {"table": "PEOPLE", "before": None, "after": {"ID": "a", "name": "ignored"}},
            {"table": "people", "keys": [{"id": "b"}, {"id": "a"}]},
            {"v": 1, "changes": [{"table": "people", "columns": ["id"], "rows": [["a"]]}]},
        ]
    ):
        people.d1.write(f"UPDATE people SET name = 'Zed{n}' WHERE id = 'a'", event(body))
        people.sync()
        assert people.found(f"zed{n}") == ["a"]
    assert people.compares() == before
    assert people.count("reconciles") == people.count("reconciles", "schema_change") + people.count(
        "reconciles", "broken_history"
    )


def test_events_that_say_less_are_followed_by_a_comparison(make_people):
    people = make_people("CREATE VIEW folk AS SELECT * FROM people;").apply()
    for n, body in enumerate(
        [
            {"table": "people"},
            {"table": "folk", "after": {"id": "a"}},
            {"table": "people", "before": {"name": "x"}, "after": {"name": "y"}},
            {"table": "people", "keys": ["a"]},
            {"table": "people", "keys": [{"id": "rounded or misspelt"}]},
            {"index": "person", "key": "a"},
        ]
    ):
        people.d1.write(f"UPDATE people SET name = 'Zed{n}' WHERE id = 'a'", event(body))
        people.sync()
        assert people.found(f"zed{n}") == ["a"], body
    assert people.failures() == []


def test_a_malformed_event_is_kept_and_loses_nothing(people):
    people.d1.write(RENAME, event("{oops"), event({"table": "poeple"}))
    people.sync()
    assert people.found("zed") == ["a"]
    assert [(f["event"], f["error"][:27]) for f in people.failures()] == [
        ("{oops", "the event is not valid JSON"),
        ('{"table": "poeple"}', 'the source has no table "po'),
    ]


def test_an_event_for_a_table_that_no_index_reads_costs_nothing_more(make_people):
    people = make_people("CREATE TABLE logs (id INTEGER PRIMARY KEY);").apply()
    before = people.compares()
    people.d1.write(changed("logs"), changed("logs", {"id": 1}))
    people.sync()
    assert (people.compares(), people.failures()) == (before, [])


def test_values_arrive_with_their_own_types(make_d1):
    values = "0, 2, 2.0, 0.1 + 0.2, 9007199254740993, -9223372036854775808, 1e308, 9e999, -9e999"
    values += ", '', 'i7', '2', char(97, 0, 98, 128512), x'', x'00ff'"
    project = make_d1(
        "CREATE TABLE t (k, n INTEGER NOT NULL, v, PRIMARY KEY (k, n))",
        indexes={"t": fts("SELECT n, 'text' AS body, v FROM t", "n", unindexed=["v"])},
    )
    listed = [
        value.replace(";", ",") for value in values.replace("97, 0, 98, ", "97;0;98;").split(", ")
    ]
    inserts = [f"INSERT INTO t VALUES ({v}, {n}, {v})" for n, v in enumerate(listed)]
    project.d1.write(*inserts)
    project.apply()
    described = "SELECT n, typeof(k), typeof(v), k = v, hex(iif(typeof(v) = 'real', 0, v)) FROM t ORDER BY n"
    assert project.rows(described) == project.d1.rows(described)
    assert project.rows("SELECT v FROM t WHERE typeof(v) = 'real' ORDER BY n") == [
        (value,) for value in (2.0, 0.1 + 0.2, 1e308, float("inf"), float("-inf"))
    ]


@pytest.mark.parametrize("size", [1, 2])
def test_a_cursor_passes_every_kind_of_key(make_d1, monkeypatch, size):
    monkeypatch.setattr(throttled, "MAX_ROWS", size)
    keys = [
        "-9e999",
        "1",
        "1.5",
        "1.2345678901234567e-305",
        "5e-324",
        "9007199254740993",
        "9007199254740994",
        "9e999",
        "''",
        "'a'",
        "x'00'",
        "x'01'",
    ]
    project = make_d1(
        "CREATE TABLE t (k NOT NULL, c TEXT NOT NULL, n INTEGER, PRIMARY KEY (k, c COLLATE NOCASE))",
        indexes={"t": fts("SELECT n, c FROM t", "n")},
    )
    rows = [(key, letter) for key in keys for letter in "aBc"]
    project.d1.write(*(f"INSERT INTO t VALUES ({k}, '{c}', {n})" for n, (k, c) in enumerate(rows)))
    project.apply()
    assert project.rows("SELECT n FROM t ORDER BY n") == [(n,) for n in range(len(rows))]


def test_a_number_that_d1_stored_as_text_is_found(people):
    people.d1.write(
        ["INSERT INTO people (id, name) VALUES (?, 'Two')", 2], changed("people", {"id": 2})
    )
    people.sync()
    assert people.found("two") == ["2.0"]


def test_a_row_whose_key_sqlite_chose(make_d1):
    project = make_d1(
        "CREATE TABLE notes (id INTEGER PRIMARY KEY, body TEXT);"
        "INSERT INTO notes VALUES (9007199254740992, 'old')",
        indexes={"note": localized("SELECT id, body FROM notes")},
    ).apply()
    before = project.compares()
    project.d1.write(
        "INSERT INTO notes (body) VALUES ('new')", {"call": "inserted", "args": ["notes"]}
    )
    project.sync()
    assert (project.found("new"), project.compares()) == ([2**53 + 1], before)


FAMILY = """
    CREATE TABLE shelves (id INTEGER PRIMARY KEY, label TEXT);
    CREATE TABLE books (
        shelf INTEGER NOT NULL REFERENCES shelves ON DELETE CASCADE ON UPDATE CASCADE,
        place INTEGER NOT NULL, PRIMARY KEY (shelf, place));
    CREATE TABLE notes (
        id INTEGER PRIMARY KEY, shelf INTEGER, place INTEGER, body TEXT,
        FOREIGN KEY (shelf, place) REFERENCES books ON DELETE CASCADE ON UPDATE CASCADE);
    INSERT INTO shelves VALUES (1, 'top'), (2, 'low');
    INSERT INTO books VALUES (1, 1), (2, 1);
    INSERT INTO notes VALUES (1, 1, 1, 'first'), (2, 2, 1, 'second');
"""
NOTE = localized("SELECT id, body || ' on ' || shelf AS body FROM notes")


@pytest.mark.parametrize(
    "statements",
    [
        ["DELETE FROM shelves WHERE id = 1"],
        ["REPLACE INTO shelves VALUES (1, 'top')"],
        ["UPDATE shelves SET id = 3 WHERE id = 1"],
        [f"UPDATE shelves SET id = {new} WHERE id = {old}" for old, new in ("13", "21", "32")],
    ],
    ids=["delete", "put back", "re-key", "swap"],
)
def test_cascades_through_tables_that_no_index_reads(make_d1, statements):
    project = make_d1(FAMILY, indexes={"note": NOTE}).apply()
    project.d1.write(*statements, changed("shelves", {"id": 1}, {"id": 2}, {"id": 3}))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ftsync.sources.d1.replica.compare.compare", None)
        patch.setattr("ftsync.sources.d1.replica.backlog.defer_comparison", lambda *_: None)
        project.sync()
    project.assert_published()


def test_a_cascade_to_many_or_by_default_or_in_a_cycle(make_d1, monkeypatch):
    monkeypatch.setattr(pull, "MAX_CHILDREN", 5)
    project = make_d1(
        f"""{FAMILY} INSERT INTO books SELECT 1, i + 1 FROM {series(20)};
            CREATE TABLE pins (
                shelf INTEGER NOT NULL DEFAULT 2 REFERENCES shelves ON UPDATE SET DEFAULT, n INTEGER NOT NULL,
                next INTEGER, PRIMARY KEY (shelf, n),
                FOREIGN KEY (shelf, next) REFERENCES pins ON UPDATE CASCADE);
            INSERT INTO pins VALUES (1, 1, 1);""",
        indexes={
            "book": localized(
                "SELECT shelf, place, 'a book' AS text FROM books", ["shelf", "place"]
            ),
            "pin": localized("SELECT shelf, n, 'a pin' AS text FROM pins", ["shelf", "n"]),
        },
    ).apply()
    project.d1.write(
        "UPDATE shelves SET id = 3 WHERE id = 1", changed("shelves", {"id": 1}, {"id": 3})
    )
    project.sync()
    project.assert_published()
    project.d1.write(changed("pins", {"shelf": 2, "n": 1}))
    project.sync()
    assert project.found("pin", "pin") == [[2, 1]]


USERS = """
    CREATE TABLE users (id INTEGER PRIMARY KEY, name TEXT, email TEXT, gone INTEGER);
    CREATE UNIQUE INDEX one_each ON users (lower("email") DESC) WHERE "users"."gone" IS NULL;
    INSERT INTO users VALUES (1, 'Ann', 'A@x', NULL), (2, 'Bob', 'b@x', NULL), (3, 'Old', 'a@x', 1);
"""


def test_a_replace_evicts_another_row(make_d1):
    project = make_d1(USERS, indexes={"user": localized("SELECT id, name FROM users")}).apply()
    before = project.compares()
    project.d1.write(
        "REPLACE INTO users VALUES (4, 'Anna', 'a@X', NULL)", changed("users", {"id": 4})
    )
    project.sync()
    assert (project.found("ann"), project.found("old"), project.compares()) == ([4], [3], before)


def test_an_eviction_that_the_next_write_hides_is_found_too(make_d1):
    project = make_d1(USERS, indexes={"user": localized("SELECT id, name FROM users")}).apply()
    for email in ("a@x", "c@x"):
        project.d1.write(
            f"UPDATE OR REPLACE users SET email = '{email}' WHERE id = 2",
            changed("users", {"id": 2}),
        )
    project.sync()
    assert project.found("ann") == []


def test_an_aggregate_with_no_order_follows_d1s_rowids(make_d1):
    project = make_d1(
        """CREATE TABLE words (word TEXT PRIMARY KEY NOT NULL, line INTEGER, shown TEXT);
           INSERT INTO words VALUES ('z', 1, 'one'), ('m', 1, 'two'), ('a', 1, 'three');""",
        indexes={
            "line": localized(
                "SELECT line, group_concat(shown) AS text FROM words GROUP BY line", "line"
            )
        },
    ).apply()
    project.assert_published()
    # The new row takes the old one's rowid, and is named first.
    project.d1.write(
        "DELETE FROM words WHERE word = 'a'", "INSERT INTO words VALUES ('b', 1, 'four')"
    )
    project.d1.write(changed("words", {"word": "b"}))
    project.sync()
    project.assert_published()


def test_the_outboxes_are_trimmed_and_a_gap_is_noticed(people):
    body = '{"table": "people", "keys": [{"id": "b"}]}'
    for _ in range(2):
        people.d1.write([f"INSERT INTO _ftsync_outbox (event) SELECT ? FROM {series(600)}", body])
        people.sync()
    assert people.d1.rows("SELECT count(*) FROM _ftsync_outbox") == [(1,)]
    people.d1.write(RENAME, changed("people", {"id": "a"}), event(body))
    people.d1.write("""DELETE FROM _ftsync_outbox WHERE event LIKE '%"a"%'""")
    people.sync()
    assert people.found("zed") == ["a"]


@pytest.mark.parametrize("loss", ["DELETE FROM _ftsync_outbox", "DROP TABLE _ftsync_outbox"])
def test_a_lost_outbox_is_put_back(people, loss):
    people.d1.write(RENAME, changed("people", {"id": "a"}), loss)
    people.sync()
    people.d1.write("DELETE FROM people WHERE id = 'b'", changed("people", {"id": "b"}))
    people.sync()
    assert (people.found("zed"), people.found("bob")) == (["a"], [])


def test_a_migration_is_followed(people):
    people.d1.write("CREATE TABLE other (id INTEGER PRIMARY KEY)", RENAME, changed("other"))
    people.sync()
    assert (people.found("zed"), people.failures()) == (["a"], [])
    people.d1.write("ALTER TABLE people RENAME name TO label", changed("people", {"id": "b"}))
    people.sync()
    (failure,) = people.failures()
    assert "the query reads name, which does not exist" in failure["error"]
    assert people.d1.rows("SELECT covered FROM _ftsync_indexes") == [(0,)]
    people.d1.write("ALTER TABLE people RENAME label TO name", "UPDATE people SET name = 'Back'")
    people.sync()
    assert (people.failures(), people.d1.search("person", "back")["degraded"]) == ([], False)
    people.assert_published()


def test_a_table_that_loses_its_key_pauses_only_its_own_index(make_people):
    pets = "CREATE TABLE pets (id INTEGER PRIMARY KEY, name TEXT)"
    people = make_people(pets, indexes={"person": PERSON, "pet": localized("SELECT * FROM pets")})
    people.apply().d1.write("DROP TABLE pets", pets.replace("PRIMARY KEY", ""))
    people.d1.write(RENAME, changed("people", {"id": "a"}))
    people.sync()
    assert (people.found("zed"), [f["index"] for f in people.failures()]) == (["a"], ["pet"])
    people.configure(indexes={"person": PERSON})
    assert people.apply().failures() == []


def test_a_table_that_cannot_be_compared_holds_up_no_other(make_people, monkeypatch):
    indexes = {"person": PERSON, "ant": localized("SELECT n, id FROM ants", "n")}
    people = make_people("CREATE TABLE ants (id TEXT PRIMARY KEY, n)", indexes=indexes).apply()
    people.d1.write("INSERT INTO ants VALUES (NULL, 1)", RENAME, changed("ants"), changed("people"))
    monkeypatch.setattr("ftsync.sources.d1.waiting.ATTEMPTS", 2)
    with pytest.raises(StorageError, match="NULL in its primary key"):
        people.sync()
    assert people.rows("SELECT name FROM people WHERE id = 'a'") == [("Zed",)]


def test_a_doubt_waits_for_all_the_rows_that_it_will_read(make_d1):
    schema = f"{FAMILY} INSERT INTO notes SELECT i + 2, 2, 1, '' FROM {series(500)}"
    project = make_d1(schema, indexes={"note": NOTE}).apply()
    project.d1.write(changed("shelves", {"id": 404}))
    with open_session(project.syncs[0].config, project.syncs[0].shard) as session:
        session.request_pull()
        session.step("pull")
        session.step("pull")
    ((waits_ms,),) = project.rows("SELECT due_at - since FROM _ftsync_doubts")
    assert waits_ms >= 506 * 1000 / backlog.DEFERRED_ROWS_PER_SECOND


def test_a_misnamed_key_is_warned_of(people, caplog):
    logging.root.addHandler(caplog.handler)
    people.d1.write(RENAME, changed("people", {"personId": "a"}))
    people.sync()
    assert (people.found("zed"), "lacks a usable primary key" in caplog.text) == (["a"], True)


def test_an_index_on_an_expression_is_not_copied_without_its_condition(make_people):
    make_people(
        "CREATE INDEX pt ON people (name ->> 'pt') WHERE password = 'json'"
    ).apply().assert_published()


def test_a_null_key_is_refused_by_name(make_d1):
    project = make_d1(
        "CREATE TABLE t (id TEXT PRIMARY KEY, n INTEGER); INSERT INTO t VALUES (NULL, 1)",
        indexes={"t": localized("SELECT n, 'x' AS text FROM t", "n")},
    )
    assert "t has a row with NULL in its primary key" in project.cli("apply", status=2).stderr


@pytest.mark.parametrize("name", ["DB_0.db", "DB_0.link.db", "DB_0.search.db"])
@pytest.mark.parametrize("damage", ["deleted", "garbled"])
def test_any_one_file_can_be_lost(people, name, damage):
    path = people.folder / "d1" / name
    for companion in path.parent.glob(f"{name}-[ws][ah][lm]"):
        companion.unlink()
    path.unlink() if damage == "deleted" else path.write_bytes(b"rubbish " * 1000)
    people.d1.write(RENAME, changed("people", {"id": "a"}))
    people.start("--burst").process.wait(60)
    assert people.found("zed") == ["a"]
    assert people.search("zed") == ["a"]
    people.assert_published()
