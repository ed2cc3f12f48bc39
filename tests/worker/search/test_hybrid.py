"""Filters, facets and deep pages of vector and hybrid searches."""

from collections import Counter

import pytest

from ftsync import SearchError
from ftsync.search import fusion
from tests.helpers.harness import fts

QUERY = "SELECT id, body, id % 3 AS kind FROM t"
VECTORS = {"kind": "vector", "query": QUERY, "key": "id", "unindexed": ["kind"], "dimensions": 8}


@pytest.fixture
def project(make, monkeypatch):
    """Both shards have the keys 1 to 30, and `onion` in the first 20."""
    monkeypatch.setattr(fusion, "DEPTH", 12)
    schema = """CREATE TABLE t (id INTEGER PRIMARY KEY, body);
                WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 30)
                INSERT INTO t SELECT i, iif(i <= 20, 'onion ', 'leek ') || i FROM n"""
    indexes = {
        "text": fts(QUERY, unindexed=["kind"], match="best"),
        "vectors": VECTORS | {"embedder": "tests.helpers.embedders:embed"},
    }
    return make(schema, shards=2, indexes=indexes).apply()


@pytest.mark.parametrize("filters", [{}, {"kind": {"$ne": 0}}], ids=str)
def test_a_hybrid_search_has_a_true_total_with_pages_and_facets_to_match(project, filters):
    def entities(page):
        return [(hit.shard, hit.key) for hit in page.hits]

    def search(index="text", **options):
        return project.searcher.search(index, "onoin", filters=filters, **options)

    wanted = {*entities(search(limit=99)), *entities(search("vectors", limit=12))}
    pages = [search(hybrid="vectors", limit=7, offset=n, facets=["kind"]) for n in range(0, 70, 7)]
    assert sorted(entity for page in pages for entity in entities(page)) == sorted(wanted)
    assert len(wanted) > search().total > 12
    for page in pages:
        assert (page.total, page.corrected) == (len(wanted), "onion")
        assert dict(page.facets["kind"]) == Counter(key % 3 for _, key in wanted)


def test_a_vector_index_is_filtered_counted_and_listed(project):
    options = {"filters": {"kind": [1, 2], "id": {"$lte": 4}}, "facets": ["kind"]}
    page = project.searcher.search("vectors", "onion 4", limit=1, **options)
    assert (page.total, page.hits[0].key, page.facets) == (6, 4, {"kind": [(1, 4), (2, 2)]})
    assert project.search(None, "vectors", order_by="id DESC", **options) == [4, 4, 2, 2, 1, 1]
    for hybrid in (None, "text"):
        with pytest.raises(SearchError, match="order_by"):
            project.search("onion", "vectors", order_by="kind", hybrid=hybrid)
