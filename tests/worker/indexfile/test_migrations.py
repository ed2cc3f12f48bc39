"""A file that is added to sql/migrations runs on every index file."""

from contextlib import ExitStack

import pytest

from tests.helpers import sql_folder
from tests.helpers.d1 import changed, needs_workerd
from tests.helpers.harness import NOTES

SCHEMA = NOTES + "INSERT INTO notes (id, body) VALUES (1, 'first')"
INDEXES = {"notes": {"query": "SELECT id, body FROM notes", "key": "id", "tokenizer": "unicode61"}}
EDIT = "UPDATE notes SET body = 'second'"
# It also alters the tables that only some modes use.
ADDITION = """
    CREATE TABLE added AS SELECT 'ran' AS proof;
    ALTER TABLE shadows ADD COLUMN added;
    ALTER TABLE publication ADD COLUMN added;
"""
D1 = pytest.param("d1", marks=[pytest.mark.server, needs_workerd])


@pytest.fixture
def add_migration(tmp_path):
    """Returns the new migration's number."""
    with ExitStack() as stack:

        def add(script):
            folder = stack.enter_context(sql_folder.copied_to(tmp_path / "sql")) / "migrations"
            number = len(list(folder.iterdir())) + 1
            (folder / f"{number:04}_added.sql").write_text(script)
            return number

        yield add


@pytest.fixture
def project(make, make_d1, mode):
    if mode == "d1":
        return make_d1(SCHEMA, indexes=INDEXES)
    return make(SCHEMA, indexes=INDEXES, capture=mode)


def file_format(project):
    ((value,),) = project.index_rows("SELECT value FROM meta WHERE key = 'schema_version'")
    return int(value)


@pytest.mark.parametrize("mode", ["outbox", "wal", D1])
def test_each_mode_has_its_released_format(project, mode):
    project.apply().sync()
    assert file_format(project) == {"outbox": 1, "wal": 2, "d1": 3}[mode]


@pytest.mark.parametrize("mode", ["outbox", "wal", D1])
@pytest.mark.parametrize("file", ["new", "existing"])
def test_an_added_migration_runs(project, mode, file, add_migration):
    if file == "existing":
        project.apply()
    number = add_migration(ADDITION)
    if file == "new":
        project.apply()
    assert project.search("first", match="words") == [1]

    if mode == "d1":
        project.d1.write(EDIT, changed("notes", {"id": 1}))
    else:
        project.write(EDIT)
    project.sync()
    assert project.index_rows("SELECT proof FROM added") == [("ran",)]
    assert file_format(project) == number
    assert project.search("second", match="words") == [1]
    project.cli("verify")


@pytest.mark.parametrize("mode", ["outbox"])
def test_a_migration_that_rebuilds_a_table_deletes_no_rows_that_refer_to_it(project, add_migration):
    project.apply()
    project.index_rows(
        "INSERT INTO failures (generation, key, error, failed_at) "
        "SELECT id, x'07', 'kept', 0 FROM generations"
    )
    ((create,),) = project.index_rows("SELECT sql FROM sqlite_master WHERE name = 'generations'")
    add_migration(
        f"""CREATE TABLE saved AS SELECT * FROM generations; DROP TABLE generations; {create};
            INSERT INTO generations SELECT * FROM saved"""
    )
    project.sync()
    assert project.index_rows("SELECT name FROM saved") == [("notes",)]
    assert project.index_rows("SELECT error FROM failures") == [("kept",)]


@pytest.mark.parametrize("mode", ["outbox"])
def test_a_migration_that_fails_names_the_index_file_and_keeps_nothing(project, add_migration):
    project.apply().index_rows("CREATE TABLE taken (x)")
    number = add_migration("CREATE TABLE added (x); CREATE TABLE taken (x)")
    error = project.cli("apply", status=2).stderr
    assert "app.search.db: table taken already exists" in error
    assert project.index_rows("SELECT name FROM sqlite_master WHERE name = 'added'") == []
    assert file_format(project) < number
