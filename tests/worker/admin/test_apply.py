import shutil
import signal
import sqlite3
import stat
from types import SimpleNamespace

import pytest

from ftsync.admin import apply
from ftsync.config import load_config
from ftsync.sync import builds, catch_up
from tests.helpers.harness import NOTES, fts
from tests.helpers.servers import Service, until

MANY = """WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {})
          INSERT INTO notes (id, body) SELECT i, 'running ' || i FROM n"""
INDEX = fts("SELECT id, body FROM notes")


def dump(project):
    return list(project.plain().iterdump())


def test_apply_says_what_it_adds_and_is_idempotent(make, capture):
    project = make(NOTES + MANY.format(3), indexes={"notes": INDEX})
    original = dump(project)
    output = project.cli("apply", "--dry-run").output
    assert ("WAL" in output, "create and backfill" in output) == (True, True)
    assert ("_ftsync_outbox" in output) == ("_ftsync_watch" in output) == (capture == "outbox")
    assert (dump(project), project.index_files[0].exists()) == (original, False)
    applied = dump(project.apply())
    assert project.json("apply")["shards"] == [
        {"shard": 0, "source": [], "indexes": {"notes": "keep"}}
    ]
    assert (dump(project), project.count("entities")) == (applied, 3)
    assert (
        project.rows("PRAGMA journal_mode")
        == project.index_rows("PRAGMA journal_mode")
        == [("wal",)]
    )


def test_remove_leaves_the_source_as_it_was(make):
    project = make(NOTES + MANY.format(3), indexes={"notes": INDEX})
    original = dump(project)
    db = project.apply().connect(isolation_level=None)
    project.cli("remove")
    assert dump(project) == original
    assert not list(project.folder.glob("*search*"))
    assert db.execute("DELETE FROM notes").rowcount == 3


def test_a_missing_source_is_not_created(make):
    project = make(indexes={"notes": INDEX})
    project.sources[0].unlink()
    assert "app.db: no such file" in project.cli("apply", status=2).stderr
    assert not project.sources[0].exists()


@pytest.mark.server
def test_run_builds_a_config_that_was_never_applied(make):
    project = make(NOTES + "INSERT INTO notes (body) VALUES ('kettle')", indexes={"notes": INDEX})
    project.cli("run", "--burst")
    assert project.search("kettle") == [1]


@pytest.mark.parametrize("command", ["wait", "verify", "rebuild nothing", "failed list"])
def test_commands_before_apply_say_what_to_do(make, command):
    error = make(NOTES, indexes={"notes": INDEX}).cli(*command.split(), status=2).stderr
    assert "`ftsync apply`" in error or 'no index "nothing"' in error


def test_the_format_is_recorded_and_a_newer_one_is_refused(notes, capture):
    versions = [(1,), (2,)] if capture == "wal" else [(1,)]
    recorded = notes.index_rows("SELECT value + 0 FROM meta WHERE key = 'schema_version'")
    assert recorded == versions[-1:]
    assert notes.index_rows("SELECT version FROM migration_history") == versions
    notes.index_rows("UPDATE meta SET value = '999' WHERE key = 'schema_version'")
    for command in (["apply"], ["search", "notes", "x"], ["verify", "--repair"]):
        assert "from a newer ftsync" in notes.cli(*command, status=2).stderr


def test_a_foreign_file_in_the_index_files_place_is_left_alone(make):
    project = make(NOTES, indexes={"notes": INDEX})
    project.keep(sqlite3.connect(project.index_files[0])).execute("CREATE TABLE precious (a)")
    for command in ("apply", "remove"):
        assert "is not an ftsync index" in project.cli(command, status=2).stderr
    assert project.index_rows("SELECT name FROM sqlite_master") == [("precious",)]


@pytest.mark.server
def test_files_are_no_more_readable_than_the_source(make):
    project = make(NOTES, indexes={"notes": INDEX})
    project.sources[0].chmod(0o600)
    project.apply().start()
    project.write("INSERT INTO notes (id) VALUES (1)")
    project.producer.wait(30)
    assert {
        stat.S_IMODE(path.stat().st_mode) for path in project.folder.glob("app.search.db*")
    } == {0o600}


def test_only_what_changed_is_rebuilt(make):
    indexes = {"a": INDEX, "b": INDEX, "c": INDEX, "d": INDEX}
    project = make(NOTES + MANY.format(3), indexes=indexes).apply()
    assert project.search("runs", "a") == []
    project.configure(
        indexes={
            "a": INDEX | {"tokenizer": "porter"},
            "b": INDEX | {"weights": {"body": 2}},
            "c": INDEX,
        }
    )
    assert project.json("apply")["shards"][0]["indexes"] == {
        "a": "rebuild",
        "b": "update",
        "c": "keep",
        "d": "drop",
    }
    assert project.search("runs", "a") == [1, 2, 3]
    assert [project.count("entities", name) for name in "abc"] == [6, 3, 3]
    assert project.index_rows("SELECT name FROM sqlite_master WHERE name GLOB 'd_*'") == []


def test_a_rebuild_takes_in_writes_and_search_never_sees_it_half_built(make):
    project = make(NOTES + MANY.format(1000), indexes={"notes": INDEX}).apply()
    project.configure(indexes={"notes": fts("SELECT id, body, 'v' || views AS views FROM notes")})
    config = load_config(project.path)
    apply.begin(config, apply.propose(config, config.project.shards[0]))
    project.syncs[0].step(bulk_seconds=0)
    project.write(
        "UPDATE notes SET views = 7 WHERE id = 1; DELETE FROM notes WHERE id = 2; "
        "INSERT INTO notes VALUES (0, 'running', 0)"
    )
    while project.syncs[0].step(bulk_seconds=0).bulk:
        assert project.searcher.search("notes", "running").total == 1000
    project.assert_exact()
    assert project.search("v7") == [1]


@pytest.mark.server
def test_apply_finishes_a_rebuild_that_was_left_off(notes):
    with notes.syncs[0].turn() as turn:
        generation = next(iter(turn.plans.indexes.values())).generation
        builds.start(turn.db, generation.definition, live=False)
    assert notes.json("apply")["shards"][0]["indexes"] == {"notes": "resume"}
    assert notes.index_rows("SELECT count(*) FROM generations") == [(1,)]


@pytest.mark.server
@pytest.mark.long
def test_a_killed_rebuild_resumes_with_the_changes_made_meanwhile(make):
    project = make(NOTES + MANY.format(60_000), indexes={"notes": INDEX}).apply()
    rebuild = Service(project.folder, "rebuild", "notes")
    until(lambda: project.index_rows("SELECT 1 FROM scans WHERE done > 0"))
    rebuild.stop(signal.SIGKILL)
    assert project.searcher.search("notes", "running").total == 60_000
    project.write(
        "UPDATE notes SET body = 'edited' WHERE id = 1; DELETE FROM notes WHERE id = 2; "
        "INSERT INTO notes VALUES (0, 'added', 0)"
    )
    project.cli("rebuild", "notes")
    project.assert_exact()
    assert project.count("entities", "written") < 120_010


@pytest.mark.server
def test_a_config_that_has_not_been_applied_is_pointed_out(notes):
    notes.configure(indexes={"notes": fts("SELECT id, body FROM notes WHERE views"), "new": INDEX})
    assert notes.json("status")["shards"][0]["unapplied"] == ["new", "notes"]
    assert notes.cli("verify", status=1).output.count("Run `ftsync apply`") == 2
    assert "The config has changed for new, notes" in notes.cli("run", "--burst", status=1).stderr
    notes.apply().cli("verify")


def test_a_backfill_pages_past_keys_that_differ_only_by_case(make):
    rows = ",".join(f"('{letter}{n}')" for n in range(4100) for letter in "aA")
    schema = f"CREATE TABLE t (c TEXT COLLATE NOCASE); INSERT INTO t VALUES ('0'), {rows}"
    make(schema, indexes={"t": fts("SELECT 'k' || c AS id, c FROM t")}).apply().assert_exact()


def test_a_new_query_that_fails_for_most_entities_is_not_swapped_in(make):
    project = make(NOTES + MANY.format(10), indexes={"notes": INDEX}).apply()
    query = "SELECT id, iif(id > {}, json(body), 'new') AS body FROM notes"
    project.configure(indexes={"notes": fts(query.format(2))})
    assert "most of its entities failed (malformed JSON)" in project.cli("apply", status=1).stderr
    assert "was abandoned" in project.cli("status").output
    (project.folder / "migrations").mkdir()
    for command in ("apply", "migrate"):
        assert [each["index"] for each in project.json(command, status=1)["given_up"]] == ["notes"]
    assert len(project.search("running")) == 10
    project.configure(indexes={"notes": fts(query.format(8))})
    assert project.json("apply")["failed"] == 2
    assert "was abandoned" not in project.cli("status").output
    assert len(project.search("new")) == 8


def test_a_rebuild_gives_up_before_it_fills_the_disk(make, monkeypatch):
    project = make(NOTES + MANY.format(10), indexes={"notes": INDEX}).apply()
    monkeypatch.setattr(catch_up, "BESIDE_LIVE_SECONDS", 0)
    monkeypatch.setattr(
        shutil, "disk_usage", lambda _: SimpleNamespace(free=100 << 20, total=1 << 40)
    )
    assert "the disk is nearly full" in project.cli("rebuild", "notes", status=1).stderr
    assert project.index_rows("SELECT count(*) FROM generations") == [(1,)]
    project.assert_exact()


def test_apply_takes_away_permissions_that_the_source_has_lost(notes):
    notes.index_files[0].chmod(0o644)
    notes.sources[0].chmod(0o640)
    assert stat.S_IMODE(notes.apply().index_files[0].stat().st_mode) == 0o640
