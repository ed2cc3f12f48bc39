"""One test for each thing that would make a follower of the WAL wrong if it were left out."""

import sqlite3
import subprocess
import sys
import threading
import time
from contextlib import closing
from types import SimpleNamespace

import pytest

from ftsync.sources.wal import diff, follower
from ftsync.sync.refresh import refresh
from ftsync_producers.shared.sqlite import wal_index
from tests.helpers.harness import NOTES, copy_database, fts, wal_capture
from tests.helpers.servers import until

pytestmark = wal_capture

INDEX = {"notes": fts("SELECT id, body FROM notes")}
FILL = """WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {})
          INSERT INTO notes (id, body) SELECT i, printf('note %.200c', 'x') FROM n;"""
RESTART = "PRAGMA wal_checkpoint(RESTART)"
TRUNCATE = "PRAGMA wal_checkpoint(TRUNCATE)"


def edit(number, body="edited"):
    return f"UPDATE notes SET body = '{body}' WHERE id = {number}"


@pytest.fixture
def many(make, monkeypatch):
    """With no audits, which would cover for the safeguard under test."""
    monkeypatch.setattr("ftsync.sources.wal.tracker.AUDIT_MS_PER_BYTE", 1e9)
    project = make(NOTES + FILL.format(2000) + "CREATE TABLE other (a)", indexes=INDEX).apply()
    project.writer.run(edit(1, "first"))
    project.sync()
    return project


def cost_of(project, *scripts):
    """Apply these writes, and return the scans, pages and entities that it took."""
    before = [project.count(name) for name in ("page_scans", "pages_read", "entities")]
    project.writer.run(*scripts)
    project.sync()
    project.assert_exact()
    assert project.count("reconciles") == 0
    after = [project.count(name) for name in ("page_scans", "pages_read", "entities")]
    return tuple(b - a for a, b in zip(before, after, strict=True))


def test_one_edit_reads_a_few_pages_and_recomputes_one_entity(many):
    scans, pages, entities = cost_of(many, edit(700))
    assert (scans, pages < 6, entities) == (0, True, 1)
    assert cost_of(many, "UPDATE notes SET views = 9", "INSERT INTO other VALUES (1)")[2] == 0


def test_downtime_costs_a_scan_and_only_the_changed_entities(many):
    many.syncs[0].close()
    scans, _, entities = cost_of(many, edit(5), edit(1500), "PRAGMA wal_checkpoint(TRUNCATE)")
    assert (scans, entities) == (1, 2)


def test_a_value_that_changes_and_changes_back_around_a_turn_that_takes_no_events(many):
    many.writer.run(edit(1, "second"))
    with many.syncs[0].turn() as turn:  # as a slice of bulk work or a repair does
        refresh(turn, *turn.plans.indexes.values(), [(1,)], None)
    assert many.search("second") == [1]
    assert cost_of(many, edit(1, "first"))[2] == 1


@pytest.mark.parametrize("when", ["before the snapshot", "after the snapshot"])
def test_a_commit_between_reading_the_header_and_taking_the_snapshot(many, monkeypatch, when):
    pin, method = follower.Follower.pin, "raw" if when == "before the snapshot" else "header"
    read = getattr(wal_index.WalIndex, method)

    def racing(*arguments):
        monkeypatch.setattr(wal_index.WalIndex, method, read)
        early = read(*arguments)
        many.writer.run(edit(900, "slipped"))
        return early if method == "raw" else read(*arguments)

    def pin_with_a_race(self):
        monkeypatch.setattr(wal_index.WalIndex, method, racing)
        return pin(self)

    monkeypatch.setattr(follower.Follower, "pin", pin_with_a_race)
    many.syncs[0].step()
    assert many.search("slipped") == [900]


def test_a_wal_that_is_overwritten_under_a_snapshot_of_the_main_file(many, monkeypatch):
    many.writer.run(edit(900), "PRAGMA wal_checkpoint(PASSIVE)")
    changed_join_values = diff.Comparison.changed_join_values

    def write_first(self, candidates):
        monkeypatch.setattr(diff.Comparison, "changed_join_values", changed_join_values)
        many.writer.run("INSERT INTO other VALUES (zeroblob(100000))")
        return changed_join_values(self, candidates)

    monkeypatch.setattr(diff.Comparison, "changed_join_values", write_first)
    assert cost_of(many)[2] == 1


def test_a_restart_of_the_wal_is_followed_through_its_tail_with_no_scan(many):
    cost_of(many, *map(edit, range(100, 200, 10)))
    scans, _, entities = cost_of(many, edit(1000), RESTART, edit(1900))
    assert (scans, entities) == (0, 2)


@pytest.mark.parametrize(
    "scripts",
    [
        [edit(1000), RESTART, edit(1500), RESTART, edit(1900)],
        [
            "PRAGMA journal_size_limit = 50000",
            *map(edit, range(1000, 1300, 30)),
            RESTART,
            edit(1900),
        ],
        [edit(1000), RESTART, *map(edit, range(1100, 1900, 30))],
    ],
    ids=["twice", "with its tail cut", "with its tail overwritten"],
)
def test_a_restart_that_may_have_hidden_a_commit_is_a_scan(many, scripts):
    cost_of(many, *map(edit, range(100, 200, 10)))
    assert cost_of(many, *scripts)[0] == 1


def test_the_count_of_commits_is_not_trusted_once_every_connection_has_closed(many):
    def close_all():
        many.syncs[0].close()
        many.writer.run("SELECT 1 FROM notes", "REOPEN")
        assert not (many.folder / "app.db-wal").exists()

    close_all()
    cost_of(many, edit(2))
    close_all()
    # The count starts again, and this edit brings it back to where it was.
    assert cost_of(many, edit(1000), RESTART, edit(1900))[2] == 2


def test_padding_does_not_make_up_for_a_commit_that_was_missed(many):
    """Without powersafe overwrite, SQLite repeats a commit's last frame to fill a sector."""
    many.writer.run(RESTART, edit(2))
    many.sync()
    many.writer.run(RESTART, edit(1000), RESTART)
    script = "PRAGMA synchronous = FULL; " + edit(1900)
    padded = (
        f"import sqlite3; sqlite3.connect('file:app.db?psow=0', uri=True).executescript({script!r})"
    )
    subprocess.run([sys.executable, "-c", padded], cwd=many.folder, check=True)
    assert many.rows("PRAGMA wal_checkpoint(PASSIVE)")[0][1] == 2
    assert cost_of(many)[2] == 2


def test_a_power_cut_that_undoes_commits_whose_frames_are_then_used_again(many):
    wal = many.folder / "app.db-wal"
    before = wal.read_bytes()
    cost_of(many, edit(500, "undone"))
    many.syncs[0].close()
    many.writer.crash()
    wal.write_bytes(before)
    del many.writer
    cost_of(many, edit(1000), edit(1500))
    assert many.search("undone") == []


@pytest.mark.parametrize("how", ["cp", "restore", "mv"])
def test_an_edited_copy_that_is_put_back(many, how):
    many.writer.run("PRAGMA wal_checkpoint(TRUNCATE)", "REOPEN")
    many.sync()
    many.cli("verify")
    subprocess.run(["cp", many.sources[0], copy := many.folder / "copy.db"], check=True)
    with many.syncs[0].view() as turn:  # which fills the connection's cache
        turn.source.execute("SELECT body FROM notes").fetchall()
    with closing(sqlite3.connect(copy)) as db:
        db.executescript(edit(800, "copied"))
    if how == "restore":
        copy_database(copy, many.sources[0])
    else:
        subprocess.run([how, copy, many.sources[0]], check=True)
    with pytest.raises(TimeoutError):
        many.producer.wait(0)
    many.sync()
    assert (many.search("copied"), many.count("reconciles")) == ([800], 0)


def edited_copy(project):
    project.writer.run(TRUNCATE)
    subprocess.run(["cp", project.sources[0], copy := project.folder / "copy.db"], check=True)
    with closing(sqlite3.connect(copy)) as db:
        db.executescript(edit(800, "copied"))
    return copy


def test_a_copy_after_a_checkpoint_that_had_nothing_to_copy_is_found_at_once(many):
    cost_of(many, "PRAGMA wal_checkpoint(PASSIVE)")
    subprocess.run(["cp", edited_copy(many), many.sources[0]], check=True)
    assert cost_of(many, "INSERT INTO other VALUES (1)")[0] == 1
    assert many.search("copied") == [800]


@pytest.mark.parametrize("inotify", [True, False])
def test_a_copy_that_hides_behind_a_checkpoint_is_owed_an_audit(many, monkeypatch, inotify):
    if not inotify:
        monkeypatch.setattr(
            "ftsync.sources.wal.file_events.sys", SimpleNamespace(platform="darwin")
        )
        many.syncs[0].close()
        many.sync()
    subprocess.run(["cp", edited_copy(many), many.sources[0]], check=True)
    many.writer.run("INSERT INTO other VALUES (1)")
    many.syncs[0].step()
    assert many.search("copied") == []
    many.cli("wait", "--timeout", 0, status=1)
    (shard,) = many.json("status")["shards"]
    assert (shard["pending_events"], shard["lag_seconds"] > 0) == (1, True)

    monkeypatch.setattr("ftsync.sources.wal.tracker.AUDIT_MS_PER_BYTE", 0)
    until(lambda: many.syncs[0].due().live)
    many.syncs[0].step()
    assert (many.search("copied"), many.count("page_scans", "audit")) == ([800], 1)
    many.producer.wait(5)


def test_a_command_does_not_end_while_an_audit_is_owed(many):
    subprocess.run(["cp", edited_copy(many), many.sources[0]], check=True)
    many.writer.run("INSERT INTO other VALUES (1)")
    many.apply()
    assert many.search("copied") == [800]


@pytest.mark.parametrize("closed", [False, True])
def test_an_application_that_truncates_its_wal_costs_no_scan(many, monkeypatch, closed):
    monkeypatch.setattr("ftsync.sources.wal.tracker.AUDIT_MS_PER_BYTE", 0)
    for number in range(100, 600, 100):
        if closed:
            many.syncs[0].source.release()
        scans, _, entities = cost_of(many, edit(number), "INSERT INTO other VALUES (1)", TRUNCATE)
        assert (scans, entities) == (0, 1)


def test_a_restart_of_the_wal_while_the_source_is_closed_is_followed_with_no_scan(many):
    cost_of(many, *map(edit, range(100, 200, 10)))
    many.syncs[0].source.release()
    scans, _, entities = cost_of(many, edit(1000), RESTART, edit(1900))
    assert (scans, entities) == (0, 2)


def test_the_count_of_commits_is_not_trusted_after_a_crash_while_the_source_was_closed(many):
    many.syncs[0].source.release()
    many.writer.crash()
    del many.writer
    # The count starts again, and the first edit brings it back to where it was.
    assert cost_of(many, edit(1000), RESTART, edit(1900))[2] == 2


@pytest.mark.parametrize(
    "undone",
    [
        "UPDATE notes SET views = 1 WHERE id < 1000; UPDATE notes SET views = 2 WHERE id > 500",
        """INSERT INTO other SELECT body FROM notes; UPDATE other SET a = upper(a) WHERE rowid > 1000""",
    ],
    ids=["the first frames", "the commit frame too"],
)
@pytest.mark.parametrize("before", ["SELECT 1", TRUNCATE])
def test_frames_that_a_rollback_to_a_savepoint_left_with_no_salt(many, undone, before):
    cost_of(many, before)
    script = (
        f"PRAGMA cache_size = 9; BEGIN; SAVEPOINT a; {undone}; ROLLBACK TO a; {edit(1500)}; END"
    )
    for scripts in ([script], [edit(700)]):
        scans, _, entities = cost_of(many, *scripts)
        assert (scans, entities) == (0, 1)


def test_a_copy_that_is_made_during_a_turn_undoes_the_turn(many, monkeypatch):
    copy, changed_join_values = edited_copy(many), diff.Comparison.changed_join_values

    def copy_first(self, candidates):
        monkeypatch.setattr(diff.Comparison, "changed_join_values", changed_join_values)
        subprocess.run(["cp", copy, many.sources[0]], check=True)
        return changed_join_values(self, None)

    many.writer.run(edit(801), TRUNCATE)
    with many.syncs[0].view() as turn:  # which fills the connection's cache
        turn.source.execute("SELECT body FROM notes").fetchall()
    monkeypatch.setattr(diff.Comparison, "changed_join_values", copy_first)
    many.sync()
    assert (many.search("copied"), many.search("edited")) == ([800], [])


def test_columns_that_swap_their_names_give_the_same_bytes_another_meaning(make):
    schema = """CREATE TABLE notes (id INTEGER PRIMARY KEY); INSERT INTO notes VALUES (1), (2);
                CREATE TABLE parts (a, b, text); INSERT INTO parts VALUES (1, 2, 'part')"""
    query = "SELECT id, (SELECT max(text) FROM parts WHERE a = id) AS text FROM notes"
    project = make(schema, indexes={"notes": fts(query)}).apply()
    renames = (f"ALTER TABLE parts RENAME {old} TO {new}" for old, new in ("ac", "ba", "cb"))
    project.writer.run(*renames)
    project.sync()
    assert project.search("part") == [2]
    project.writer.run("DELETE FROM parts")
    project.sync()
    assert project.search("part") == []


@pytest.mark.parametrize("options", ["", "WITHOUT ROWID"])
def test_an_overflow_page_that_changes_without_its_leaf(make, options):
    schema = f"""CREATE TABLE notes (id INTEGER PRIMARY KEY, body) {options};
                 INSERT INTO notes VALUES (1, printf('%.20000c amber', 'x'))"""
    project = make(schema, indexes=INDEX).apply()
    project.writer.run("UPDATE notes SET body = printf('%.20000c umber', 'x')")
    assert project.rows("PRAGMA wal_checkpoint(PASSIVE)")[0][1] == 1 or options
    project.sync()
    assert project.search("umber") == [1]


def test_a_row_that_predates_its_link_column_in_a_table_without_rowid(make):
    schema = """CREATE TABLE notes (id INTEGER PRIMARY KEY); INSERT INTO notes VALUES (7);
                CREATE TABLE parts (text PRIMARY KEY) WITHOUT ROWID; INSERT INTO parts VALUES ('part');
                ALTER TABLE parts ADD note INT DEFAULT 7"""
    query = "SELECT id, (SELECT max(text) FROM parts WHERE note = id) AS text FROM notes"
    project = make(schema, indexes={"notes": fts(query)}).apply()
    assert cost_of(project, "DELETE FROM parts")[2] == 1


def test_a_table_whose_columns_take_the_names_of_the_rowid(make):
    schema = "CREATE TABLE t (rowid, _rowid_, oid, k UNIQUE); INSERT INTO t VALUES (1, 1, 1, 'a')"
    project = make(schema, indexes={"t": fts("SELECT k, oid AS text FROM t", "k")}).apply()
    for script in ("INSERT INTO t VALUES (7, 7, 7, 'b')", "UPDATE t SET oid = 'changed'"):
        project.writer.run(script)
        project.sync()
        project.assert_exact()


def test_past_the_cap_the_shadow_is_built_again_before_the_reconcile(many, monkeypatch):
    monkeypatch.setattr(diff, "MAX_CHANGED_ROWS", 100)
    monkeypatch.setattr("ftsync.sources.wal.feed.PAGES_AT_ONCE", 1)
    many.writer.run("DELETE FROM notes WHERE id % 3 = 0")
    for _ in range(60):  # enough for a whole reconcile, but not for the shadow's last pages
        many.syncs[0].step(bulk_seconds=0)
    many.writer.run(edit(1999))
    many.sync()
    many.assert_exact()
    assert many.count("reconciles") == many.count("reconciles", "large_change") == 1


def test_a_wal_index_of_an_unknown_version_is_never_guessed_at(many, monkeypatch):
    monkeypatch.setattr(wal_index, "_VERSION", 1)
    monkeypatch.setattr(follower, "PIN_SECONDS", 0)
    many.syncs[0].close()
    for number in (5, 1500):
        many.writer.run(edit(number))
        many.sync()
        many.assert_exact()
    assert many.count("reconciles", "unreadable_page") > 1


def test_a_source_that_has_left_wal_mode_is_scanned(many):
    many.syncs[0].close()
    many.writer.run("PRAGMA journal_mode = DELETE")
    assert cost_of(many, edit(5))[2] == cost_of(many, edit(1500))[2] == 1
    until(lambda: many.sync() or not many.syncs[0].due().live)


def test_a_source_behind_a_symbolic_link(make):
    project = make(NOTES + FILL.format(50), indexes=INDEX)
    (target := project.folder / "elsewhere").mkdir()
    project.sources[0].symlink_to(project.sources[0].rename(target / "real.db"))
    project.index_files[0] = target / "real.search.db"
    assert cost_of(project.apply(), edit(5))[2] == 1


def test_following_and_waiting_drop_none_of_this_processs_locks(many):
    many.connect().execute(edit(5))
    many.syncs[0].close()
    many.sync()
    many.producer.wait(5)
    many.syncs[0].close()
    many.writer.send(edit(6))
    assert many.writer.finish() == ["database is locked"]


def test_a_turn_waits_for_the_checkpoint_that_is_due(many, monkeypatch):
    monkeypatch.setattr(follower, "WAIT_FOR_COMMIT_SECONDS", 30)
    monkeypatch.setattr(follower, "MAX_PAUSE_SECONDS", 30)
    with many.syncs[0].turn():  # under whose snapshot the application's checkpoint cannot finish
        many.writer.run("INSERT INTO other VALUES (zeroblob(5000000))")
    pausing = threading.Event()
    monkeypatch.setattr(
        follower, "time", SimpleNamespace(**vars(time) | {"sleep": lambda _: pausing.set()})
    )

    def write_once_it_pauses():
        pausing.wait(30)
        many.writer.run(edit(5))

    writing = threading.Thread(target=write_once_it_pauses)
    writing.start()
    with many.syncs[0].turn():
        pausing.set()
        writing.join()
        many.writer.run(edit(6))
    assert many.rows("PRAGMA wal_checkpoint(PASSIVE)")[0][1] == 1
