"""A destination that writes each entity's document to a file of its own."""

from contextlib import closing
from itertools import pairwise

import pytest

from ftsync.connector import QueueJobs, QueueState
from ftsync.destinations.interface import Destination
from ftsync.destinations.registry import DESTINATIONS
from ftsync.errors import EntityError
from ftsync.indexfile import catalog
from ftsync.indexfile.files import open_index
from ftsync.storage.connections import write_transaction
from ftsync_producers.shared.sqlite.database import has_table
from ftsync_producers.shared.state import now_ms
from tests.helpers.harness import NOTES, tokenized
from tests.helpers.scheduling import Clock, run_burst, run_directly, scheduler_for

UNSENT = "_ftsync_unsent_folder"
NAME = f"{__name__}:FolderDestination"
ROWS = "INSERT INTO notes VALUES (1, 'first', 0), (2, 'second', 0)"


class FolderDestination(Destination):
    queue = "folder"

    @classmethod
    def jobs(cls, config, shards):
        return FolderJobs({shard.number: cls(config, shard) for shard in shards})

    def activate(self, index):
        if not has_table(index, UNSENT):
            index.execute(f"CREATE TABLE {UNSENT} (key PRIMARY KEY, since)")
            for generation in catalog.generations(index):
                self.changed(index, generation, generation.entities.page(None, -1), now_ms(), True)
            catalog.changed(index)  # so that running workers ask `takes` again

    def takes(self, index, generation):
        return has_table(index, UNSENT)

    def check(self, record):
        if "secret" in record:
            raise EntityError("the folder takes no secrets")

    def changed(self, index, generation, keys, since, bulk):
        index.executemany(f"REPLACE INTO {UNSENT} VALUES (?, ?)", [(*k, since) for k in keys])

    def flush(self, meanwhile):
        with closing(open_index(self.shard, write=True)) as index, write_transaction(index):
            store = catalog.live_generations(index)["notes"].store
            for (key,) in index.execute(f"DELETE FROM {UNSENT} RETURNING key").fetchall():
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

        return QueueState(
            [(n, "write_files") for n, d in self.destinations.items() if has_backlog(d)]
        )

    def run(self, name, shard):
        self.destinations[shard].flush(lambda: None)


@pytest.fixture
def project(make, monkeypatch):
    monkeypatch.setitem(DESTINATIONS, NAME, lambda config, shard: True)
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
    with pytest.raises(TimeoutError):
        project.producer.wait(timeout=0.1)

    run_burst(project)
    assert files(project)["1"] == "edited 0"
    assert project.json("status")["shards"][0]["lag_seconds"] == 0
    assert project.producer.wait(timeout=20) == 0


def test_a_document_that_it_refuses_fails_alone(project):
    project.write("UPDATE notes SET body = iif(id = 1, 'secret', 'public')")
    run_burst(project)
    assert files(project) == {"2": "public 0"}
    assert [(f["key"], f["error"]) for f in project.failures()] == [
        (1, "the folder takes no secrets")
    ]


def test_it_can_be_added_to_an_index_that_is_built(make, monkeypatch):
    project = make(NOTES + ROWS, indexes={"notes": tokenized("SELECT * FROM notes")}).apply()
    monkeypatch.setitem(DESTINATIONS, NAME, lambda config, shard: True)
    project.write("UPDATE notes SET body = 'edited' WHERE id = 1")
    run_burst(project)
    assert (project.json("status")["shards"][0]["problems"], files(project)) == ([], {})
    assert files(project.apply()) == {"1": "edited 0", "2": "second 0"}


@pytest.mark.parametrize("method", ["needs", "run"])
def test_a_fault_in_its_jobs_is_retried_after_a_pause_and_loses_nothing(project, caplog, method):
    def fail(*_, **__):
        times.append(clock.now)
        raise ConnectionError("the folder is away")

    clock, times = Clock(), []
    project.write("UPDATE notes SET body = 'edited'")
    scheduler = project.keep(scheduler_for(project, clock))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(FolderJobs, method, fail)
        run_directly(scheduler)
    assert scheduler.left_behind and project.search("edited") == [1, 2]
    assert [b - a >= 0.5 * 2**n for n, (a, b) in enumerate(pairwise(times))] == [True] * 3
    assert "The folder queue has failed, and will be retried: ConnectionError" in caplog.text

    clock.sleep(30)
    run_directly(scheduler)
    assert (scheduler.left_behind, files(project)["1"]) == (False, "edited 0")
