"""`search_projections` in D1: what is written there, and what is left alone."""

import sqlite3
from contextlib import closing

import pytest

from ftsync.destinations.d1 import unsent
from ftsync.sources.d1.client import throttled
from ftsync_producers.shared.state import now_ms
from tests.helpers.d1 import changed, localized, needs_workerd, series
from tests.helpers.d1_people import PERSON, RENAME

pytestmark = [needs_workerd, pytest.mark.server, pytest.mark.long]

LEGACY = """
    CREATE TABLE search_projections (
        entity_type TEXT NOT NULL, entity_id TEXT NOT NULL, locale TEXT NOT NULL, field TEXT NOT NULL,
        content TEXT NOT NULL, updated_at INTEGER, PRIMARY KEY (entity_type, entity_id, locale, field));
    INSERT INTO search_projections VALUES
        ('person', 'a', 'en', 'name', 'Stale', 1), ('person', 'gone', 'en', 'name', 'Gone', 1),
        ('place', 'a', 'en', 'name', 'Theirs', 1);
"""
THEIRS = [("place", "a", "en", "name", "Theirs", 1, None)]


def written(project):
    return sum(request["written"] for request in project.d1.requests())


def test_only_what_differs_is_written(people):
    def cost(change):
        people.d1.write(
            f"UPDATE people SET {change} WHERE id = 'a'", changed("people", {"id": "a"})
        )
        people.d1.requests()
        people.sync()
        people.assert_published()
        return written(people)

    token = 1
    assert cost("password = 'new'") == cost("born = 1") == 0
    assert cost("name = json_set(name, '$.pt', 'Aninhas')") == token + 1
    people.apply()
    people.cli("rebuild", "person")
    assert written(people) == 0
    assert cost("name = json_remove(name, '$.pt')") == token + 1


def test_an_existing_table_is_adopted_and_other_types_are_left_alone(make_people):
    people = make_people(LEGACY)
    assert "adopt the table search_projections" in people.cli("apply").stdout
    people.assert_published()
    assert (
        people.d1.rows("SELECT * FROM search_projections WHERE entity_type != 'person'") == THEIRS
    )
    people.cli("remove")
    assert people.d1.rows("SELECT * FROM search_projections") == THEIRS


@pytest.mark.parametrize(
    ("schema", "reason"),
    [
        (LEGACY.replace("entity_id TEXT", "entity_id INTEGER"), "entity_id is not plain TEXT"),
        (LEGACY.replace("locale, field))", "locale))"), "its primary key is not"),
        ("CREATE TABLE search_projections (a)", "it has no column content"),
        ("CREATE VIEW search_projections AS SELECT 1", "it is not an ordinary table"),
        (
            f"""{LEGACY} CREATE TRIGGER old AFTER INSERT ON people BEGIN
                INSERT INTO search_projections VALUES ('person', new.id, 'en', 'name', new.name, 1); END""",
            "the trigger old inserts by position",
        ),
        ("CREATE TABLE _ftsync_outbox (event TEXT)", "_ftsync_outbox has no column created_at"),
    ],
    ids=range(6),
)
def test_a_table_of_another_shape_is_refused(make_people, schema, reason):
    people = make_people(schema)
    before = people.d1.rows("SELECT * FROM sqlite_master")
    assert reason in people.cli("apply", status=2).stderr
    assert people.d1.rows("SELECT * FROM sqlite_master") == before


def test_changing_and_dropping_an_index(people):
    wider = localized("SELECT id, name, password AS secret FROM people WHERE born > 1985")
    people.configure(indexes={"person": wider, "again": PERSON})
    people.apply().assert_published()
    assert people.found("hush") == ["a"]
    people.configure(indexes={"again": PERSON})
    people.apply()
    for table in ("search_projections", "_ftsync_indexes"):
        assert people.d1.rows(f"SELECT DISTINCT entity_type FROM {table}") == [("again",)]


def test_publishing_can_be_turned_off_and_on(make_people):
    people = make_people(d1={"publish": False}).apply()
    assert people.d1.rows(
        "SELECT name FROM sqlite_master WHERE name LIKE '%ftsync%' OR name LIKE 'search%'"
    ) == [("_ftsync_outbox",)]
    assert people.search("ana", locale="pt") == ["a"]
    for publish, count in ((True, 3), (False, 0), (True, 3)):
        people.configure(d1={"url": people.d1.url, "publish": publish})
        people.apply()
        assert people.d1.rows("SELECT count(*) FROM search_projections") == [(count,)]


def test_comparing_in_pages_smaller_than_an_entity(make_people, monkeypatch):
    many = "json_object('en', 'E' || i, 'pt', 'P', 'de', 'D', 'fr', 'F')"
    people = make_people(
        f"INSERT INTO people (id, name) SELECT i, {many} FROM {series(12)}"
    ).apply()
    people.d1.write(
        "DELETE FROM search_projections WHERE entity_id IN ('1', '10', '11', '12') OR locale = 'fr'",
        "INSERT INTO search_projections VALUES ('person', 'zz', 'en', 'name', 'x', 1, 'x')",
    )
    monkeypatch.setattr(throttled, "MAX_ROWS", 3)
    *_, verdict = people.json("verify", status=1)["indexes"]
    assert [verdict[n] for n in ("part", "checked", "missing", "stale", "orphaned")] == [
        "published",
        15,
        4,
        8,
        1,
    ]
    people.cli("verify", "--repair")
    people.assert_published()


def test_a_text_that_d1_cannot_hold_fails_its_own_entity(people):
    for key, size in (("a", 940_000), ("b", 960_000)):
        sql = f"UPDATE people SET name = replace(hex(zeroblob({size // 2})), '0', 'x') WHERE id = '{key}'"
        people.d1.write(sql, changed("people", {"id": key}))
    people.sync()
    assert people.d1.rows("SELECT entity_id, length(folded) FROM search_projections") == [
        ("a", 940_000)
    ]
    assert [(f["key"], "too large for D1" in f["error"]) for f in people.failures()] == [
        ("b", True)
    ]


@pytest.mark.parametrize("table", ["search_projections", "_ftsync_indexes", "_ftsync_publisher"])
def test_a_dropped_table_is_published_again(people, table):
    people.d1.write(f"DROP TABLE {table}", RENAME, changed("people", {"id": "a"}))
    people.sync()
    people.assert_published()
    assert people.d1.search("person", "zed")["degraded"] is False


def test_a_change_made_while_a_batch_is_on_its_way_is_not_cleared(people, monkeypatch):
    run, is_first = throttled.ThrottledClient.run, True

    def run_while_the_index_moves_on(self, statements, **options):
        nonlocal is_first
        if is_first and "search_projections" in statements[-1].sql:
            is_first = False
            people.d1.write("UPDATE people SET name = 'Last' WHERE id = 'a'")
            people.bypass(
                "UPDATE people SET name = 'Last' WHERE id = 'a';"
                """INSERT INTO _ftsync_outbox (event) VALUES ('{"index": "person", "key": "a"}')"""
            )
            people.syncs[0].step()
        return run(self, statements, **options)

    monkeypatch.setattr(throttled.ThrottledClient, "run", run_while_the_index_moves_on)
    people.d1.write(RENAME, changed("people", {"id": "a"}))
    people.sync()
    people.sync()
    assert not is_first
    people.assert_published()


@pytest.mark.parametrize(
    "migration",
    [
        ["DELETE FROM search_projections"],
        ["DELETE FROM search_projections WHERE entity_id = 'b'", "CREATE TABLE other (a)"],
    ],
    ids=["all", "some, beside a new schema"],
)
def test_projections_that_a_migration_deletes_come_back(people, migration):
    people.d1.write(*migration)
    people.sync()
    people.assert_published()


def test_steady_edits_to_one_entity_hold_up_neither_bulk_work_nor_a_wait(people, monkeypatch):
    run, edits = throttled.ThrottledClient.run, iter(range(200))

    def run_while_an_entity_is_marked_again(self, statements, **options):
        with closing(sqlite3.connect(people.index_files[0])) as db, db:
            unsent.enqueue(db, "person", ["a"], now_ms() + next(edits), bulk=False)
        return run(self, statements, **options)

    people.configure(indexes={"person": PERSON, "again": PERSON})
    monkeypatch.setattr(throttled.ThrottledClient, "run", run_while_an_entity_is_marked_again)
    people.apply().assert_published()


def test_a_refused_index_is_not_left_described(people):
    people.configure(
        indexes={"person": PERSON, "bad": localized("SELECT 1 AS id, name FROM people")}
    )
    people.cli("apply", status=2)
    people.configure(indexes={"person": PERSON})
    assert people.apply().d1.rows("SELECT entity_type FROM _ftsync_indexes") == [("person",)]


def test_remove_keeps_a_table_that_a_trigger_uses(people):
    people.d1.write(
        "CREATE TRIGGER t AFTER DELETE ON people BEGIN DELETE FROM search_projections; END"
    )
    people.cli("remove")
    assert people.d1.rows("SELECT * FROM search_projections") == []
    people.d1.write("DELETE FROM people")


def published_texts(project):
    sql = "SELECT entity_id, content FROM search_projections WHERE entity_type = 'person'"
    return dict(project.d1.rows(f"{sql} AND locale = 'en'"))


@pytest.mark.parametrize(
    ("constraint", "reason"),
    [
        ("CHECK (locale != 'fr')", "CHECK constraint failed"),
        ("FOREIGN KEY (locale) REFERENCES locales", "FOREIGN KEY constraint failed"),
        ("FOREIGN KEY (locale) REFERENCES locales DEFERRABLE INITIALLY DEFERRED", "FOREIGN KEY"),
        ("UNIQUE (content)", "UNIQUE constraint failed"),
    ],
    ids=["check", "foreign key", "deferred", "unique"],
)
def test_a_row_that_a_constraint_refuses_fails_only_its_entity(make_people, constraint, reason):
    people = make_people(
        "CREATE TABLE locales (tag TEXT PRIMARY KEY); INSERT INTO locales VALUES ('en'), ('pt');"
        + LEGACY.replace("locale, field))", f"locale, field), {constraint})")
    ).apply()
    people.d1.write(
        """UPDATE people SET name = '{"en": "Anne", "fr": "Theirs"}' WHERE id = 'a'""",
        f"INSERT INTO people (id, name) SELECT i, 'N' || i FROM {series(9)}",
        changed("people"),
    )
    people.sync()
    others = {"b": "Bob"} | {str(n): f"N{n}" for n in range(1, 10)}
    assert published_texts(people) == others
    assert [(f["key"], reason in f["error"]) for f in people.failures()] == [("a", True)]
    assert people.json("verify")["drift"] == 0
    people.d1.write(RENAME, changed("people", {"id": "a"}))
    people.sync()
    assert (published_texts(people), people.failures()) == (others | {"a": "Zed"}, [])


def test_a_row_that_the_users_trigger_refuses_fails_only_its_entity(people):
    people.d1.write(
        """CREATE TRIGGER picky BEFORE UPDATE ON search_projections WHEN new.content = 'Zed'
           BEGIN SELECT raise(ABORT, 'too short'); END""",
        RENAME,
        changed("people", {"id": "a"}),
    )
    people.sync()
    assert published_texts(people) == {"b": "Bob"}
    assert [(f["key"], "too short" in f["error"]) for f in people.failures()] == [("a", True)]


def test_refused_entities_are_sent_again_by_a_retry(make_people):
    people = make_people(
        """CREATE TABLE types (name TEXT PRIMARY KEY); INSERT INTO types VALUES ('place');
           CREATE TABLE search_projections (
               entity_type TEXT REFERENCES types, entity_id TEXT, locale TEXT, field TEXT,
               content TEXT, updated_at, PRIMARY KEY (entity_type, entity_id, locale, field))"""
    )
    assert people.json("apply")["failed"] == 2
    people.d1.requests()
    people.sync()
    assert written(people) == 0
    people.d1.write("INSERT INTO types VALUES ('person')")
    people.cli("failed", "retry")
    people.assert_published()
    assert people.failures() == []


def test_a_row_that_cannot_be_deleted_holds_up_no_other(people):
    people.d1.write(
        """CREATE TABLE pins (a, b, c, d, FOREIGN KEY (a, b, c, d) REFERENCES search_projections)""",
        "INSERT INTO pins VALUES ('person', 'b', 'en', 'name')",
        "DELETE FROM people WHERE id = 'b'",
        RENAME,
        changed("people"),
    )
    people.sync()
    assert published_texts(people) == {"a": "Zed", "b": "Bob"}
    assert people.json("verify", status=1)["indexes"][-1]["orphaned"] == 1
