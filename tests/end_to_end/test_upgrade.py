"""What the first release wrote, and its programs that are still running, work with this one."""

import json
import os
import subprocess
import sys

import pytest

from tests.helpers import release
from tests.helpers.harness import NOTES, fts
from tests.helpers.servers import until
from tests.worker.indexes import test_public_costs as public_costs

QUERY = "SELECT id, body FROM notes"
INDEXES = {
    "notes": fts(QUERY),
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


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    """An environment in which Python imports the release."""
    environment = release.install(tmp_path_factory.mktemp("released"))
    if environment is None:
        missing = pytest.fail if os.environ.get("CI") else pytest.skip
        missing(f"needs a clone that has commit {release.RELEASE}")
    return environment


@pytest.fixture
def start_session(released):
    sessions = []

    def start(project):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        session = subprocess.Popen(
            [sys.executable, "-c", SESSION], cwd=project.folder, env=released, **pipes
        )
        sessions.append(session)

        def evaluate(expression):
            print(expression, file=session.stdin, flush=True)
            return session.stdout.readline().strip()

        return evaluate

    yield start
    for session in sessions:
        session.communicate()


def run_released(project, released, *command):
    subprocess.run(
        [sys.executable, "-m", "ftsync", *command], cwd=project.folder, env=released, check=True
    )


def test_files_outbox_rows_queued_events_and_a_running_producer(
    make, redis, released, start_session
):
    rows = "INSERT INTO notes (id, body) VALUES (1, 'built'), (2, 'doomed'), (3, 'three')"
    project = make(NOTES + rows, indexes=INDEXES, redis=redis.url)
    (project.folder / "logged.py").write_text(EMBEDDER)
    run_released(project, released, "apply")
    old = start_session(project)
    old("(db := producer.connect(isolation_level=None))")
    old("""db.execute("INSERT INTO notes (id, body) VALUES (4, 'relayed')")""")
    old("""db.execute("DELETE FROM notes WHERE id = 2")""")
    until(lambda: redis.client.xlen("ftsync:test:0:events"))
    project.bypass("UPDATE notes SET body = 'direct' WHERE id = 3")
    redis.client.xadd("ftsync:test:0:events", {"event": json.dumps({"index": "notes", "key": 3})})

    assert project.search("built") == [1]
    project.start()
    assert old("producer.wait(30)") == "0"
    reconciles = project.count("reconciles")
    old("""db.execute("INSERT INTO notes (id, body) VALUES (5, 'afterwards')")""")
    assert old("producer.wait(30)") == "0"

    project.assert_exact()
    for name in ("notes", "analysed", "localized"):
        words = ("built", "doomed", "direct", "relayed", "afterwards")
        assert [project.search(word, name) for word in words] == [[1], [], [3], [4], [5]]
    assert (project.count("events"), project.count("reconciles")) == (4, reconciles)
    embedded = (project.folder / "embedded").read_text().split()
    assert sorted(embedded) == ["afterwards", "built", "direct", "doomed", "relayed", "three"]
    project.cli("verify")
    texts = ("notes", "analysed", "localized")
    for name in texts:
        assert project.search("easy relay", name, match="best", filters={"id": {"$gt": 1}}) == [4]
    # Only the vocabulary is new, which the vectors have no use for.
    actions = dict.fromkeys(texts, "rebuild") | {"vectors": "keep"}
    assert project.json("apply")["shards"] == [{"shard": 0, "source": [], "indexes": actions}]
    assert [project.search("realyed", name, match="best") for name in texts] == [[4]] * 3
    assert (project.folder / "embedded").read_text().split() == embedded
    assert old("ftsync.Searcher().search('analysed', 'relayed').hits[0].key") == "4"


def test_text_that_the_release_lost_in_a_key_change_comes_back(make, released):
    schema = "CREATE TABLE t (k TEXT PRIMARY KEY, body); INSERT INTO t VALUES ('a', 'Harbour')"
    project = make(
        schema, indexes={"t": {"kind": "localized", "query": "SELECT * FROM t", "key": "k"}}
    )
    run_released(project, released, "apply")
    project.write("UPDATE t SET k = 'b'")
    run_released(project, released, "run", "--burst")
    assert project.search("harbour") == []
    project.cli("run", "--burst")
    assert project.search("harbour") == ["b"]


@pytest.mark.long
def test_the_public_tables_of_an_old_file_become_cheap(make, released):
    indexes = {
        name: index | ({"embedder": "logged:embed", "dimensions": 2} if "embedder" in index else {})
        for name, index in public_costs.INDEXES.items()
    }
    project = make(public_costs.SCHEMA, indexes=indexes)
    (project.folder / "logged.py").write_text(EMBEDDER)
    run_released(project, released, "apply")
    assert public_costs.costly(project)
    project.cli("run", "--burst")
    assert public_costs.costly(project) == {}


def test_a_searcher_of_the_release_asks_a_host_that_has_been_upgraded(make, notes, start_session):
    notes.write("INSERT INTO notes (id, body) VALUES (1, 'word')")
    notes.sync()
    client = make(indexes=notes.settings["indexes"], remote={"0": notes.start(command="serve").url})
    client.sources[0].unlink()
    assert start_session(client)("ftsync.Searcher().search('notes', 'word').hits[0].key") == "1"
