"""After `maintain --vacuum`, no byte of an index file gives deleted text away."""

import sqlite3

import pytest

from ftsync.admin import erasure
from ftsync.storage import disk

SCHEMA = """
    CREATE TABLE people (login TEXT PRIMARY KEY NOT NULL, name TEXT, tags TEXT, deleted_at TEXT);
    INSERT INTO people VALUES ('ann', 'Ann Smithson', '["a"]', NULL), ('bob', 'Bob Jones', '[]', NULL),
                              ('жqxzvwk', 'Eve жqxzvwk', '["жqxzvwk"]', NULL);
"""
INDEX = {"query": "SELECT login, name, tags FROM people", "key": "login", "lists": ["tags"]}
TEXT_INDEXES = {
    "own": INDEX | {"match": "best"},
    "stemmed": INDEX | {"match": "best", "language": "en"},
    "porter": INDEX | {"match": "best", "tokenizer": "porter unicode61", "identifiers": True},
    "trigram": INDEX | {"match": "best", "tokenizer": "trigram"},
    "localized": INDEX | {"match": "best", "kind": "localized"},
}
VECTORS = INDEX | {"kind": "vector", "dimensions": 8, "embedder": "tests.helpers.embedders:embed"}


@pytest.fixture
def people(make):
    def people(capture="wal", **settings):
        indexes = TEXT_INDEXES | {"vectors": VECTORS}
        project = make(SCHEMA, capture=capture, indexes=indexes, **settings).apply()
        project.search("smithson")  # an open connection keeps the WAL from being deleted
        return project

    return people


def traces(project):
    """The files that hold the surname, or its first letter and the next, as a trigram would."""
    files = project.folder.glob(f"{project.index_files[0].name}*")
    return [f.name for f in files if any(s.encode() in f.read_bytes() for s in ("qxzvwk", "жqx"))]


@pytest.mark.parametrize("capture", ["wal", "outbox"])
@pytest.mark.parametrize("earlier", [None, "sync", "maintain"])
def test_a_deleted_name_leaves_every_kind_of_index(people, monkeypatch, capture, earlier):
    project, embedded = people(capture), []
    assert traces(project)
    project.write("DELETE FROM people WHERE name LIKE 'Eve%'")
    if earlier:
        project.sync()
    if earlier == "maintain":
        project.cli("maintain")
    monkeypatch.setattr("tests.helpers.embedders.calls", embedded)
    project.cli("maintain", "--vacuum")
    assert (traces(project), embedded) == ([], [])
    for name in TEXT_INDEXES:
        assert project.search("smihtson", name) == project.search("thso", name, match="contains")
        assert project.search("smihtson", name) == ["ann"]
    project.cli("verify")


def test_a_row_that_retention_purges_is_erased_by_the_same_command(people):
    project = people(retention={"people": {}})
    project.write("UPDATE people SET deleted_at = '2001-01-01' WHERE name LIKE 'Eve%'")
    project.cli("maintain", "--vacuum")
    assert traces(project) == []


def test_a_running_worker_learns_an_erased_word_again(people):
    project, insert = people(), "INSERT INTO people VALUES ('cy', 'Featherstone', '[]', NULL)"
    for statement in (insert, "DELETE FROM people WHERE login = 'cy'"):
        project.write(statement)
        project.sync()
    project.cli("maintain", "--vacuum")
    project.write(insert)
    project.sync()
    assert [project.search("faetherstone", name) for name in TEXT_INDEXES] == [["cy"]] * 5


@pytest.mark.parametrize("reader_ends", [True, False])
def test_a_reader_is_waited_for_or_reported(people, monkeypatch, reader_ends):
    project, truncate_wal = people(), disk.truncate_wal
    reader = project.keep(sqlite3.connect(project.index_files[0]))
    reader.execute("BEGIN").execute("SELECT * FROM generations").fetchall()

    def end_the_read_after_one_attempt(db):
        truncated = truncate_wal(db)
        reader.rollback()
        return truncated

    if reader_ends:
        monkeypatch.setattr(disk, "truncate_wal", end_the_read_after_one_attempt)
    else:
        monkeypatch.setattr(erasure, "WAL_WAIT_SECONDS", 0)
    project.write("DELETE FROM people WHERE name LIKE 'Eve%'")
    warned = "may still contain deleted text" in project.cli("maintain", "--vacuum").stderr
    assert (bool(traces(project)), warned) == (not reader_ends, not reader_ends)
