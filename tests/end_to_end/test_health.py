"""Whenever an index may be behind, every surface says so; and a changed source is followed."""

import os
import shutil
import sqlite3
import time
from contextlib import closing

import pytest

from ftsync import Searcher, StorageError
from ftsync.admin import apply
from ftsync.config import load_config
from tests.helpers.harness import NOTES, copy_database, fts, get, outbox_capture, scrape
from tests.helpers.servers import Service, until

pytestmark = pytest.mark.long

MANY = """WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 1000)
          INSERT INTO notes (id, body) SELECT i, 'word' FROM n"""


def causes(problems):
    return {problem["cause"] for problem in problems}


def assert_reported(project, url, cause, words):
    """By the surfaces that need no worker."""
    health = get(f"{url}/healthz")
    assert (health.status, words in health.data.decode()) == (503, True)
    assert scrape(url)["ftsync_behind", ("cause", cause), ("shard", "0")] == 1
    assert cause in causes(project.json("status")["shards"][0]["problems"])
    assert words in " ".join(project.cli("status").output.split())
    until(lambda: get(f"{url}/search/notes?q=word").json()["degraded"])
    for page in (get(f"{url}/search/notes?q=word").json(), project.json("search", "notes", "word")):
        assert (page["degraded"], cause in causes(page["problems"])) == (True, True)
    assert words in project.cli("search", "notes", "word").stderr


def assert_healthy(project, url):
    until(lambda: get(f"{url}/healthz").status == 200)
    assert not any(value for (name, *_), value in scrape(url).items() if name == "ftsync_behind")
    assert project.json("wait", "--timeout", 30) == {"caught_up": True, "failed": 0, "failures": []}
    assert not project.searcher.search("notes", "word").degraded


def test_a_paused_index(notes):
    notes.write("INSERT INTO notes (id, body) VALUES (1, 'word')")
    service = notes.start()
    assert_healthy(notes, service.url)
    notes.write("ALTER TABLE notes RENAME body TO text; DELETE FROM notes")
    assert "is paused" in notes.cli("wait", "--timeout", 30, status=1).stderr
    assert notes.json("wait", status=1)["caught_up"] is False
    assert notes.searcher.search("notes", "word").degraded
    assert_reported(notes, service.url, "paused", "is paused")
    notes.cli("run", "--burst", status=1)
    until(lambda: "Index notes is paused" in service.log)
    notes.write("ALTER TABLE notes RENAME text TO body")
    assert_healthy(notes, service.url)


@pytest.mark.parametrize("tables", [["outbox", "watch"], ["outbox"], ["watch"]])
@outbox_capture
def test_dropped_tables(notes, tables):
    service, db = notes.start(), notes.connect()
    notes.bypass("".join(f"DROP TABLE _ftsync_{table};" for table in tables))
    with db:
        assert db.execute("INSERT INTO notes (id, body) VALUES (7, 'word')").lastrowid == 7
        notes.producer.touch(db, "notes", 7)
    assert "Run `ftsync apply`" in notes.cli("wait", "--timeout", 30).stderr
    page = notes.searcher.search("notes", "word")
    assert (page.total, causes(page.problems)) == (1, {"no_outbox"})
    assert_reported(notes, service.url, "no_outbox", "_ftsync_outbox")
    until(lambda: "_ftsync_outbox" in service.log)
    assert_healthy(notes.apply(), service.url)


def test_a_first_backfill_that_is_nearly_done(make):
    project = make(NOTES + MANY, indexes={"notes": fts("SELECT id, body FROM notes")})
    config = load_config(project.path)
    apply.begin(config, apply.propose(config, config.project.shards[0]))
    while project.count("entities") < 960:
        project.syncs[0].step(bulk_seconds=0)
    page = project.searcher.search("notes", "word")
    assert (page.total, page.degraded) == (960, True)
    url = project.start(command="serve").url
    assert_reported(project, url, "backfilling", "96% built")
    assert_healthy(project.apply(), url)


def test_a_long_lag(notes, capture):
    url = notes.start(command="serve").url
    notes.write("INSERT INTO notes (id, body) VALUES (1, 'word')")
    if capture == "outbox":
        notes.bypass("UPDATE _ftsync_outbox SET created_at = created_at - 90000")
    else:
        earlier = time.time() - 90
        notes.index_rows(
            "UPDATE meta SET value = json_set(value, '$.seen_at', 1) WHERE key = 'wal'"
        )
        (lag_file := notes.folder / "app.search.db-lag").touch()
        for path in (notes.sources[0], lag_file):
            os.utime(path, (earlier, earlier))
    assert_reported(notes, url, "lagging", "s behind")
    assert "s behind" in notes.cli("wait", "--timeout", 0, status=1).stderr
    notes.sync()
    assert_healthy(notes, url)


def test_a_schema_change_that_no_worker_has_seen(notes):
    url = notes.start(command="serve").url
    notes.bypass("ALTER TABLE notes RENAME views TO hits")
    assert_reported(notes, url, "unchecked", "no worker has seen")
    notes.sync()
    assert_healthy(notes, url)


def test_a_stalled_shard(notes):
    service, lock = notes.start(), notes.keep(sqlite3.connect(notes.index_files[0]))
    assert_healthy(notes, service.url)
    lock.execute("BEGIN IMMEDIATE")
    notes.write("INSERT INTO notes (id, body) VALUES (1, 'word')")
    until(lambda: get(f"{service.url}/healthz").status == 503)
    assert_reported(notes, service.url, "stalled", "is stalled")
    assert "database is locked" in notes.cli("wait", "--timeout", 0, status=1).stderr
    lock.rollback()
    assert_healthy(notes, service.url)


def test_a_stock_rq_burst_fails_on_a_stalled_shard(make_kitchen, redis):
    kitchen = make_kitchen(redis=redis.url)
    kitchen.sources[0].write_bytes(b"garbage" * 1000)
    arguments = "worker", "--burst", "-w", "ftsync.Worker", "--url", redis.url
    worker = Service(kitchen.folder, *arguments, module="rq.cli")
    assert (worker.process.wait(60), "Traceback" in worker.log) == (1, False)


def test_a_corrupt_page_that_only_searches_read(notes):
    notes.write(MANY)
    notes.sync()
    notes.index_rows("UPDATE notes_fts_data SET block = x'ffffffffffff' WHERE id > 10")
    url = notes.start(command="serve").url
    with pytest.raises(StorageError):
        notes.search("word")
    assert get(f"{url}/healthz").json()["problems"] == ["Shard 0 has a corrupt index file."]
    assert "corrupt" in notes.cli("wait", "--timeout", 0, status=1).stderr
    notes.cli("run", "--burst")
    assert_healthy(notes, url)
    assert notes.searcher.search("notes", "word").total == 1000


@pytest.mark.parametrize("capturing", [False, True])
@pytest.mark.parametrize("tables", ["*", "_ftsync_watch", "_ftsync_outbox"])
def test_a_reset_script_that_empties_ftsyncs_tables(notes, tables, capturing):
    notes.start()
    notes.write("INSERT INTO notes (id, body) VALUES (0, 'before')")
    notes.producer.wait(30)
    names = notes.rows(
        "SELECT name FROM sqlite_master WHERE type = 'table' AND name GLOB ?", tables
    )
    reset = "".join(f"DELETE FROM {name};" for (name,) in names) + "SELECT 1"
    for number in (1, 2, 3):
        (notes.write if capturing else notes.bypass)(reset)
        notes.producer.wait(30)
        notes.write("INSERT INTO notes (id, body) VALUES (?, 'word')", number)
        notes.producer.wait(30)
        assert number in notes.search("word")
        notes.assert_exact()


@outbox_capture
def test_a_watch_list_that_is_wiped_and_put_back_under_an_open_connection(notes):
    notes.bypass(
        "CREATE TABLE dump AS SELECT * FROM _ftsync_watch; UPDATE _ftsync_watch SET tables = 'x'"
    )
    db = notes.connect(isolation_level=None)
    db.execute("INSERT INTO notes (id, body) VALUES (1, 'word')")
    notes.sync()
    notes.bypass("REPLACE INTO _ftsync_watch SELECT * FROM dump")
    notes.sync()
    db.execute("INSERT INTO notes (id, body) VALUES (2, 'word')")
    notes.sync()
    assert notes.search("word") == [1, 2]


@pytest.mark.parametrize("prepared", [True, False])
def test_a_symbolic_link_that_is_pointed_at_another_file(make, prepared):
    rows = "INSERT INTO notes (id, body) VALUES (1, 'old')"
    project = make(NOTES + rows, indexes={"notes": fts("SELECT id, body FROM notes")})
    link, first, second = project.sources[0], project.folder / "a.db", project.folder / "b.db"
    link.symlink_to(link.rename(first))
    if not prepared:
        shutil.copyfile(first, second)
    url = project.apply().start().url
    assert (project.search("old"), project.producer.wait(30)) == ([1], 0)
    until(lambda: get(f"{url}/healthz").status == 200)
    if prepared:
        copy_database(first, second)
    with closing(sqlite3.connect(second)) as db, db:
        db.execute("UPDATE notes SET body = 'new'")
    (draft := project.folder / "draft").symlink_to(second)
    draft.replace(link)
    until(lambda: project.search("new") and get(f"{url}/search/notes?q=new").json()["total"])
    project.write("INSERT INTO notes (id, body) VALUES (2, 'new')")
    project.producer.wait(30)
    with Searcher(project.path) as searcher:
        assert (searcher.search("notes", "new").total, project.search("old")) == (2, [])


@outbox_capture
def test_an_edited_copy_that_is_put_back_is_drift(notes):
    notes.write("INSERT INTO notes (id, body) VALUES (1, 'old')")
    notes.sync()
    copy_database(notes.sources[0], copy := notes.folder / "copy.db")
    with closing(sqlite3.connect(copy)) as db, db:
        db.execute("UPDATE notes SET body = 'new'")
    copy_database(copy, notes.sources[0])
    assert notes.json("verify", status=1)["drift"] == 1
    notes.cli("verify", "--repair")
    assert notes.search("new") == [1]


def test_another_sqlite_reconciles_once(make):
    rows = "INSERT INTO notes (id, body) VALUES (1, 0.1 + 0.2)"
    project = make(NOTES + rows, indexes={"notes": fts("SELECT id, body || '' AS body FROM notes")})
    project.apply().index_rows(
        "UPDATE generations SET fingerprint = replace(fingerprint, ?, '3.35.0')",
        sqlite3.sqlite_version,
    )
    project.index_rows("UPDATE notes_fts SET body = 'as the other one spelled it'")
    for _ in range(2):
        project.cli("run", "--burst")
    project.assert_exact()
    assert project.count("reconciles") == project.count("reconciles", "sqlite_version") == 1
