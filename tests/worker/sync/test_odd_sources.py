"""Sources that are swapped at a bad moment, or that only their application can fully handle."""

import os
import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import pytest

from ftsync_producers.shared.sqlite.file_stats import FileStat, FileStats
from tests.helpers.harness import NOTES, fts, outbox_capture, wal_capture
from tests.helpers.servers import until

INDEXES = {"notes": fts("SELECT id, body FROM notes")}
ROWS = "INSERT INTO notes (id, body) VALUES (1, 'one'), (2, 'two');"


@pytest.fixture
def held(make):
    """The application has committed and closed, and a worker still has the source open."""
    project = make(NOTES + ROWS, indexes=INDEXES).apply()
    with closing(sqlite3.connect(project.folder / "other.db")) as db:
        db.executescript(f"PRAGMA journal_mode = WAL; {NOTES} INSERT INTO notes VALUES (7, 'x', 0)")
    project.sync()
    project.writer.run("UPDATE notes SET body = 'last' WHERE id = 1", "REOPEN")
    assert (project.folder / "app.db-wal").stat().st_size
    return project


def bodies(path):
    with closing(sqlite3.connect(path)) as db:
        return [body for (body,) in db.execute("SELECT body FROM notes")]


def test_the_old_wal_is_cleared_away_from_a_database_that_is_moved_in(held):
    (held.folder / "other.db").replace(held.sources[0])
    held.syncs[0].source.release_if_idle()
    assert bodies(held.sources[0]) == ["x"]


def test_the_wal_follows_a_database_that_is_moved_away(held):
    moved = held.sources[0].rename(held.folder / "old.db")
    (held.folder / "other.db").replace(held.sources[0])
    held.syncs[0].source.release_if_idle()
    assert (bodies(moved), bodies(held.sources[0])) == (["last", "two"], ["x"])


@pytest.mark.parametrize("options", [[], ["-p"]])
def test_the_old_wal_is_never_written_into_a_database_that_is_copied_in(held, options):
    os.utime(held.folder / "other.db", (1e9, 1e9))
    until(lambda: FileStats.of(held.sources[0]).are_old(time.time_ns()))
    subprocess.run(["cp", *options, "other.db", "app.db"], cwd=held.folder, check=True)
    held.syncs[0].finish()
    assert held.sources[0].read_bytes() == (held.folder / "other.db").read_bytes()


def test_a_chmod_just_after_a_write_does_not_pass_for_a_copy(held):
    until(lambda: FileStats.of(held.sources[0]).are_old(time.time_ns()))
    held.sources[0].chmod(0o640)
    held.syncs[0].source.release()
    assert [path.name for path in held.folder.glob("app.db*")] == ["app.db"]
    assert bodies(held.sources[0]) == ["last", "two"]


@wal_capture
@pytest.mark.parametrize("command", ["cp", "mv"])
@pytest.mark.parametrize("read_first", [0, 5000], ids=["none of it", "its first commit"])
def test_a_wal_that_is_restored_just_after_its_database_is_kept(make, command, read_first):
    project = make(NOTES + ROWS, indexes=INDEXES).apply()
    project.writer.run("DELETE FROM notes WHERE id = 2", "UPDATE notes SET body = 'restored'")
    subprocess.run("cp app.db b.db; cp app.db-wal b.db-wal", shell=True, cwd=project.folder)
    project.writer.run("UPDATE notes SET body = 'later'", "REOPEN")
    project.sync()
    project.syncs[0].source.release()
    start = f"{command} b.db app.db; head -c {read_first} b.db-wal > app.db-wal"
    subprocess.run(start, shell=True, cwd=project.folder, check=True)
    project.sync()
    subprocess.run([command, "b.db-wal", "app.db-wal"], cwd=project.folder, check=True)
    project.syncs[0].source.release()
    assert project.syncs[0].due().live
    project.sync()
    assert (project.search("restored"), bodies(project.sources[0])) == ([1], ["restored"])


@wal_capture
def test_a_commit_that_a_power_cut_tore_does_not_pass_for_another_wal(make):
    project = make(NOTES + ROWS, indexes=INDEXES).apply()
    project.writer.run("DELETE FROM notes WHERE id = 2", "UPDATE notes SET body = 'torn'")
    project.writer.crash()
    wal = project.folder / "app.db-wal"
    wal.write_bytes(wal.read_bytes()[:-50] + bytes(50))
    project.sync()
    project.syncs[0].source.release()
    assert (project.syncs[0].due().live, wal.exists()) == (False, False)
    assert (project.search("one"), project.search("two")) == ([1], [])


def test_a_stamp_of_whole_seconds_is_not_trusted_so_soon():
    assert [FileStat(1, 1, ns).is_old(11 * 10**9) for ns in (10**10 + 1, 10**10)] == [True, False]


def test_closing_last_costs_no_scan_and_leaves_nothing_to_wait_for(held):
    held.syncs[0].source.release()
    assert sorted(path.name for path in held.folder.glob("app.db*")) == ["app.db"]
    assert held.producer.wait(0) == 0
    held.sync()
    assert held.count("page_scans") == 0


def test_another_schema_with_the_same_version_and_inode_is_planned_afresh(make):
    project = make(NOTES + ROWS, indexes=INDEXES).apply()
    project.sync()
    project.syncs[0].source.release()
    (version,) = project.rows("PRAGMA schema_version")[0]
    with closing(sqlite3.connect(other := project.folder / "other.db")) as db:
        db.executescript(
            f"""CREATE TABLE first (a); CREATE TABLE notes (body, id INTEGER PRIMARY KEY);
                INSERT INTO notes VALUES ('three', 3); PRAGMA schema_version = {version}"""
        )
    shutil.copyfile(other, project.sources[0])
    project.sync()
    project.assert_exact()


def with_checksums(project):
    """An empty database that reserves 8 bytes of each page, as the checksum VFS has it."""
    path = project.sources[0]
    with closing(sqlite3.connect(path)) as db:
        db.executescript("PRAGMA page_size = 4096; PRAGMA user_version = 1")
    page = bytearray(path.read_bytes())
    page[20], page[105:107] = 8, (4088).to_bytes(2)
    path.write_bytes(page)
    return path


@wal_capture
@pytest.mark.parametrize("mode", ["wal", "delete"])
def test_no_page_of_a_source_with_checksums_is_written(make, mode):
    project = make(indexes=INDEXES, retention={"notes": {"column": "views"}})
    path = with_checksums(project)
    project.bypass(f"PRAGMA journal_mode = {mode}; {NOTES} {ROWS}")
    (project.folder / "migrations").mkdir()
    (project.folder / "migrations" / "1_more.sql").write_text("CREATE TABLE more (a);")
    before = path.read_bytes()
    assert ("checksum VFS" in project.cli("apply").output) == (mode != "wal")
    assert project.search("two") == [2]
    assert "checksum VFS" in project.cli("maintain", "--vacuum").output
    assert "checksum VFS" in project.cli("migrate", status=2).stderr
    project.writer.run("SELECT * FROM notes", "REOPEN")
    project.cli("remove")
    assert path.read_bytes() == before


@wal_capture
def test_the_wal_of_a_source_with_checksums_is_left_to_its_application(make):
    project = make(indexes=INDEXES)
    path = with_checksums(project)
    project.bypass(f"PRAGMA journal_mode = WAL; {NOTES} {ROWS}")
    before = path.read_bytes()
    project.apply().sync()
    project.writer.run("DELETE FROM notes WHERE id = 2", "REOPEN")
    project.syncs[0].source.release()
    assert (project.search("two"), path.read_bytes() == before) == ([], True)


@outbox_capture
def test_an_outbox_is_not_added_to_a_source_with_checksums(make):
    project = make(indexes=INDEXES)
    with_checksums(project)
    project.bypass(NOTES)
    assert 'Set capture = "wal"' in project.cli("apply", status=2).stderr


def from_the_future(project, name, sql):
    project.writer.run(
        f"""PRAGMA writable_schema = ON; CREATE TABLE bump_{name} (a);
            UPDATE sqlite_master SET sql = '{sql}' WHERE name = '{name}'"""
    )


@wal_capture
def test_a_view_that_only_a_newer_sqlite_can_parse_stops_nothing(make):
    project = make(NOTES + ROWS + "CREATE VIEW v AS SELECT 1", indexes=INDEXES).apply()
    project.sync()
    from_the_future(project, "v", "CREATE VIEW v AS SELECT group_concat(body IN TIME 2) FROM notes")
    project.writer.run("UPDATE notes SET body = 'newer' WHERE id = 1")
    project.sync()
    assert (project.search("newer"), project.producer.wait(5)) == ([1], 0)
    for command in ("apply", "verify", "status"):
        project.cli(command)
    assert "cannot parse all of the schema" in project.cli("maintain", "--vacuum").output
    project.writer.run("SELECT 1 / count(*) FROM sqlite_master WHERE name = 'v'")
    project.path.unlink()
    project.cli("init", project.sources[0])


@wal_capture
def test_a_watched_table_that_cannot_be_parsed_is_put_down_to_the_two_versions(make):
    project = make(NOTES + ROWS, indexes=INDEXES).apply()
    from_the_future(project, "notes", "CREATE TABLE notes (id, body FROM THE FUTURE, views)")
    project.sync()
    (failure,) = project.failures()
    assert f"SQLite {sqlite3.sqlite_version}, which ftsync runs on" in failure["error"]
    assert f"which SQLite {sqlite3.sqlite_version} wrote" in failure["error"]
    assert project.search("two") == [2]


def test_maintain_passes_over_what_needs_the_applications_own_collation(make):
    project = make(NOTES + ROWS + "CREATE INDEX by_body ON notes (body)", indexes=INDEXES).apply()
    with closing(project.plain()) as db:
        db.create_collation("own", lambda a, b: (a > b) - (a < b))
        db.executescript(
            "CREATE TABLE names (a TEXT COLLATE own UNIQUE); INSERT INTO names VALUES ('a'), ('b')"
        )
    notes = project.json("maintain", "--vacuum")["shards"][0]["notes"]
    assert ["names was not analyzed" in notes[0], "was not vacuumed" in notes[1]] == [True, True]
    assert ("notes",) in project.rows("SELECT tbl FROM sqlite_stat1")


def test_a_hot_journal_is_rolled_back(make):
    project = make(NOTES + ROWS, indexes=INDEXES)
    script = """import os, sqlite3
db = sqlite3.connect("app.db")
db.executescript("PRAGMA cache_size = 1; BEGIN; UPDATE notes SET body = zeroblob(200000)")
os._exit(0)"""
    subprocess.run([sys.executable, "-c", script], cwd=project.folder, check=True)
    assert (project.folder / "app.db-journal").exists()
    assert project.apply().search("two") == [2]
