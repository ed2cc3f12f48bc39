"""What earlier releases wrote, and their programs that are still running, work with this one."""

import json
import os
import sqlite3
import subprocess
import sys
from contextlib import closing
from functools import cache

import pytest

from tests.helpers import release
from tests.helpers.d1 import changed, needs_workerd
from tests.helpers.harness import NOTES, outbox_capture
from tests.helpers.servers import until
from tests.worker.indexes import test_public_costs as public_costs

pytestmark = pytest.mark.long

QUERY = "SELECT id, body FROM notes"
INDEXES = {
    "notes": {"query": QUERY, "key": "id", "tokenizer": "unicode61"},
    "analysed": {"query": QUERY, "key": "id"},
    "localized": {"kind": "localized", "query": QUERY, "key": "id"},
    "vectors": {
        "kind": "vector",
        "query": QUERY,
        "key": "id",
        "dimensions": 2,
        "embedder": "logged:embed",
    },
}
TEXT_INDEXES = ("notes", "analysed", "localized")
ROWS = "INSERT INTO notes (id, body) VALUES (1, 'built'), (2, 'doomed'), (3, 'three')"
EMBEDDER = """
def embed(texts):
    with open("embedded", "a") as file:
        file.writelines(text + "\\n" for text in texts)
    return [[len(text), 1] for text in texts]
"""
# Runs each line that it is given, and answers with the value of the last one.
SESSION = """
import sys, ftsync, ftsync_producers
assert "released" in ftsync_producers.__file__
producer = ftsync_producers.Producer()
for line in sys.stdin:
    print(eval(line), flush=True)
"""
# Applies the waiting changes as a worker of the second release does, and stops before embedding them.
ONE_TURN = """
from pathlib import Path
from ftsync.config import load_config
from ftsync.sync.shard import ShardSync
config = load_config(Path("ftsync.toml"))
assert ShardSync(config, config.project.shards[0]).step().embed
"""

second_release = pytest.mark.parametrize("commit", [release.SECOND_RELEASE])


@pytest.fixture(scope="module")
def install(tmp_path_factory):
    return cache(lambda commit: release.install(tmp_path_factory.mktemp("released"), commit))


@pytest.fixture
def commit():
    return release.RELEASE


@pytest.fixture
def released(install, commit):
    """The variables with which Python imports the release."""
    if (environment := install(commit)) is None:
        missing = pytest.fail if os.environ.get("CI") else pytest.skip
        missing(f"needs a clone that has commit {commit}")
    return {"PYTHONPATH": environment["PYTHONPATH"]}


@pytest.fixture
def make_first(make):
    """A config of the first release has no `capture` key, and means the outbox."""

    def make_first(schema="", **settings):
        project = make(schema, capture="outbox", **settings)
        del project.settings["capture"]
        project.configure()
        return project

    return make_first


@pytest.fixture
def log_embeddings(monkeypatch):
    def log_embeddings(project):
        (project.folder / "logged.py").write_text(EMBEDDER)
        monkeypatch.chdir(project.folder)  # so that commands in this process write the same log

    return log_embeddings


@pytest.fixture
def start_session(released):
    sessions = []

    def start(project):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        session = subprocess.Popen(
            [sys.executable, "-c", SESSION], cwd=project.folder, env=os.environ | released, **pipes
        )
        sessions.append(session)

        def evaluate(expression):
            print(expression, file=session.stdin, flush=True)
            return session.stdout.readline().strip()

        return evaluate

    yield start
    for session in sessions:
        session.communicate()


def run_python(project, released, *arguments):
    command = [sys.executable, *arguments]
    subprocess.run(command, cwd=project.folder, env=os.environ | released, check=True)


def run_released(project, released, *command):
    run_python(project, released, "-m", "ftsync", *command)


def found(project, word, index=None):
    return project.search(word, index, match="words")


def embedded(project):
    return sorted((project.folder / "embedded").read_text().split())


def file_format(project):
    return project.index_rows("SELECT value FROM meta WHERE key = 'schema_version'")[0][0]


@outbox_capture
def test_files_outbox_rows_queued_events_and_a_running_producer(
    make_first, redis, released, start_session, log_embeddings
):
    project = make_first(NOTES + ROWS, indexes=INDEXES, redis=redis.url)
    log_embeddings(project)
    run_released(project, released, "apply")
    old = start_session(project)
    old("(db := producer.connect(isolation_level=None))")
    old("""db.execute("INSERT INTO notes (id, body) VALUES (4, 'relayed')")""")
    old("""db.execute("DELETE FROM notes WHERE id = 2")""")
    until(lambda: redis.client.xlen("ftsync:test:0:events"))
    project.bypass("UPDATE notes SET body = 'direct' WHERE id = 3")
    redis.client.xadd("ftsync:test:0:events", {"event": json.dumps({"index": "notes", "key": 3})})

    assert found(project, "built") == [1]
    project.start()
    assert old("producer.wait(30)") == "0"
    reconciles = project.count("reconciles")
    old("""db.execute("INSERT INTO notes (id, body) VALUES (5, 'afterwards')")""")
    assert old("producer.wait(30)") == "0"

    project.assert_exact()
    for name in TEXT_INDEXES:
        words = ("built", "doomed", "direct", "relayed", "afterwards")
        assert [found(project, word, name) for word in words] == [[1], [], [3], [4], [5]]
    assert (project.count("events"), project.count("reconciles")) == (4, reconciles)
    each_once = ["afterwards", "built", "direct", "doomed", "relayed", "three"]
    assert embedded(project) == each_once
    project.cli("verify")
    for name in TEXT_INDEXES:
        assert project.search("easy relay", name, match="best", filters={"id": {"$gt": 1}}) == [4]
    # Only the vocabulary is new, which the vectors have no use for.
    actions = dict.fromkeys(TEXT_INDEXES, "rebuild") | {"vectors": "keep"}
    assert project.json("apply")["shards"] == [{"shard": 0, "source": [], "indexes": actions}]
    assert [project.search("realyed", name, match="best") for name in TEXT_INDEXES] == [[4]] * 3
    assert embedded(project) == each_once
    assert old("ftsync.Searcher().search('analysed', 'relayed').hits[0].key") == "4"


@outbox_capture
def test_text_that_the_release_lost_in_a_key_change_comes_back(make_first, released):
    schema = "CREATE TABLE t (k TEXT PRIMARY KEY, body); INSERT INTO t VALUES ('a', 'Harbour')"
    project = make_first(
        schema, indexes={"t": {"kind": "localized", "query": "SELECT * FROM t", "key": "k"}}
    )
    run_released(project, released, "apply")
    project.write("UPDATE t SET k = 'b'")
    run_released(project, released, "run", "--burst")
    assert found(project, "harbour") == []
    project.cli("run", "--burst")
    assert found(project, "harbour") == ["b"]


@outbox_capture
def test_the_public_tables_of_an_old_file_become_cheap(make_first, released, log_embeddings):
    indexes = {
        name: index | ({"embedder": "logged:embed", "dimensions": 2} if "embedder" in index else {})
        for name, index in public_costs.INDEXES.items()
    }
    project = make_first(public_costs.SCHEMA, indexes=indexes)
    log_embeddings(project)
    run_released(project, released, "apply")
    assert public_costs.costly(project)
    project.cli("run", "--burst")
    assert public_costs.costly(project) == {}


@pytest.mark.parametrize("commit", [release.RELEASE, release.SECOND_RELEASE])
@outbox_capture
def test_a_searcher_of_the_release_asks_a_host_that_has_been_upgraded(make_first, start_session):
    notes = make_first(NOTES, indexes={"notes": INDEXES["notes"]}).apply()
    notes.write("INSERT INTO notes (id, body) VALUES (1, 'word')")
    notes.sync()
    client = make_first(
        indexes=notes.settings["indexes"], remote={"0": notes.start(command="serve").url}
    )
    client.sources[0].unlink()
    assert start_session(client)("ftsync.Searcher().search('notes', 'word').hits[0].key") == "1"


@second_release
@pytest.mark.parametrize("capture", ["outbox", "wal"])
def test_files_and_waiting_work_of_the_second_release(
    make, capture, redis, released, start_session, log_embeddings
):
    project = make(NOTES + ROWS, indexes=INDEXES, redis=redis.url)
    log_embeddings(project)
    run_released(project, released, "apply")
    old = start_session(project)
    old("(db := producer.connect(isolation_level=None))")
    old("""db.execute("INSERT INTO notes (id, body) VALUES (4, 'unembedded')")""")
    run_python(project, released, "-c", ONE_TURN)
    assert file_format(project) == {"outbox": "1", "wal": "2"}[capture]
    assert embedded(project) == ["built", "doomed", "three"]

    # No worker runs during these writes.
    old("""db.execute("DELETE FROM notes WHERE id = 2")""")
    if capture == "outbox":
        until(lambda: redis.client.xlen("ftsync:test:0:events"))
    project.bypass("UPDATE notes SET body = 'direct' WHERE id = 3")
    for name in INDEXES:
        redis.client.xadd("ftsync:test:0:events", {"event": json.dumps({"index": name, "key": 3})})

    assert [found(project, "doomed", name) for name in TEXT_INDEXES] == [[2]] * 3
    project.start()
    project.cli("wait", "--timeout", 30)
    old("""db.execute("INSERT INTO notes (id, body) VALUES (5, 'afterwards')")""")
    assert old("producer.wait(30)") == "0"

    project.assert_exact()
    words = ("built", "doomed", "direct", "unembedded", "afterwards")
    for name in TEXT_INDEXES:
        assert [found(project, word, name) for word in words] == [[1], [], [3], [4], [5]]
    assert old("ftsync.Searcher().search('notes', 'afterwards').hits[0].key") == "5"
    each_once = sorted([*words, "three"])
    assert embedded(project) == each_once
    project.cli("verify")
    project.apply()
    assert embedded(project) == each_once


@second_release
@needs_workerd
def test_the_replica_link_file_and_waiting_events_of_a_d1_shard(make_d1, released, log_embeddings):
    def replica_created_at():
        return project.rows("SELECT created_at FROM _ftsync_replica")

    def link_counters():
        with closing(sqlite3.connect(project.sources[0].with_suffix(".link.db"))) as db:
            return dict(db.execute("SELECT name || ' ' || labels, value FROM counters"))

    def write(sql, key):
        project.d1.write(sql, changed("notes", {"id": key}))

    project = make_d1(NOTES + ROWS, indexes=INDEXES)
    log_embeddings(project)
    run_released(project, released, "apply")
    write("INSERT INTO notes (id, body) VALUES (4, 'pulled')", 4)
    run_released(project, released, "run", "--burst")
    assert file_format(project) == "3"
    created_at, counted = replica_created_at(), link_counters()
    assert counted
    write("DELETE FROM notes WHERE id = 2", 2)
    write("UPDATE notes SET body = 'waiting' WHERE id = 3", 3)

    assert [found(project, "doomed", name) for name in TEXT_INDEXES] == [[2]] * 3
    project.cli("run", "--burst")

    project.assert_exact()
    project.assert_published()
    words = ("built", "doomed", "waiting", "pulled")
    for name in TEXT_INDEXES:
        assert [found(project, word, name) for word in words] == [[1], [], [3], [4]]
    assert replica_created_at() == created_at
    assert all(link_counters()[name] >= value for name, value in counted.items())
    each_once = sorted([*words, "three"])
    assert embedded(project) == each_once
    project.cli("verify")
    project.apply()
    assert embedded(project) == each_once
