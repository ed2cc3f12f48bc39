"""A searcher that was used before a fork works on both sides of it."""

import multiprocessing
import os
import threading
from pathlib import Path

import pytest

from ftsync.config import load_config
from ftsync.http.app import App
from ftsync.http.server import serving
from ftsync.kinds.vector import nearest
from ftsync.search.concurrency import forks
from tests.helpers import embedders
from tests.helpers.harness import NOTES, wal_capture
from tests.helpers.servers import until

pytestmark = [
    wal_capture,
    pytest.mark.filterwarnings("ignore:.*multi-threaded.*:DeprecationWarning"),
]

ROWS = "INSERT INTO notes (body) VALUES ('onion soup')"
INDEX = {"query": "SELECT id, body FROM notes", "key": "id"}
INDEXES = {
    "own": INDEX | {"match": "best"},
    "porter": INDEX | {"tokenizer": "porter unicode61", "match": "words"},
    "localized": INDEX | {"kind": "localized", "match": "contains"},
    "vectors": INDEX
    | {"kind": "vector", "dimensions": 8, "embedder": "tests.helpers.embedders:embed"},
}


@pytest.fixture
def project(make):
    return make(NOTES + ROWS, shards=2, indexes=INDEXES).apply()


def in_child(action):
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=lambda: sender.send(action()))
    child.start()
    sender.close()
    try:
        assert receiver.poll(20), "The child hangs."
        return receiver.recv()
    finally:
        child.kill()
        child.join()


def totals(project):
    return [project.searcher.search(name, "onion").total for name in INDEXES]


def test_every_kind_of_index_answers_in_the_child_and_still_in_the_parent(project):
    for _ in range(10):  # enough for each pool to have idle threads
        assert totals(project) == [2] * 4
    assert in_child(lambda: totals(project)) == totals(project) == [2] * 4


def test_the_child_takes_its_own_lock_on_the_index_file(make):
    """Without it, the last other process to close the file would delete the WAL under the child."""
    project = make(NOTES + ROWS, indexes=INDEXES).apply()
    assert totals(project) == [1] * 4

    def locks_after_searching():
        totals(project)
        inode = f":{project.index_files[0].stat().st_ino} "
        infos = [path for path in Path("/proc/self/fdinfo").glob("*") if path.exists()]
        lines = [line for path in infos for line in path.read_text().splitlines()]
        return [line for line in lines if inode in line and f" {os.getpid()} " in line]

    assert in_child(locks_after_searching)


def test_a_fork_in_the_middle_of_another_threads_search(make, monkeypatch):
    project = make(NOTES + ROWS, indexes=INDEXES).apply()
    inside, original = threading.Event(), nearest.Matrix.nearest

    def hold_the_matrix_until_a_fork_waits(*arguments):
        if not inside.is_set():
            inside.set()
            until(lambda: forks._forking)
        return original(*arguments)

    monkeypatch.setattr(nearest.Matrix, "nearest", hold_the_matrix_until_a_fork_waits)
    thread = threading.Thread(target=project.search, args=("onion", "vectors"))
    thread.start()
    assert inside.wait(20)
    assert in_child(lambda: totals(project)) == [1] * 4
    thread.join()


def test_an_embedder_may_fork_during_a_search(project, monkeypatch):
    monkeypatch.setattr(embedders, "meanwhile", lambda: in_child(os.getpid))
    assert project.searcher.search("vectors", "onion").total == 2


@pytest.mark.server
def test_the_child_has_its_own_connection_to_another_host(project, make, monkeypatch):
    config, ports, route = load_config(project.path), [], App._route
    monkeypatch.setattr(
        App, "_route", lambda *both: ports.append(both[1]["REMOTE_PORT"]) or route(*both)
    )
    with serving(config, config.project.shards, "127.0.0.1:0", expect_workers=False) as url:
        remote = {"remote": dict.fromkeys("01", url), "remote_timeout_seconds": 30}
        client = make(shards=2, indexes=INDEXES, **remote)
        for source in client.sources:
            source.unlink()
        assert totals(client) == in_child(lambda: totals(client)) == totals(client) == [2] * 4
    assert ports[0] == ports[8] != ports[4]
