"""A kind of index that finds the entities whose text ends with the query."""

from functools import partial

import pytest

from ftsync.indexes.entities import rows_by_id
from ftsync.indexes.spec import IndexSpec
from ftsync.indexes.store import Store
from ftsync.kinds.interface import Kind
from ftsync.kinds.registry import KINDS
from ftsync.search import pipeline
from ftsync.search.scope import Matches, Shown
from ftsync.search.sql import Sql
from tests.helpers.harness import NOTES
from tests.helpers.scheduling import run_burst

ROWS = "INSERT INTO notes VALUES (1, 'Walking', 5), (2, 'talking', 9), (3, 'walked', 7)"
INDEX = {"kind": "suffix", "query": "SELECT * FROM notes", "key": "id", "unindexed": ["views"]}


class SuffixSpec(IndexSpec, frozen=True):
    upper: bool = False
    min_length: int = 1

    query_time = (*IndexSpec.query_time, "min_length")


class SuffixStore(Store):
    def _configure(self, prefix):
        self.table = f"{prefix}_suffixes"

    def create(self):
        self._db.execute(f"CREATE TABLE {self.table} (id INTEGER PRIMARY KEY, text)")

    def drop(self):
        self._db.execute(f"DROP TABLE {self.table}")

    def prepare(self, values):
        text = " ".join(values[position] for position in self._searched)
        return (text.upper() if self._definition.spec.upper else text,)

    def read(self, ids):
        return rows_by_id(self._db, f"SELECT * FROM {self.table}", "id", ids)

    def write(self, records, old):
        rows = [(number, *record) for number, record in records.items()]
        self._db.executemany(f"REPLACE INTO {self.table} VALUES (?, ?)", rows)

    def delete(self, ids):
        self._db.executemany(f"DELETE FROM {self.table} WHERE id = ?", [(n,) for n in ids])

    def ids_sql(self):
        return f"SELECT id FROM {self.table}"


def search(scope, store):
    def show(extras):
        return {n: Shown({"body": text}, text) for n, (text,) in store.read(list(extras)).items()}

    rows = Sql(
        f"SELECT id, NULL AS extra FROM {store.table} WHERE text GLOB '*' || ? AND ?",
        [scope.request.query, len(scope.request.query) >= scope.definition.spec.min_length],
    )
    return pipeline.answer(scope, partial(Matches, rows, rows, "unused", show))


SUFFIX = Kind(SuffixSpec, SuffixStore, search)


@pytest.fixture
def project(make, monkeypatch):
    monkeypatch.setitem(KINDS, "suffix", f"{__name__}:SUFFIX")
    return make(NOTES + ROWS, indexes={"notes": INDEX}).apply()


def test_it_is_synced_filtered_and_verified_like_any_other(project):
    assert project.search("ing", order_by="views DESC") == [2, 1]
    assert project.search("ing", filters={"views": {"$lt": 9}}) == [1]

    project.write("UPDATE notes SET body = 'singing' WHERE id = 3; DELETE FROM notes WHERE id = 1")
    run_burst(project)
    assert project.search("ing") == [2, 3]

    assert project.json("status")["shards"][0]["indexes"][0]["kind"] == "suffix"
    for command in (["verify"], ["rebuild", "notes"], ["maintain", "--vacuum"]):
        project.cli(*command)
    project.index_rows("UPDATE _ftsync_2_suffixes SET text = 'wrong'")
    assert project.json("verify", status=1)["drift"] == 2


def test_only_a_stored_setting_needs_a_rebuild(project):
    def change(**settings):
        project.configure(indexes={"notes": INDEX | settings})
        return project.json("apply")["shards"][0]["indexes"]["notes"]

    assert change(min_length=3) == "update"
    assert (project.search("ng"), project.search("ing")) == ([], [1, 2])
    assert change(upper=True) == "rebuild"
    assert (project.search("ing"), project.search("ING")) == ([], [1, 2])


@pytest.mark.parametrize(
    ("settings", "error"),
    [
        ({"kind": "prefix"}, 'kind: write "fts", "localized", "vector" or "suffix".'),
        ({"kind": "fts", "upper": True}, 'upper: belongs to kind = "suffix".'),
        ({"dimensions": 3}, 'dimensions: belongs to kind = "vector".'),
    ],
)
def test_an_unknown_kind_or_a_setting_of_another_is_an_error(project, settings, error):
    project.configure(indexes={"notes": INDEX | settings})
    assert error in project.cli("apply", status=2).stderr


def test_an_unknown_kind_in_the_index_file_is_never_taken_for_another(project):
    project.configure(indexes={"notes": INDEX | {"kind": "fts"}})
    del KINDS["suffix"]
    before = project.index_rows("SELECT * FROM generations")
    for command in (["search", "notes", "a"], ["apply"], ["verify", "--repair"]):
        assert 'was built with kind = "suffix"' in project.cli(*command, status=2).stderr
    assert project.index_rows("SELECT * FROM generations") == before
