"""An embedder that is slow or dead costs a hybrid search its vectors, and a text search nothing."""

import subprocess
import sys
import threading
from contextlib import ExitStack
from http.client import HTTPConnection

import pytest

from ftsync import StorageError
from ftsync.config import load_config
from ftsync.http.server import serving
from ftsync.search.shards import query_vectors
from tests.helpers import embedders
from tests.helpers.harness import NOTES, ROOT, get, wal_capture
from tests.helpers.servers import until

pytestmark = wal_capture

ROWS = "INSERT INTO notes (body) VALUES ('onion soup'), ('leek pie')"
INDEX = {"query": "SELECT id, body FROM notes", "key": "id"}
INDEXES = {
    "text": INDEX | {"match": "best"},
    "vectors": INDEX
    | {"kind": "vector", "dimensions": 8, "embedder": "tests.helpers.embedders:embed"},
}


@pytest.fixture
def build(make, monkeypatch):
    def build(**settings):
        project = make(NOTES + ROWS, indexes=INDEXES, **settings).apply()
        monkeypatch.setattr(embedders, "calls", [])
        return project

    return build


@pytest.fixture
def stall(monkeypatch):
    """Call it to make the embedder hang. It returns the function that lets the embedder go on."""
    released = threading.Event()

    def stall():
        monkeypatch.setattr(embedders, "meanwhile", released.wait)
        return released.set

    yield stall
    released.set()


def hybrid(project):
    page = project.searcher.search("text", "onion", hybrid="vectors")
    assert (page.partial, page.degraded) == (False, bool(page.problems))
    return page.total, [(problem["shard"], problem["cause"]) for problem in page.problems]


def client_of(make, url, shards):
    remote = {"remote": dict.fromkeys(map(str, range(shards)), url), "remote_timeout_seconds": 60}
    client = make(shards=shards, indexes=INDEXES, **remote)
    for source in client.sources:
        source.unlink()
    return client


def served(project):
    config = load_config(project.path)
    return serving(config, config.project.shards, "127.0.0.1:0", expect_workers=False)


def test_a_failing_embedder_leaves_the_text_hits(build, monkeypatch):
    project = build(shards=2)
    assert hybrid(project) == (4, [])
    monkeypatch.setattr(embedders, "meanwhile", lambda: 1 / 0)
    assert hybrid(project) == (2, [(0, "text_only"), (1, "text_only")])
    assert (
        "ZeroDivisionError" in project.cli("search", "vectors", "onion", "--hybrid", "text").stderr
    )
    with pytest.raises(StorageError, match="cannot be embedded"):
        project.search("onion", "vectors")


@pytest.mark.slow
@pytest.mark.parametrize("recovery", ["the call returns", "a later call is tried"])
def test_a_hanging_embedder_is_waited_for_once(build, stall, monkeypatch, recovery):
    project, release = build(search_timeout_seconds=2), stall()
    assert [hybrid(project) for _ in range(3)] == [(1, [(0, "text_only")])] * 3
    assert embedders.calls == [["onion"]]
    if recovery == "the call returns":
        release()
    else:
        monkeypatch.setattr(embedders, "meanwhile", None)
        later = query_vectors.time.monotonic() + query_vectors.RETRY_SECONDS
        monkeypatch.setattr(query_vectors, "time", type("Clock", (), {"monotonic": lambda: later}))
    until(lambda: hybrid(project) == (2, []))


@pytest.mark.slow
def test_the_command_exits_though_its_embedder_never_returns(build):
    project = build(search_timeout_seconds=2)
    program = (
        "import threading; from tests.helpers import embedders; from ftsync.cli.main import main; "
        "embedders.meanwhile = threading.Event().wait; main()"
    )
    arguments = ["--config", project.path, "search", "text", "onion", "--hybrid", "vectors"]
    command = [sys.executable, "-c", program, *arguments]
    result = subprocess.run(
        command, cwd=ROOT, capture_output=True, text=True, timeout=30, check=True
    )
    assert ("1 hit." in result.stdout, "did not answer within 1 s" in result.stderr) == (True, True)


@pytest.mark.server
@pytest.mark.parametrize("path", ["text?q=onion&hybrid=vectors", "vectors?q=onion"])
def test_text_search_answers_while_others_wait_for_the_embedder(build, stall, path):
    project, release = build(shards=6, search_timeout_seconds=600), stall()
    with served(project) as url, ExitStack() as stack:
        stack.callback(release)
        for _ in range(20):
            client = HTTPConnection(url.removeprefix("http://"))
            stack.callback(client.close)
            client.request("GET", f"/search/{path}")
        until(lambda: len(embedders.calls) >= 5)
        assert get(f"{url}/search/text?q=onion", timeout=20).json()["total"] == 6


@pytest.mark.server
def test_another_hosts_embedder_holds_up_no_text_search(build, make, stall, monkeypatch):
    project = build(shards=2, search_timeout_seconds=600)
    with served(project) as url, ExitStack() as stack:
        client, release = client_of(make, url, 2), stall()
        assert client.search("onion", "text") == [1, 1]
        for _ in range(40):
            thread = threading.Thread(target=client.search, args=("onion", "vectors"))
            thread.start()
            stack.callback(thread.join)
        stack.callback(release)
        until(lambda: len(embedders.calls) >= 8)
        assert client.search("onion", "text") == [1, 1]
        stack.close()
        monkeypatch.setattr(embedders, "meanwhile", lambda: 1 / 0)
        assert hybrid(client) == (2, [(0, "text_only"), (1, "text_only")])
