"""A process that keeps running follows changes to the config's `databases` and `remote`."""

import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path

import pytest

from ftsync.search.shards import placement
from ftsync_producers import Producer
from tests.helpers import embedders
from tests.helpers.harness import NOTES, get, scrape, wal_capture
from tests.helpers.servers import until

INDEX = {"query": "SELECT id, body FROM notes", "key": "id"}
INDEXES = {"notes": INDEX | {"match": "words"}}
VECTORS = INDEX | {"kind": "vector", "dimensions": 8, "embedder": "tests.helpers.embedders:embed"}


@pytest.fixture
def build(make):
    """Of the databases a.db, b.db and c.db, the config names the first. Each has one row."""

    def build(**settings):
        project = make(**{"capture": "wal", "indexes": INDEXES, "databases": ["a.db"]} | settings)
        for name in "abc":
            create(project, name)
        return project.apply()

    return build


def create(project, name):
    with closing(sqlite3.connect(project.folder / f"{name}.db")) as db:
        db.executescript(f"{NOTES} INSERT INTO notes (body) VALUES ('onion {name}')")


def place(project, names, **settings):
    project.configure(databases=[f"{name}.db" for name in names], **settings)
    return project


def found(project):
    """The databases that have given a hit, in the order of their shards."""
    page = project.searcher.search("notes", "onion")
    assert (page.partial, page.degraded) == (False, False)
    return "".join(hit.fields["body"][-1] for hit in sorted(page.hits, key=lambda hit: hit.shard))


def served(url, word="onion"):
    hits = get(f"{url}/search/notes?q={word}").json().get("hits", [])
    return "".join(hit["fields"]["body"][-1] for hit in sorted(hits, key=lambda hit: hit["shard"]))


def monitored(url):
    return sorted(
        key[1][1] for key, up in scrape(url).items() if key[0] == "ftsync_shard_up" and up
    )


def open_files():
    names = set()
    for descriptor in Path("/proc/self/fd").iterdir():
        with suppress(OSError):
            names.add(descriptor.readlink())
    return names


@pytest.mark.parametrize("settle_seconds", [-1, 600], ids=["by timestamps", "by bytes"])
@wal_capture
def test_a_searcher_follows_added_reordered_and_removed_databases(
    build, monkeypatch, settle_seconds
):
    monkeypatch.setattr(placement, "SETTLE_SECONDS", settle_seconds)
    project = build()
    assert found(project) == "a"
    page = place(project, "ab").searcher.search("notes", "onion")
    assert (page.total, [gap["shard"] for gap in page.unavailable]) == (1, [1])
    for names in ("ab", "cba", "ca", "b"):
        assert found(place(project, names).apply()) == names
    assert project.folder / "a.search.db" not in open_files()


@wal_capture
def test_a_search_that_is_under_way_finishes_on_the_earlier_shards(build, monkeypatch):
    project = place(build(indexes=INDEXES | {"vectors": VECTORS}), "ab").apply()
    searcher, waiting, release = project.searcher, threading.Event(), threading.Event()
    monkeypatch.setattr(embedders, "meanwhile", lambda: waiting.set() or release.wait(20))
    with ThreadPoolExecutor(1) as pool:
        search = pool.submit(searcher.search, "notes", "onion", hybrid="vectors")
        assert waiting.wait(20)
        assert found(place(project, "b")) == "b"
        release.set()
    assert (search.result().total, search.result().degraded) == (2, False)
    assert project.folder / "a.search.db" not in open_files()


@wal_capture
def test_a_broken_config_matters_only_if_it_names_other_shards(build):
    project = build()
    assert found(project) == "a"
    for text in ("", "databases = [", project.path.read_text() + "typo = 1"):
        project.path.write_text(text)
        assert found(project) == "a"
    project.path.unlink()
    assert found(project) == "a"
    page = place(project, ["a", "${FTSYNC_TEST_UNSET}"]).searcher.search("notes", "onion")
    (problem,) = page.problems
    assert (page.total, page.degraded, problem["cause"]) == (1, True, "config")
    assert "FTSYNC_TEST_UNSET is not set" in problem["message"]
    assert found(place(project, "ab").apply()) == "ab"


@pytest.mark.server
@wal_capture
def test_a_searcher_follows_a_remote_shard_that_is_added_and_then_moves_here(build):
    host, client = build(), build()
    url = host.start(command="serve").url
    assert (found(client), served(url)) == ("a", "a")
    create(host, "d")
    place(host, "ad").apply()
    assert found(place(client, "ad", remote={"1": url}, remote_timeout_seconds=30)) == "ad"
    with closing(sqlite3.connect(client.folder / "d.db")) as db:
        db.executescript(f"{NOTES} INSERT INTO notes (body) VALUES ('onion e')")
    assert found(client) == "ad"
    assert found(client.apply()) == "ae"


@pytest.mark.server
@wal_capture
def test_a_server_searches_and_monitors_the_shards_that_the_config_now_names(build):
    project = build()
    url, pinned = (project.start(*only, command="serve").url for only in ([], ["--shards", 0]))
    assert (served(url), monitored(url)) == ("a", ["0"])
    place(project, "ab")
    assert get(f"{url}/healthz").json()["problems"] == ["Shard 1 cannot be read."]
    project.apply()
    assert (served(url), monitored(url), monitored(pinned)) == ("ab", ["0", "1"], ["0"])
    assert get(f"{url}/healthz").status == 200
    assert get(f"{url}/page/overview").json()["indexes"][0]["entities"] == 2
    place(project, "b")
    assert (served(url), monitored(url)) == ("b", ["0"])
    place(project, ["b", "${FTSYNC_TEST_UNSET}"])
    assert "still serves the earlier ones" in get(f"{url}/healthz").json()["problems"][0]


@pytest.mark.server
@pytest.mark.parametrize(
    ("capture", "prefix"),
    [
        pytest.param("wal", "", id="wal"),
        pytest.param("outbox", "", id="outbox", marks=pytest.mark.long),
        pytest.param("wal", "${FTSYNC_TEST_UNSET:-.}/", id="variables", marks=pytest.mark.long),
    ],
)
def test_the_workers_of_run_follow_the_shards(build, capture, prefix):
    project = build(capture=capture, databases=[f"{prefix}a.db"])
    service = project.start("--workers", 1)
    url = service.url
    until(lambda: get(f"{url}/healthz").status == 200)
    for word, names in {"leek": "ab", "kale": "ba", "okra": "c"}.items():
        place(project, [prefix + name for name in names]).apply()
        with Producer(project.path) as producer:
            for shard, name in enumerate(names):
                with closing(producer.connect(shard, timeout=30)) as db, db:
                    db.execute("INSERT INTO notes (body) VALUES (?)", [f"{word} {name}"])
        until(lambda word=word, names=names: served(url, word) == names)
        until(lambda: get(f"{url}/healthz").status == 200)
        until(lambda: {shard["workers"] for shard in project.json("status")["shards"]} == {1})
        project.cli("verify")
    assert (len(service.workers()), service.stop()) == (1, 0)


@pytest.mark.server
@wal_capture
def test_run_keeps_to_the_shard_numbers_that_it_was_given(build):
    project = build()
    url = project.start("--shards", 0).url
    until(lambda: get(f"{url}/healthz").status == 200)
    place(project, "ba").apply()
    with closing(sqlite3.connect(project.folder / "b.db", timeout=30)) as db, db:
        db.execute("INSERT INTO notes (body) VALUES ('leek b')")
    until(lambda: served(url, "leek") == "b")
    until(lambda: [shard["workers"] for shard in project.json("status")["shards"]] == [1, 0])
    assert monitored(url) == ["0"]
