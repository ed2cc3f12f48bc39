"""A destination that writes each entity's document to a file of its own."""

from contextlib import closing

import pytest

from ftsync.connector import Needs, QueueJobs
from ftsync.destinations.interface import Destination
from ftsync.destinations.registry import DESTINATIONS
from ftsync.errors import EntityError
from ftsync.indexfile import catalog
from ftsync.indexfile.files import open_index
from ftsync.storage.connections import write_transaction
from tests.helpers.harness import NOTES, tokenized
from tests.helpers.scheduling import run_burst

ROWS = "INSERT INTO notes VALUES (1, 'first', 0), (2, 'second', 0)"


class FolderDestination(Destination):
    queue = "folder"

    @classmethod
    def jobs(cls, config, shards):
        return FolderJobs({shard.number: cls(config, shard) for shard in shards})

    def activate(self, index):
        index.execute("CREATE TABLE IF NOT EXISTS unwritten (key PRIMARY KEY, since)")

    def takes(self, index, generation):
        return True

    def check(self, record):
        if "secret" in record:
            raise EntityError("the folder takes no secrets")

    def changed(self, index, generation, keys, since, bulk):
        index.executemany("REPLACE INTO unwritten VALUES (?, ?)", [(*k, since) for k in keys])

    def backlog(self, index):
        return index.execute("SELECT count(*), min(since) FROM unwritten").fetchone()

    def flush(self, meanwhile):
        with closing(open_index(self.shard, write=True)) as index, write_transaction(index):
            store = catalog.live_generations(index)["notes"].store
            for (key,) in index.execute("DELETE FROM unwritten RETURNING key").fetchall():
                (path := self.config.folder / f"{key}.txt").unlink(missing_ok=True)
                for body, views in store.read([key]).values():
                    path.write_text(f"{body} {views}")

    def remove(self):
        for path in self.config.folder.glob("*.txt"):
            path.unlink()
        return ["the text files"], []


class FolderJobs(QueueJobs):
    names = ("write_files",)

    def __init__(self, destinations):
        self.destinations = destinations

    def needs(self, attempts, *, polling):
        def has_backlog(destination):
            with closing(open_index(destination.shard)) as index:
                return destination.backlog(index)[0]

        return Needs([(n, "write_files") for n, d in self.destinations.items() if has_backlog(d)])

    def run(self, name, shard):
        self.destinations[shard].flush(lambda: None)


@pytest.fixture
def project(make, monkeypatch):
    monkeypatch.setitem(DESTINATIONS, f"{__name__}:FolderDestination", lambda config, shard: True)
    index = tokenized("SELECT * FROM notes", unindexed=["views"])
    return make(NOTES + ROWS, indexes={"notes": index}).apply()


def files(project):
    return {path.stem: path.read_text() for path in project.folder.glob("*.txt")}


def test_apply_fills_it_workers_keep_it_current_and_remove_empties_it(project):
    assert files(project) == {"1": "first 0", "2": "second 0"}

    project.write("UPDATE notes SET views = 7 WHERE id = 1; UPDATE notes SET id = 3 WHERE id = 2")
    run_burst(project)
    assert files(project) == {"1": "first 7", "3": "second 0"}

    assert "Removed the text files." in project.cli("remove").output
    assert files(project) == {}


def test_what_it_has_yet_to_receive_counts_as_lag(project):
    project.write("UPDATE notes SET body = 'edited'")
    project.sync()  # which does only the work of the index's own queues
    assert (project.search("edited"), files(project)["1"]) == ([1, 2], "first 0")
    assert project.json("status")["shards"][0]["lag_seconds"] > 0

    run_burst(project)
    assert files(project)["1"] == "edited 0"
    assert project.json("status")["shards"][0]["lag_seconds"] == 0


def test_a_document_that_it_refuses_fails_alone(project):
    project.write("UPDATE notes SET body = iif(id = 1, 'secret', 'public')")
    run_burst(project)
    assert files(project) == {"2": "public 0"}
    assert [(f["key"], f["error"]) for f in project.failures()] == [
        (1, "the folder takes no secrets")
    ]
