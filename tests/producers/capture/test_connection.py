import os
import signal
import sqlite3
import subprocess
import sys
import threading

import pytest

from ftsync_producers import Producer
from ftsync_producers.capture import recorder
from tests.helpers.harness import NOTES, exact_capture, fts, outbox_capture

MANY = (
    "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {}) "
    "INSERT INTO notes (id, body) SELECT i, 'many' FROM n"
)


def settled(project):
    project.producer.close()
    project.sync()
    project.assert_exact()
    return project


def test_it_is_a_real_connection_and_takes_your_own_class(notes):
    class Mine(sqlite3.Connection):
        def add(self):
            self.execute("INSERT INTO notes (id, body) VALUES (1, 'mine')")

    with notes.connect(factory=Mine, timeout=1) as db:
        assert isinstance(db, Mine)
        db.add()
    assert settled(notes).search("mine") == [1]


@exact_capture
@outbox_capture
def test_an_update_that_no_index_can_see_publishes_nothing(notes):
    notes.write("INSERT INTO notes (id, body) VALUES (1, 'secret text')")
    notes.write("UPDATE notes SET views = views + 1, body = body")
    assert notes.events() == [
        {"v": 1, "changes": [{"table": "notes", "columns": ["id"], "rows": [[1]], "changed": None}]}
    ]


@exact_capture
def test_an_update_reaches_only_the_indexes_that_read_its_columns(make):
    indexes = {
        "notes": fts("SELECT id, body FROM notes"),
        "top": fts("SELECT id, views FROM notes ORDER BY views LIMIT 1"),
    }
    project = make(NOTES + "INSERT INTO notes VALUES (1, 'a', 0)", indexes=indexes).apply()
    project.write("UPDATE notes SET body = 'b'")
    assert settled(project).count("reconciles") == 0
    project.write("UPDATE notes SET body = 'c', views = 1")
    assert settled(project).count("reconciles") == 1


@exact_capture
@outbox_capture
def test_a_huge_statement_publishes_a_reconcile_and_not_its_rows(notes, monkeypatch):
    monkeypatch.setattr(recorder, "MAX_ROWS", 100)
    notes.write(MANY.format(500))
    assert [event["changes"][0]["rows"] for event in notes.events()] == [None]
    assert settled(notes).searcher.search("notes", "many").total == 500


@exact_capture
@outbox_capture
def test_a_long_transaction_spills_to_the_outbox_and_stays_exact(notes):
    with notes.connect() as db:
        db.executemany("INSERT INTO notes (body) VALUES (?)", [("x",)] * 12_000)
    assert len(notes.events()) == 3
    assert settled(notes).count("reconciles") == 0


@exact_capture
@outbox_capture
def test_an_error_in_the_hook_is_a_reconcile(notes, monkeypatch):
    db = notes.connect(isolation_level=None)
    with monkeypatch.context() as patch:
        patch.setattr(recorder.Recorder, "_add_row", lambda *_: 1 / 0)
        db.execute("INSERT INTO notes (id, body) VALUES (1, 'first')")
    assert settled(notes).count("reconciles") == 1
    db.execute("INSERT INTO notes (id, body) VALUES (2, 'second')")
    assert settled(notes).count("reconciles") == 1


@pytest.mark.slow
@exact_capture
def test_ctrl_c_during_a_statement_is_raised_and_loses_no_row(notes):
    db = notes.connect()
    earlier = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        db.execute("BEGIN")
        # The timer fires while SQLite is busy counting, so the hook is the next Python code to run.
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.02)
        with pytest.raises(KeyboardInterrupt):
            db.execute(MANY.format(2_000_000) + " WHERE i > 1999998")
    finally:
        signal.signal(signal.SIGVTALRM, earlier)
    db.commit()
    assert settled(notes).searcher.search("notes", "many").total == 2


@pytest.mark.parametrize("isolation_level", [None, ""])
def test_blob_io_is_not_missed(notes, isolation_level):
    notes.write("INSERT INTO notes (id, body) VALUES (1, 'aaaa')")
    notes.sync()
    with notes.connect(isolation_level=isolation_level).blobopen("notes", "body", 1) as blob:
        blob.write(b"bbbb")
    assert settled(notes).search("bbbb") == [1]


def test_a_table_that_is_dropped_and_made_again(notes):
    notes.write("INSERT INTO notes (id, body) VALUES (1, 'old')")
    notes.sync()
    notes.connect().executescript(f"DROP TABLE notes; {NOTES}")
    assert settled(notes).search("old") == []


def test_columns_that_shift_under_an_open_connection(make):
    schema = "CREATE TABLE t (spare, k TEXT PRIMARY KEY, body)"
    project = make(schema, indexes={"t": fts("SELECT k, body FROM t", "k")}).apply()
    db = project.connect(isolation_level=None)
    db.executescript("BEGIN; ALTER TABLE t ADD extra; ROLLBACK")
    project.bypass("ALTER TABLE t DROP spare")
    project.sync()
    for key in "ab":
        db.execute("INSERT INTO t VALUES (?, 'moved')", (key,))
        settled(project)
    assert project.search("moved") == ["a", "b"]


def test_an_index_added_while_the_connection_is_open(make):
    project = make(NOTES + "CREATE TABLE more (id INTEGER PRIMARY KEY, body)", indexes={})
    db = project.connect(isolation_level=None)
    db.execute("INSERT INTO notes (id, body) VALUES (1, 'early')")
    for table in ("notes", "more"):
        project.configure(
            indexes=project.settings["indexes"] | {table: fts(f"SELECT id, body FROM {table}")}
        )
        project.apply()
        db.execute(f"INSERT INTO {table} (id, body) VALUES (2, 'late')")
        assert settled(project).search("late", table) == [2]


@pytest.mark.server
@outbox_capture
def test_a_view_that_comes_to_read_another_table(make):
    schema = (
        NOTES
        + "CREATE TABLE more (id INTEGER PRIMARY KEY, body); CREATE VIEW v AS SELECT id, body FROM notes"
    )
    project = make(schema, indexes={"v": fts("SELECT * FROM v")}).apply()
    project.start()
    project.write("DROP VIEW v; CREATE VIEW v AS SELECT id, body FROM more")
    for number in (1, 2):
        project.write("INSERT INTO more VALUES (?, 'unwatched')", number)
        project.producer.wait(30)
        project.assert_exact()
    assert "Run `ftsync apply`" in " ".join(project.cli("status").output.split())
    assert not project.apply().json("status")["shards"][0]["indexes"][0]["unwatched"]


def test_writes_that_go_round_the_subclass_are_reconciled(notes):
    db = notes.connect(isolation_level=None)
    sqlite3.Cursor(db).execute("INSERT INTO notes (id, body) VALUES (1, 'raw')")
    db.close()
    assert settled(notes).search("raw") == [1]


def test_a_write_to_an_attached_source(notes):
    db = notes.keep(sqlite3.connect(":memory:", factory=notes.producer.connection_factory))
    db.execute("ATTACH ? AS app", (str(notes.sources[0]),))
    with db:
        db.execute("INSERT INTO app.notes (id, body) VALUES (1, 'attached')")
    assert settled(notes).search("attached") == [1]


def test_a_virtual_column_before_the_rowid(make):
    schema = (
        "CREATE TABLE t (v AS (1), id INTEGER PRIMARY KEY, body); INSERT INTO t VALUES (1, 'a')"
    )
    project = make(schema, indexes={"t": fts("SELECT id, body FROM t")}).apply()
    project.write("UPDATE t SET body = 'b'")
    assert settled(project).search("b") == [1]


@outbox_capture
def test_setting_isolation_level_commits_with_its_event(notes):
    db = notes.connect()
    db.execute("INSERT INTO notes (id) VALUES (1)")
    db.isolation_level = None
    assert len(notes.events()) == 1


@pytest.mark.slow
@pytest.mark.parametrize("own", [False, True])
def test_threads_may_share_a_connection_or_have_their_own(notes, own):
    shared = notes.connect(check_same_thread=False, isolation_level=None, timeout=60)

    def write():
        db = notes.producer.connect(isolation_level=None, timeout=60) if own else shared
        for _ in range(40):
            db.execute("INSERT INTO notes (body) VALUES ('threaded')")
            list(db.execute("SELECT id FROM notes"))
        if own:
            db.close()

    threads = [threading.Thread(target=write) for _ in range(6)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert settled(notes).searcher.search("notes", "threaded").total == 240


@pytest.mark.server
def test_a_pre_forking_server_publishes_from_each_child(make, redis):
    project = make(
        NOTES,
        redis=redis.url,
        relay={"worker": False},
        indexes={"n": fts("SELECT id, body FROM notes")},
    )
    project.apply().start()
    script = """
import os, contextlib, ftsync_producers
producer = ftsync_producers.Producer()
def write():
    with contextlib.closing(producer.connect(timeout=60)) as db, db:
        db.execute("INSERT INTO notes (body) VALUES ('forked')")
    producer.wait(30)
write()
for _ in range(3):
    if os.fork() == 0:
        write()
        os._exit(0)
assert [os.wait()[1] for _ in range(3)] == [0, 0, 0]"""
    subprocess.run([sys.executable, "-c", script], cwd=project.folder, check=True)
    assert project.search("forked") == [1, 2, 3, 4]


@outbox_capture
def test_coarse_mode_reconciles_and_says_so(notes, monkeypatch):
    monkeypatch.setitem(os.environ, "FTSYNC_CAPTURE", "coarse")
    with Producer(notes.path) as producer, notes.keep(producer.connect()) as db:
        db.execute("INSERT INTO notes (id, body) VALUES (1, 'coarse')")
    assert settled(notes).count("reconciles", "coarse") == 1
    assert notes.json("status")["capture"] == "coarse, because FTSYNC_CAPTURE is coarse"


LAST_WRITE = """
import gc, os, ftsync_producers
class Store:
    def __init__(self):
        self.db, self.cycle = ftsync_producers.Producer().connect(), self
    def save(self):
        with self.db:
            self.db.execute("INSERT INTO notes (body) VALUES ('last')")
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "ending",
    [
        "Store.__del__ = Store.save; store = Store()",
        "Store.__del__ = Store.save; Store(); gc.collect()",
        "import atexit; atexit.register(Store().save)",
        "Store().save()\nif os.fork() == 0: import redis; os._exit(0)\nos.wait()",
    ],
)
def test_a_write_at_an_awkward_moment_in_a_processs_life(notes, ending):
    subprocess.run(
        [sys.executable, "-c", LAST_WRITE + ending], cwd=notes.folder, check=True, timeout=30
    )
    assert settled(notes).search("last") == [1]


def test_capture_survives_running_out_of_stack(notes):
    db = notes.connect()

    def walk():
        db.execute("INSERT INTO notes (body) VALUES ('deep')")
        walk()

    with pytest.raises(Exception, match="recursion"):
        walk()
    db.rollback()
    with db:
        db.execute("INSERT INTO notes (id, body) VALUES (1, 'after')")
    assert settled(notes).search("after") == [1]


def test_a_function_that_writes_inside_a_statement_that_fails(make):
    project = make(
        NOTES + "CREATE TABLE log (a)", indexes={"notes": fts("SELECT id, body FROM notes")}
    ).apply()
    db = project.connect()
    db.create_function("logged", 1, lambda i: db.execute("INSERT INTO log VALUES (1)") and i % 6000)
    with db:
        db.execute("INSERT INTO notes (id, body) VALUES (0, 'earlier')")
        with pytest.raises(sqlite3.IntegrityError):
            db.execute(MANY.format(6000).replace("SELECT i, 'many'", "SELECT logged(i), 'many'"))
    assert settled(project).search("earlier") == [0]


def test_ddl_through_attach(notes):
    notes.write("INSERT INTO notes (id, body) VALUES (1, 'old')")
    notes.sync()
    db = notes.keep(sqlite3.connect(":memory:", factory=notes.producer.connection_factory))
    db.execute("ATTACH ? AS app", (str(notes.sources[0]),))
    db.executescript(f"BEGIN; DROP TABLE app.notes; {NOTES.replace('notes', 'app.notes')} COMMIT")
    assert settled(notes).search("old") == []


@pytest.mark.parametrize("way", ["blob", "raw cursor"])
def test_unusual_writes_on_a_connection_that_is_older_than_the_index(make, way):
    project = make(
        NOTES + "INSERT INTO notes (id, body) VALUES (1, 'old')",
        indexes={"n": fts("SELECT id, body FROM notes")},
    )
    db = project.connect(isolation_level=None)
    project.apply()
    if way == "blob":
        with db.blobopen("notes", "body", 1) as blob:
            blob.write(b"new")
            db.execute("INSERT INTO notes (id, body) VALUES (2, 'meanwhile')")
    else:
        sqlite3.Cursor(db).execute("UPDATE notes SET body = 'new'")
    db.close()
    assert settled(project).search("new") == [1]


def test_open_cursors_and_temporary_tables_behave_as_on_a_plain_connection(notes):
    notes.write(MANY.format(3))
    db = notes.connect(isolation_level=None)
    assert [
        db.execute(f"ALTER TABLE notes ADD c{key}") and key
        for (key,) in db.execute("SELECT id FROM notes")
    ] == [1, 2, 3]
    db.executescript("SELECT CAST(x'ff' AS TEXT); BEGIN; CREATE TEMP TABLE scratch (a)")
    notes.write("UPDATE notes SET body = 'other'")
    with db:
        db.execute("UPDATE notes SET body = 'mine'")
    assert settled(notes).search("mine") == [1, 2, 3]


@exact_capture
def test_an_applications_own_fts5_table_causes_no_reconcile(notes):
    notes.bypass("CREATE VIRTUAL TABLE own USING fts5(a)")
    notes.write("INSERT INTO own VALUES ('x'); INSERT INTO notes (id) VALUES (1)")
    assert settled(notes).count("reconciles") == 0
