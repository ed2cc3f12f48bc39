"""Before SQLite 3.41, each merge of a whole FTS5 index adds levels, and 2,000 of them are fatal."""

import sqlite3
from contextlib import closing

import pytest

from ftsync.admin.maintain import maintain
from tests.helpers.harness import NOTES, wal_capture

pytestmark = wal_capture

INDEX = {"query": "SELECT id, body FROM notes", "key": "id", "match": "best"}
INDEXES = {
    "own": INDEX,
    "trigram": INDEX | {"tokenizer": "trigram"},
    "localized": INDEX | {"kind": "localized"},
}
FTS_TABLES = "SELECT name FROM sqlite_master WHERE sql LIKE 'CREATE VIRTUAL TABLE%'"


def levels(db, table):
    """The varint that follows the structure record's four-byte cookie."""
    (record,) = db.execute(f"SELECT block FROM {table}_data WHERE id = 10").fetchone()
    return record[4] if record[4] < 128 else (record[4] - 128) * 128 + record[5]


def merge_as_released_versions_did(db, table):
    column = db.execute(f"SELECT * FROM {table} LIMIT 0").description[0][0]
    for _ in range(1100):
        if levels(db, table) >= 1995:
            return
        db.execute(f"INSERT INTO {table} (rowid, {column}) VALUES (-1, 'xyz')")
        if table.endswith("_fts"):
            db.execute(f"DELETE FROM {table} WHERE rowid = -1")
        else:
            db.execute(
                f"INSERT INTO {table} ({table}, rowid, {column}) VALUES ('delete', -1, 'xyz')"
            )
        db.execute(f"INSERT INTO {table} ({table}, rank) VALUES ('merge', -500)")


@pytest.mark.slow
@pytest.mark.skipif(sqlite3.sqlite_version_info >= (3, 41), reason="FTS5 bounds its own levels")
@pytest.mark.parametrize("merged_pages", [500, 1], ids=["in one step", "in many steps"])
def test_maintain_keeps_an_index_intact_that_is_near_the_limit(make, monkeypatch, merged_pages):
    monkeypatch.setattr("ftsync.admin.maintain.MERGE_PAGES", merged_pages)
    rows = "INSERT INTO notes (body) VALUES ('onion'), (hex(randomblob(3000)))"
    project = make(NOTES + rows, indexes=INDEXES).apply()
    with closing(sqlite3.connect(project.index_files[0], isolation_level=None)) as db:
        db.execute("PRAGMA synchronous = OFF")
        tables = [name for (name,) in db.execute(FTS_TABLES).fetchall()]
        db.execute("BEGIN")
        for table in tables:
            merge_as_released_versions_did(db, table)
        db.execute("COMMIT")
        assert [levels(db, table) > 1990 for table in tables] == [True] * 4
        (sync,), writer = project.syncs, project.plain(isolation_level=None)
        for number in range(25):
            # The turn that starts the merge also applies this edit, so FTS5 has rows pending.
            writer.execute("INSERT INTO notes (body) VALUES (?)", [f"onion w{number}"])
            maintain(sync, sync.step)
            assert max(levels(db, table) for table in tables) < 70
    for name in INDEXES:
        assert project.searcher.search(name, "onion").total == 26
    project.cli("verify")
