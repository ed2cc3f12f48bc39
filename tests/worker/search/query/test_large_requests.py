"""Whatever the limits on filters allow also travels over HTTP."""

import json
import uuid
from urllib.parse import urlencode

import pytest

from ftsync import SearchError, StorageError
from ftsync.config import load_config
from ftsync.http.server import serving
from ftsync.search.query.filters import MAX_CHARACTERS, MAX_VALUES
from tests.helpers.harness import get, wal_capture

pytestmark = [wal_capture, pytest.mark.server]

OWNERS = [str(uuid.UUID(int=0xABC << 100 | n)) for n in range(MAX_VALUES)]
SCHEMA = f"""
    CREATE TABLE t (id INTEGER PRIMARY KEY, body TEXT, owner);
    INSERT INTO t VALUES (1, 'onion soup', '{OWNERS[-1]}'), (2, 'onion pie', 'nobody');
"""
INDEX = {"query": "SELECT * FROM t", "key": "id", "unindexed": ["owner"]}
INDEXES = {
    "text": INDEX | {"match": "best"},
    "localized": INDEX | {"kind": "localized", "match": "contains"},
    "vectors": INDEX
    | {"kind": "vector", "dimensions": 8, "embedder": "tests.helpers.embedders:embed"},
}


@pytest.fixture
def url(make):
    config = load_config(make(SCHEMA, indexes=INDEXES).apply().path)
    with serving(config, config.project.shards, "127.0.0.1:0", expect_workers=False) as url:
        yield url


@pytest.fixture
def client(make, url):
    client = make(indexes=INDEXES, remote={"0": url}, remote_timeout_seconds=60)
    client.sources[0].unlink()
    return client


@pytest.mark.parametrize(
    "owners",
    [OWNERS, [OWNERS[-1], "😀" * (MAX_CHARACTERS - len(OWNERS[-1]))]],
    ids=["the most values", "the most bytes"],
)
def test_a_remote_shard_takes_the_largest_filters(client, owners):
    for index, hybrid in (("text", None), ("localized", None), ("text", "vectors")):
        page = client.searcher.search(index, "onion", filters={"owner": owners}, hybrid=hybrid)
        assert ([hit.key for hit in page.hits], page.partial, page.degraded) == ([1], False, False)


@pytest.mark.parametrize("form", [bytearray, lambda blob: {"hex": blob.hex()}])
def test_a_blob_counts_towards_the_limit_in_any_form(client, form):
    with pytest.raises(SearchError, match="at most 1,000,000 characters"):
        client.search("onion", filters={"owner": form(bytes(MAX_CHARACTERS + 1))})


@pytest.mark.parametrize(
    "parameters",
    [{"filters": json.dumps({"owner": OWNERS})}, {"filter.owner": OWNERS}],
    ids=["as JSON", "repeated"],
)
def test_a_url_takes_the_most_values(url, parameters):
    response = get(f"{url}/search/text?q=onion&{urlencode(parameters, doseq=True)}")
    assert (response.status, response.json()["total"]) == (200, 1)


def test_a_host_that_refuses_the_size_says_so(monkeypatch, request, capture):
    monkeypatch.setattr("ftsync.http.server.MAX_BODY_BYTES", 100)
    with pytest.raises(StorageError, match="refused the request as too large"):
        request.getfixturevalue("client").search("onion")
