import sqlite3

import pytest

from tests.helpers.harness import NOTES, fts


@pytest.fixture
def project(make):
    project = make(
        NOTES + "INSERT INTO notes (id, body) VALUES (1, 'a')",
        shards=2,
        indexes={"n": fts("SELECT * FROM notes")},
    )
    (project.folder / "migrations").mkdir()
    return project.apply()


def add(project, **scripts):
    for name, sql in scripts.items():
        (project.folder / "migrations" / f"{name[1:].replace('_down', '.down')}.sql").write_text(
            sql
        )


def test_migrations_run_in_numeric_order_on_every_shard_after_a_backup(project):
    add(
        project,
        m10_ten="UPDATE notes SET body = body || ' ten'",
        m9_nine="BEGIN; UPDATE notes SET body = 'nine'; COMMIT;",
    )
    assert project.json("migrate", "--dry-run")["shards"][0] == {
        "shard": 0,
        "backup": None,
        "scripts": ["9_nine.sql", "10_ten.sql"],
    }
    backups = [report["backup"] for report in project.json("migrate")["shards"]]
    assert [
        project.keep(sqlite3.connect(b)).execute("SELECT body FROM notes").fetchall()
        for b in backups
    ] == [[("a",)]] * 2
    assert project.rows("SELECT version FROM migration_history", shard=1) == [(9,), (10,)]
    assert project.search('"nine ten"') == [1, 1]
    assert project.cli("migrate").output == "Up to date.\n"


def test_a_new_column_reaches_an_index_that_selects_star(project):
    add(
        project,
        m1="ALTER TABLE notes ADD extra DEFAULT 'fresh'",
        m1_down="ALTER TABLE notes DROP extra",
    )
    project.cli("migrate")
    assert project.search("fresh") == [1, 1]
    project.cli("migrate", "--to", 0)
    project.assert_exact()
    assert project.rows("SELECT * FROM migration_history") == []


@pytest.mark.parametrize(
    ("sql", "reason"),
    [
        ("SELECT nonsense", "no such column"),
        ("CREATE TABLE c (n REFERENCES notes); INSERT INTO c VALUES (9)", "no parent row"),
    ],
)
def test_a_failing_migration_leaves_nothing_of_itself(project, sql, reason):
    add(
        project,
        m1="UPDATE notes SET body = 'one'",
        m2=f"UPDATE notes SET body = 'two'; COMMIT; {sql}",
    )
    assert reason in project.cli("migrate", status=2).stderr
    assert project.rows("SELECT body, (SELECT max(version) FROM migration_history) FROM notes") == [
        ("one", 1)
    ]


@pytest.mark.parametrize(
    ("scripts", "arguments", "reason"),
    [
        ({"m5": "SELECT 2"}, [], "was edited after it was applied"),
        ({"m3": "SELECT 1"}, [], "lower number than a migration already applied"),
        ({"m05_twin": "SELECT 1"}, [], "has the same number"),
        ({"mfirst": "SELECT 1"}, [], "begin the name with a number"),
        ({}, ["--to", 0], "has no .down.sql"),
    ],
)
def test_a_history_that_does_not_fit_is_refused(project, scripts, arguments, reason):
    add(project, m5="SELECT 1")
    project.cli("migrate")
    add(project, m5="-- a new comment is no edit\r\nSELECT  1")
    project.cli("migrate")
    add(project, **scripts)
    assert reason in project.cli("migrate", *arguments, status=2).stderr


def test_a_source_that_has_gone_missing_is_not_made_afresh(project):
    add(project, m1="CREATE TABLE IF NOT EXISTS notes (id INTEGER PRIMARY KEY, body, views)")
    project.sources[1].unlink()
    assert "though it has been indexed" in project.cli("migrate", status=2).stderr
    assert (project.sources[1].exists(), project.search("a")) == (False, [1, 1])


def test_running_again_finishes_the_indexes(project):
    add(project, m1="ALTER TABLE notes RENAME body TO text")
    project.configure(indexes={"n": fts("SELECT id, body FROM notes")})
    assert "an index no longer fits" in project.cli("migrate", status=2).stderr
    project.configure(indexes={"n": fts("SELECT id, text FROM notes")})
    project.cli("migrate")
    assert project.failures() == []
    project.assert_exact()


def test_another_tools_history_table_is_named(project):
    add(project, m1="SELECT 1")
    project.bypass("CREATE TABLE migration_history (id, version, description, applied_at)")
    error = project.cli("migrate", status=2).stderr
    assert (
        "app0.db: The table migration_history(id, version, description, applied_at) belongs"
        in error
    )
