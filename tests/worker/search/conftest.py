import pytest

TABLE = "CREATE TABLE t (id INTEGER PRIMARY KEY, title TEXT, body TEXT, year INTEGER);"
KINDS = {
    "porter": {"tokenizer": "porter unicode61"},
    "own analysis": {},
    "localized": {"kind": "localized"},
}


@pytest.fixture
def indexed(make):
    """Each of `texts` is a title, or a title, a body and a year. They are numbered from 1."""

    def indexed(texts, shards=1, **options):
        index = {"query": "SELECT * FROM t", "key": "id", "unindexed": ["year"]} | options
        project = make(TABLE, shards=shards, indexes={"t": index})
        rows = [
            (n, *((t, None, None) if isinstance(t, str) else t)) for n, t in enumerate(texts, 1)
        ]
        for shard in range(shards):
            with project.plain(shard) as db:
                db.executemany("INSERT INTO t VALUES (?, ?, ?, ?)", rows[shard::shards])
        return project.apply()

    return indexed
