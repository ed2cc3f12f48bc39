"""What an application can do to its database alone, it can do beside ftsync."""

import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from ftsync.sources.wal.file_events import FileWatch
from tests.helpers.harness import NOTES, fts, get, outbox_capture, wal_capture
from tests.helpers.servers import until

FILL = """WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {})
          INSERT INTO notes (body) SELECT printf('{} %.100c', 'x') FROM n"""
INDEXES = {"notes": fts("SELECT id, body FROM notes")}


@pytest.fixture
def app(make):
    return make(NOTES + FILL.format(300, "first"), indexes=INDEXES).apply()


def application(path, script):
    """It opens the database, writes and closes it."""
    with closing(sqlite3.connect(path, timeout=20)) as db:
        db.executescript(script)


def count(path):
    with closing(sqlite3.connect(path)) as db:
        assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        return db.execute("SELECT count(*) FROM notes").fetchone()[0]


def files(project):
    return sorted(path.name for path in project.folder.glob("app.db*"))


def started(project, *arguments):
    """Workers that have followed one write, and are idle again."""
    service = project.start(*arguments)
    project.until_idle(service)
    project.writer.run("UPDATE notes SET views = 1 WHERE id <= 100")
    project.producer.wait(30)
    project.writer.run("REOPEN")
    project.until_idle(service)
    return service


def test_a_new_database_can_be_moved_over_the_old(app):
    service, source = started(app), app.sources[0]
    application(source, f"VACUUM INTO '{app.folder / 'new.db'}'")
    application(app.folder / "new.db", FILL.format(50, "moved"))
    app.until_idle(service)
    (app.folder / "new.db").replace(source)
    assert count(source) == 350
    app.until_idle(service)
    app.assert_exact()


def test_the_database_can_be_deleted_and_made_again(app):
    service, source = started(app), app.sources[0]
    source.unlink()
    application(source, f"PRAGMA journal_mode = WAL; {NOTES}; {FILL.format(3000, 'again')}")
    app.until_idle(service)
    app.assert_exact()
    service.stop()
    assert (files(app), count(source)) == (["app.db"], 3000)


@pytest.mark.parametrize("when", ["idle", "stopped"])
def test_a_copy_of_the_main_file_is_whole(app, when):
    service = started(app)
    app.writer.run(FILL.format(200, "more"))
    app.producer.wait(30)
    app.writer.run("UPDATE notes SET views = 2", "REOPEN")
    app.until_idle(service) if when == "idle" else service.stop()
    assert files(app) == ["app.db"]
    assert count(shutil.copyfile(app.sources[0], app.folder / "backup.db")) == 500


@wal_capture
def test_a_larger_database_can_be_copied_over_it_under_two_workers(app):
    service = started(app, "--workers", 2)
    larger = shutil.copyfile(app.sources[0], app.folder / "larger.db")
    application(larger, FILL.format(5000, "larger"))
    application(app.sources[0], "UPDATE notes SET views = 3; PRAGMA wal_checkpoint(TRUNCATE)")
    app.until_idle(service)
    shutil.copyfile(larger, app.sources[0])
    assert count(app.sources[0]) == 5300
    app.producer.wait(30)
    app.assert_exact()


def test_a_migration_gets_its_exclusive_lock_even_just_after_a_write(app):
    started(app)
    app.write("UPDATE notes SET body = 'just now' WHERE id = 1")
    until(lambda: app.search("just now") == [1])
    application(app.sources[0], "PRAGMA locking_mode = EXCLUSIVE; ALTER TABLE notes ADD extra")
    assert app.producer.wait(30) == 0


def test_a_migration_gets_its_exclusive_lock_during_bulk_work(app, monkeypatch):
    monkeypatch.setattr("ftsync.storage.idle_timer.BULK_OPEN_SECONDS", 0)
    monkeypatch.setattr("ftsync.storage.idle_timer.BULK_GAP_SECONDS", 60)
    monkeypatch.setattr("ftsync.storage.idle_timer.UNWANTED_GAP_SECONDS", 0)
    monkeypatch.setattr("ftsync.storage.idle_timer.MIN_IDLE_SECONDS", 0.5)
    sync, script = app.syncs[0], "PRAGMA locking_mode = EXCLUSIVE; CREATE TABLE migrated (a)"
    sync.step()
    app.writer.send("PRAGMA busy_timeout = 60000; " + script, "REOPEN")

    until(lambda: sync.source.file.current.is_wanted_elsewhere())

    def works_on():
        with sync.turn() as turn:
            return "migrated" in turn.plans.tables

    until(works_on)
    assert app.writer.finish() == []


@wal_capture
def test_an_application_that_leaves_wal_mode_is_left_so_and_followed(app):
    service = started(app)
    application(app.sources[0], "PRAGMA journal_mode = DELETE; UPDATE notes SET body = 'out'")
    app.until_idle(service)
    app.assert_exact()
    assert "each commit costs a page scan" in " ".join(app.cli("status").output.split())
    assert "stays out of WAL mode" in app.cli("apply").output
    assert app.rows("PRAGMA journal_mode") == [("delete",)]
    application(app.sources[0], "PRAGMA journal_mode = WAL; UPDATE notes SET body = 'back'")
    app.until_idle(service)
    app.assert_exact()
    assert app.json("status")["shards"][0]["warnings"] == []


def test_nothing_opens_an_idle_source(app):
    service = started(app, "--workers", 2)
    url = service.url
    assert (get(f"{url}/healthz").status, app.json("status")["shards"][0]["lag_seconds"]) == (
        200,
        0,
    )
    app.until_idle(service)
    with closing(FileWatch(app.sources[0])) as watch:
        for route in ("healthz", "metrics", "search/notes?q=first"):
            assert get(f"{url}/{route}").status == 200
        app.cli("status")
        app.cli("wait", "--timeout", 0)
        assert (len(app.search("first")), watch.read(), watch.is_complete) == (20, "", True)


@pytest.mark.parametrize(
    "command",
    ["apply", "verify", "maintain", "status", "explain", "rebuild notes", "run --burst", "remove"],
)
def test_a_command_leaves_one_file(app, command):
    app.write("UPDATE notes SET body = 'edited' WHERE id = 1")
    app.producer.close()
    app.cli(*command.split())
    assert files(app) == ["app.db"]


@wal_capture
def test_an_application_that_keeps_its_connection_costs_no_scan(app):
    service = app.start("--workers", 2)
    app.writer.run("PRAGMA wal_autocheckpoint = 3", "UPDATE notes SET views = 1 WHERE id = 1")
    app.until_idle(service)
    scans = app.count("page_scans")
    for number in range(1, 9):
        app.writer.run(f"UPDATE notes SET body = 'kept' WHERE id = {number * 30}")
        app.until_idle(service)
    app.assert_exact()
    assert app.count("page_scans") == scans


@wal_capture
def test_release_source_false_keeps_it_open_until_the_workers_stop(app):
    app.configure(release_source=False)
    service = app.start()
    until(service.has_started_workers)
    for word in ("once", "twice"):
        app.writer.run(f"UPDATE notes SET body = '{word}' WHERE id = 1", "REOPEN")
        app.producer.wait(30)
        assert (app.search(word), files(app)) == ([1], ["app.db", "app.db-shm", "app.db-wal"])
    service.stop()
    assert (files(app), app.count("page_scans")) == (["app.db"], 0)


@wal_capture
def test_status_suggests_that_setting_where_scans_take_most_of_the_time(app, monkeypatch):
    monkeypatch.setattr("ftsync.sources.wal.source.SLOW_SCAN_MS", -1)
    for number in range(3):
        app.writer.run(f"UPDATE notes SET views = {number + 1}", "REOPEN")
        app.sync()
        app.syncs[0].source.release()
    (warning,) = app.json("status")["shards"][0]["warnings"]
    assert "release_source = false" in warning


@outbox_capture
def test_a_producer_that_closes_its_connection_leaves_one_file(app, redis):
    app.configure(redis=redis.url)
    for ending in ("commit", "rollback"):
        with closing(app.connect()) as db:
            db.execute("UPDATE notes SET body = 'relayed' WHERE id = 1")
            getattr(db, ending)()
            until(lambda: redis.client.xlen("ftsync:test:0:events"))
        until(lambda: files(app) == ["app.db"])

    script = """from ftsync_producers import Producer
import redis, sys, time
db = Producer().connect()
with db: db.execute("UPDATE notes SET body = 'last' WHERE id = 1")
while redis.Redis.from_url(sys.argv[1]).xlen("ftsync:test:0:events") < 2: time.sleep(0.001)
db.close()"""
    subprocess.run([sys.executable, "-c", script, redis.url], cwd=app.folder, check=True)
    assert files(app) == ["app.db"]


@outbox_capture
def test_publish_closes_the_source_while_it_waits_for_more_lines(app):
    command = [sys.executable, "-m", "ftsync", "publish"]
    with subprocess.Popen(command, cwd=app.folder, stdin=subprocess.PIPE) as publish:
        publish.stdin.write(b'{"index": "notes", "key": 1}\n')
        publish.stdin.flush()
        until(app.events)
        until(lambda: files(app) == ["app.db"])
    assert publish.returncode == 0
