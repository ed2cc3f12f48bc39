"""A search that runs for too long is stopped, and leaves the searcher as good as it was."""

import sqlite3
from concurrent.futures import ThreadPoolExecutor

import pytest

from ftsync import StorageError
from ftsync.kinds.vector import nearest
from ftsync.search.concurrency.deadlines import Deadline
from ftsync.search.facets import facet_columns
from ftsync.search.ranking import order
from tests.helpers.harness import get, wal_capture
from tests.helpers.servers import until

SCHEMA = """
    CREATE TABLE t (id INTEGER PRIMARY KEY, body TEXT, year);
    WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {rows})
    INSERT INTO t SELECT i, 'onion ' || replace(hex(zeroblob(300)), '00', 'aa '), i % 3 FROM n;
"""
INDEX = {"query": "SELECT * FROM t", "key": "id", "unindexed": ["year"]}
INDEXES = {
    "own": INDEX | {"match": "best"},
    "porter": INDEX | {"tokenizer": "porter unicode61", "match": "words"},
    "localized": INDEX | {"kind": "localized", "match": "contains"},
}
VECTORS = INDEX | {"kind": "vector", "dimensions": 8, "embedder": "tests.helpers.embedders:embed"}
# BM25 compares each of a row's 50,000 matches with each of the phrases. Minutes, over 3,000 rows.
COSTLY = " OR ".join(["a*"] * 166)
ENDLESS = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i FROM n) SELECT count(*) FROM n"
STOPPED = r"stopped after 0.5 s. Simplify the query, or raise search_timeout_seconds"


@pytest.fixture
def build(make):
    def build(rows, indexes, **settings):
        settings |= {"capture": "wal", "indexes": indexes, "search_timeout_seconds": 0.5}
        return make(SCHEMA.format(rows=rows), **settings).apply()

    return build


@pytest.mark.slow
@pytest.mark.parametrize("name", INDEXES)
@wal_capture
def test_a_costly_raw_query_is_stopped(build, name):
    project = build(3000, {name: INDEXES[name]})
    with pytest.raises(StorageError, match=STOPPED):
        project.search(COSTLY, match="raw")
    page = project.searcher.search(name, "onion", match="words", limit=1)
    assert (page.total, page.degraded) == (3000, False)


@pytest.mark.slow
@wal_capture
def test_every_kind_of_search_is_stopped_and_other_shards_still_answer(build, monkeypatch):
    project, rank = build(3, INDEXES | {"vectors": VECTORS}, shards=2), order.rank

    def never_finish_on_shard_1(scope, *arguments):
        if scope.shard == 1:
            scope.db.execute(ENDLESS)
        return rank(scope, *arguments)

    searches = [*((name, "onion") for name in [*INDEXES, "vectors"]), ("own", None)]
    for search in searches:
        project.searcher.search(*search)
    monkeypatch.setattr(order, "rank", never_finish_on_shard_1)
    for search in searches:
        page = project.searcher.search(*search)
        (gap,) = page.unavailable
        assert (page.total, gap["shard"], "stopped after" in gap["error"]) == (3, 1, True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("owner", "loader", "index"),
    [(facet_columns, "_load", "own"), (nearest.Matrix, "follow", "vectors")],
)
@wal_capture
def test_loading_a_cache_may_take_longer(build, monkeypatch, owner, loader, index):
    project, load = build(3, INDEXES | {"vectors": VECTORS}), getattr(owner, loader)

    def load_slowly(*arguments):
        longer = Deadline(0.6)
        until(lambda: longer.has_passed)
        return load(*arguments)

    monkeypatch.setattr("ftsync.search.facets.counting.MANY", 0)
    monkeypatch.setattr(owner, loader, load_slowly)
    page = project.searcher.search(index, "onion", facets=["year"])
    assert page.facets == {"year": [(0, 1), (1, 1), (2, 1)]}


@pytest.mark.slow
@wal_capture
def test_an_interrupt_is_never_taken_for_corruption(build, monkeypatch):
    project = build(3, INDEXES)

    def misreport(scope, *_):
        try:
            scope.db.execute(ENDLESS)
        except sqlite3.OperationalError as error:
            error.sqlite_errorcode = sqlite3.SQLITE_CORRUPT_VTAB
            raise

    with monkeypatch.context() as patched:
        patched.setattr(order, "rank", misreport)
        with pytest.raises(StorageError, match=STOPPED):
            project.search("onion")
    assert project.searcher.search("own", "onion").problems == []


@pytest.mark.server
def test_costly_searches_on_every_thread_leave_the_server_answering(build, make):
    project = build(3000, {"own": INDEXES["own"]})
    url = project.start(command="serve").url
    costly = {"fields": {"q": COSTLY, "match": "raw"}, "timeout": 30}
    with ThreadPoolExecutor(48) as pool:
        responses = list(pool.map(lambda _: get(f"{url}/search/own", **costly), range(48)))
    assert {(r.status, r.json()["error"].split(" 0.5 s")[0]) for r in responses} == {
        (503, "The search was stopped after"),
        (503, "The server is busy: the search waited over"),
    }
    assert get(f"{url}/search/own?q=onion&match=words&limit=1").json()["total"] == 3000
    assert (
        "stopped after" in project.cli("search", "own", COSTLY, "--match", "raw", status=2).stderr
    )
    client = make(indexes={"own": INDEXES["own"]}, remote={"0": url}, remote_timeout_seconds=30)
    client.sources[0].unlink()
    with pytest.raises(StorageError, match=STOPPED):
        client.search(COSTLY, match="raw")
