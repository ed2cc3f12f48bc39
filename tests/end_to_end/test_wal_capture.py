"""Capture from the WAL as users meet it: real writers, real workers, and the commands."""

import json
import os
import shutil
import sqlite3
import subprocess
import time
from contextlib import closing

import pytest

from ftsync_producers import Producer
from tests.helpers.harness import NOTES, delete_with_companions, fts, get, scrape, wal_capture
from tests.helpers.servers import sqlite_shell, until

pytestmark = wal_capture

STREAM = "ftsync:kitchen:0:events"
NODE = """
const db = require('better-sqlite3')('app.db');
const insert = db.prepare('INSERT INTO ingredients VALUES (NULL, ?, ?, ?, NULL)');
for (let n = 0; n < 3000; n++) insert.run(n % 3 + 1, n, 'node' + n);
db.transaction(() => db.exec("UPDATE tags SET name = 'javascript' WHERE id = 1; DELETE FROM steps"))();
db.close();
"""


def lag(project):
    return project.json("status")["shards"][0]["lag_seconds"]


def test_nothing_is_added_to_the_source_or_left_behind(make):
    project = make(NOTES, indexes={"notes": fts("SELECT id, body FROM notes")})
    schema = project.rows("SELECT * FROM sqlite_master")
    service = project.apply().start()
    project.write("INSERT INTO notes (id, body) VALUES (1, 'word')")
    assert (project.producer.wait(30), project.search("word")) == (0, [1])
    assert project.rows("SELECT * FROM sqlite_master") == schema
    project.cli("remove")
    until(lambda: "is not set up" in service.log)
    assert not list(project.folder.glob("*search*"))


@pytest.mark.skipif(not shutil.which("sqlite3"), reason="needs the sqlite3 shell")
def test_the_sqlite3_shell_as_a_writer(kitchen):
    url = kitchen.start().url
    for word in ("once", "twice"):
        sqlite_shell(kitchen.sources[0], f"UPDATE tags SET name = '{word}' WHERE id = 1")
        kitchen.cli("wait", "--timeout", 30)
        assert kitchen.search(word) == [1]
    sqlite_shell(kitchen.sources[0], ".backup copy.db")
    sqlite_shell(kitchen.folder / "copy.db", "UPDATE recipes SET title = 'Restored' WHERE id = 2")
    sqlite_shell(kitchen.sources[0], ".timeout 5000", ".restore copy.db")
    kitchen.cli("wait", "--timeout", 30)
    assert (kitchen.search("restored"), kitchen.count("reconciles")) == ([2], 0)
    metrics, shard = scrape(url), ("shard", "0")
    assert metrics["ftsync_pages_read_total", shard] > 0 < metrics["ftsync_shadow_bytes", shard]


@pytest.mark.skipif(
    not os.environ.get("FTSYNC_TEST_NODE"), reason="needs better-sqlite3, in FTSYNC_TEST_NODE"
)
def test_node_as_a_writer(kitchen):
    kitchen.start()
    env = os.environ | {"NODE_PATH": os.environ["FTSYNC_TEST_NODE"]}
    subprocess.run(["node", "-e", NODE], cwd=kitchen.folder, env=env, check=True)
    kitchen.cli("wait", "--timeout", 30)
    kitchen.assert_exact()
    assert (kitchen.search("javascript node2997"), kitchen.count("reconciles")) == ([1], 0)


def test_cp_under_running_workers(kitchen):
    kitchen.start()
    for word in ("once", "twice"):
        kitchen.writer.run(f"UPDATE steps SET instruction = 'not{word}'")
        kitchen.producer.wait(30)
        until(lambda: kitchen.rows("PRAGMA wal_checkpoint(TRUNCATE)") == [(0, 0, 0)])
        kitchen.writer.run("REOPEN")
        subprocess.run(["cp", "app.db", "copy.db"], cwd=kitchen.folder, check=True)
        with closing(sqlite3.connect(kitchen.folder / "copy.db")) as db, db:
            db.execute("UPDATE recipes SET title = ? WHERE id = 2", (word,))
        subprocess.run(["cp", "copy.db", "app.db"], cwd=kitchen.folder, check=True)
        until(lambda: kitchen.search(word) == [2])  # noqa: B023


def test_wait_and_burst_cover_a_write_by_anyone(kitchen):
    kitchen.cli("wait", "--timeout", 0)
    kitchen.bypass("UPDATE recipes SET title = 'Plain' WHERE id = 1")
    kitchen.cli("wait", "--timeout", 0, status=1)
    assert kitchen.json("verify")["indexes"][0]["in_flight"] == 1
    kitchen.bypass("UPDATE recipes SET title = 'Plain' WHERE id = 2")
    kitchen.cli("run", "--burst")
    kitchen.cli("wait", "--timeout", 0)
    assert (sorted(kitchen.search("plain")), lag(kitchen)) == ([1, 2], 0)


def test_verify_finds_and_repairs_drift_in_the_index(kitchen):
    kitchen.index_rows("UPDATE recipes_fts SET title = 'Tampered' WHERE rowid = 2")
    assert kitchen.json("verify", status=1)["indexes"][0]["examples"] == [2]
    kitchen.cli("verify", "--repair")
    kitchen.assert_exact()


def test_lag_starts_at_the_write_after_a_quiet_spell_and_rises_while_writes_go_on(kitchen):
    an_hour_ago = int(time.time() - 3600)
    kitchen.index_rows(
        "UPDATE meta SET value = json_set(value, '$.seen_at', ?) WHERE key = 'wal'",
        an_hour_ago * 1000,
    )
    assert lag(kitchen) == 0
    os.utime(kitchen.folder / "app.search.db-lag", (an_hour_ago, an_hour_ago))
    lags = []

    def write_and_look():
        kitchen.writer.run("UPDATE recipes SET title = random()")
        lags.append(lag(kitchen))
        return lags[-1] > 0.5

    until(write_and_look)
    assert (lags[0] > 0, lags == sorted(lags), lags[-1] < 60) == (True, True, True)
    kitchen.sync()
    assert lag(kitchen) == 0


def test_a_producer_has_no_hook_and_announces_only_commits(make_kitchen, redis, monkeypatch):
    monkeypatch.setenv("FTSYNC_CAPTURE", "coarse")
    kitchen = make_kitchen(redis=redis.url)
    db = kitchen.connect()
    for ending in (
        db.rollback,
        lambda: db.execute("ROLLBACK"),
        db.commit,
        lambda: db.execute("END"),
    ):
        db.execute("UPDATE recipes SET title = title || ' again' WHERE id = 1")
        ending()
    with db:
        db.cursor().execute("DELETE FROM steps")
    kitchen.connect(isolation_level=None).execute("DELETE FROM recipe_tags")

    def announced():
        return [
            at for _, fields in redis.client.xrange(STREAM) for at in fields[b"committed"].split()
        ]

    until(lambda: len(announced()) >= 4)
    kitchen.producer.close()
    assert (len(announced()), kitchen.json("status")["shards"][0]["pending_events"]) == (4, 4)
    redis.client.xadd(STREAM, {"event": '{"table": "recipes"}'})
    kitchen.cli("run", "--burst")
    redis.client.flushall()
    kitchen.cli("run", "--burst")
    kitchen.assert_exact()
    assert kitchen.count("reconciles") == 0


@pytest.mark.parametrize("way", ["touch", "publish"])
def test_a_touch_still_recomputes(make_kitchen, redis, way):
    kitchen = make_kitchen(redis=redis.url)
    kitchen.start()
    kitchen.index_rows("UPDATE recipes_fts SET title = 'Tampered' WHERE rowid = 2")
    if way == "touch":
        kitchen.producer.touch(kitchen.plain(), "recipes", 2)
    else:
        kitchen.cli("publish", stdin=json.dumps({"index": "recipes", "key": 2}))
    kitchen.producer.wait(30)
    kitchen.assert_exact()


def test_apply_switches_either_way_under_running_workers(make_kitchen, redis):
    kitchen = make_kitchen(redis=redis.url, capture="outbox")
    url, hooked = kitchen.start().url, kitchen.connect(isolation_level=None)
    kitchen.configure(capture="wal")
    assert "is not set up for capture" in kitchen.cli("wait", "--timeout", 30, status=1).stderr
    kitchen.bypass("UPDATE recipes SET title = 'Between' WHERE id = 1")
    assert "DROP TABLE _ftsync_outbox" in kitchen.cli("apply").output
    hooked.execute("UPDATE recipes SET title = 'Hooked' WHERE id = 2")
    kitchen.bypass("UPDATE recipes SET title = 'Plain' WHERE id = 3")
    kitchen.producer.wait(30)
    kitchen.assert_exact()
    kitchen.bypass("DROP TABLE _ftsync_outbox; DROP TABLE _ftsync_watch; DELETE FROM steps")
    kitchen.producer.wait(30)
    kitchen.assert_exact()
    until(lambda: get(f"{url}/healthz").status == 200)

    with Producer(kitchen.path) as unrestarted, closing(unrestarted.connect()) as hookless:
        kitchen.configure(capture="outbox")
        kitchen.bypass("UPDATE recipes SET title = 'Returning' WHERE id = 1")
        assert "restart the writers" in kitchen.cli("apply").output
        assert kitchen.search("returning") == [1]
        with hookless:
            hookless.execute("UPDATE recipes SET title = 'Hookless' WHERE id = 3")
        until(lambda: kitchen.search("hookless"))
    hooked.execute("UPDATE recipes SET title = 'Again' WHERE id = 2")
    kitchen.producer.wait(30)
    kitchen.assert_exact()
    assert kitchen.index_rows(
        "SELECT id, (SELECT count(*) FROM shadow_pages) FROM generations"
    ) == [(1, 0)]


def test_adding_and_rebuilding_an_index_reconciles_no_other(kitchen):
    kitchen.configure(
        indexes=kitchen.settings["indexes"] | {"tags": fts("SELECT id, name FROM tags")}
    )
    kitchen.apply().cli("rebuild", "recipes")
    kitchen.bypass("UPDATE tags SET name = name || ' again'")
    kitchen.cli("maintain", "--vacuum")
    kitchen.sync()
    kitchen.assert_exact()
    assert kitchen.count("reconciles") == 0


def test_workers_build_the_file_again_when_it_is_deleted_with_its_companions(kitchen):
    url = kitchen.start().url
    until(lambda: get(f"{url}/healthz").status == 200)
    kitchen.bypass("UPDATE recipes SET title = 'Before'")
    kitchen.producer.wait(30)
    delete_with_companions(kitchen.index_files[0])
    kitchen.bypass("UPDATE recipes SET title = 'Healed'")
    kitchen.producer.wait(30)
    kitchen.assert_exact()
