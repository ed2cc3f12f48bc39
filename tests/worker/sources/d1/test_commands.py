"""Each command on D1 shards, and the refusals of those that make no sense there."""

import json
import sqlite3

import pytest

from ftsync_producers import ConfigError
from tests.helpers.d1 import changed, localized, needs_workerd, series
from tests.helpers.d1_people import PERSON, RENAME
from tests.helpers.harness import fts

pytestmark = [needs_workerd, pytest.mark.server, pytest.mark.long]


def test_explain_and_a_dry_run_change_nothing(make_people):
    many = "json_object('en', 'E', 'pt', 'P')"
    people = make_people(
        f"""INSERT INTO people (id, name) SELECT i, {many} FROM {series(12_000)};
            CREATE TABLE pets (
                id INTEGER PRIMARY KEY, name TEXT, owner TEXT REFERENCES people ON DELETE CASCADE);
            CREATE TRIGGER adopt AFTER INSERT ON people BEGIN UPDATE pets SET owner = new.id; END""",
        indexes={"person": PERSON, "pets": fts("SELECT id, name FROM pets")},
        d1={"bulk_rows_per_second": 1_000_000},
    )
    schema = people.d1.rows("SELECT * FROM sqlite_master")
    assert people.json("explain")["replica"] == {
        "people": {"columns": ["id", "name", "born"], "key": ["id"], "cascades_to": ["pets"]},
        "pets": {"columns": ["id", "name", "owner"], "key": ["id"], "cascades_to": []},
    }
    assert "naming a row also fetches its rows of pets" in people.cli("explain").stdout
    assert "rows of pets that the trigger adopt changes" in people.cli("apply", "--dry-run").stdout
    people.d1.requests()
    estimate = people.json("apply", "--dry-run")["shards"][0]["estimate"]
    spent = people.d1.requests()
    assert people.d1.rows("SELECT * FROM sqlite_master") == schema
    assert not (people.folder / "d1").exists()
    people.apply()
    billed = people.d1.requests()
    for kind in ("read", "written"):
        assert estimate[f"rows_{kind}"] == pytest.approx(sum(r[kind] for r in billed), rel=0.2)
    assert sum(r["read"] for r in spent) < estimate["rows_read"] / 4
    assert people.json("apply", "--dry-run")["shards"][0]["estimate"]["rows_read"] == 0


def test_the_replica_has_only_what_is_needed(make_d1):
    project = make_d1(
        """CREATE TABLE Things (id INTEGER PRIMARY KEY, Name TEXT COLLATE NOCASE CHECK (name != ''),
                                secret TEXT, loud TEXT AS (upper(name)));
           CREATE VIRTUAL TABLE words USING fts5(word);
           CREATE TABLE keyless (a);
           CREATE VIEW shown AS SELECT id, loud FROM things WHERE name > 'A';
           CREATE TRIGGER noisy AFTER INSERT ON things BEGIN INSERT INTO keyless VALUES (1); END;
           INSERT INTO things VALUES (1, 'a', 'hush'), (2, 'b', 'hush')""",
        indexes={"thing": localized("SELECT * FROM shown")},
    ).apply()
    assert project.rows("SELECT * FROM things") == [(1, "a", "A"), (2, "b", "B")]
    assert project.rows(
        r"SELECT name FROM sqlite_master WHERE tbl_name NOT LIKE '\_%' ESCAPE '\'"
    ) == [
        ("Things",),
        ("shown",),
    ]
    project.assert_published()


@pytest.mark.parametrize(
    ("query", "reason"),
    [
        (
            "SELECT a AS id, 'x' AS text FROM keyless",
            "on d1:DB_0, the table keyless has no primary key",
        ),
        ("SELECT id, nmae FROM people", 'Did you mean "name"? (on d1:DB_0)'),
        ("SELECT password AS id, name FROM people", "the query gives a duplicate key"),
    ],
    ids=range(3),
)
def test_a_query_that_cannot_work_is_refused(make_people, query, reason):
    people = make_people("CREATE TABLE keyless (a)", indexes={"bad": localized(query)})
    assert reason in people.cli("apply", status=2).stderr
    assert not people.index_files[0].exists()


def test_verify_covers_each_hop(people):
    def drift(*options, status):
        verdicts = people.json("verify", *options, status=status)["indexes"]
        kinds = ("missing", "stale", "orphaned", "repaired")
        return {v["part"]: found for v in verdicts if (found := {k: v[k] for k in kinds if v[k]})}

    people.d1.write(RENAME, changed("people", {"id": "a"}))
    assert drift(status=0) == {}
    people.sync()
    people.d1.write(
        "UPDATE people SET name = 'Unreported' WHERE id = 'a'",
        "INSERT INTO people (id, name) VALUES ('c', 'Cy')",
        "UPDATE search_projections SET content = 'Edited' WHERE entity_id = 'b'",
    )
    assert drift(status=1) == {"replica": {"missing": 1, "stale": 1}, "published": {"stale": 1}}
    assert (
        "the replica of people: 3 rows checked, 1 missing" in people.cli("verify", status=1).stdout
    )
    assert drift("--repair", status=0) == {"replica": {"repaired": 2}, "published": {"repaired": 1}}
    people.assert_published()


def test_remove_keeps_the_applications_writes_working(people):
    output = people.cli("remove").stdout
    assert "Removed the table search_projections in d1:DB_0" in output
    assert "DROP TABLE _ftsync_outbox" in output
    assert list((people.folder / "d1").iterdir()) == []
    tables = people.d1.rows("SELECT name FROM sqlite_master WHERE type = 'table' ORDER BY 1")
    assert tables == [("_cf_METADATA",), ("_ftsync_outbox",), ("people",)]
    people.d1.write(RENAME, changed("people", {"id": "a"}))
    assert "Run `ftsync apply` first" in people.cli("wait", status=2).stderr
    people.apply().assert_published()


def test_maintain_and_retry_leave_d1_alone(people):
    people.d1.requests()
    people.cli("maintain", "--vacuum")
    people.cli("failed", "retry")
    assert sum(request["written"] for request in people.d1.requests()) == 0
    assert people.search("bob") == ["b"]


def test_what_makes_no_sense_on_d1_says_what_to_use(people):
    assert "wrangler d1 migrations apply" in people.cli("migrate", status=2).stderr
    event = json.dumps({"table": "people"})
    assert "_ftsync_outbox" in people.cli("publish", stdin=event, status=2).stderr
    assert "wrangler d1 export" in people.cli("init", "d1:DB_0", status=2).stderr
    with pytest.raises(ConfigError, match="from a Worker"):
        people.producer.connect()
    with pytest.raises(ConfigError, match="not among the `databases`"):
        people.producer.touch(people.plain(), "person", "a")


def test_a_local_shard_beside_one_on_d1(people):
    people.sources.append(people.folder / "local.db")
    people.keep(sqlite3.connect(people.sources[1])).execute(
        "CREATE TABLE people (id TEXT PRIMARY KEY, name, born)"
    )
    people.configure(databases=["d1:DB_0", "local.db"])
    people.apply().write("INSERT INTO people VALUES ('c', 'Bobbie', 1985)", shard=1)
    people.sync()
    assert people.search("bob") == ["b", "c"]
