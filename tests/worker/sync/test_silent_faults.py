"""States in which an index could be wrong or stuck with nothing to show for it."""

from contextlib import closing

import pytest

from ftsync.admin import apply
from ftsync.config import load_config
from ftsync.sources.wal.file_events import FileWatch
from tests.helpers.harness import NOTES, fts, outbox_capture

FILL = """WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {})
          INSERT INTO notes (id, body) SELECT i, 'note' FROM n;"""
INDEXES = {"notes": fts("SELECT id, body FROM notes")}
POSTS = """
    CREATE TABLE posts (id INTEGER PRIMARY KEY, title, draft DEFAULT 0, author);
    CREATE TABLE authors (id INTEGER PRIMARY KEY, name);
    INSERT INTO authors VALUES (1, 'ann');
    INSERT INTO posts (id, title, author) VALUES (1, 'post', 1), (2, 'post', 1), (3, 'post', 1);
"""
JOINED = "SELECT p.id, title, a.name FROM posts p JOIN authors a ON a.id = author"


def status(project):
    return project.json("status")["shards"][0]


def test_wait_waits_though_the_workers_clock_was_ahead(notes):
    notes.index_rows(
        "UPDATE meta SET value = json_set(value, '$.seen_at', 4000000000000) WHERE key = 'wal'"
    )
    notes.write("INSERT INTO notes (id, body) VALUES (1, 'late')")
    notes.cli("wait", "--timeout", 0.05, status=1)
    assert status(notes)["lag_seconds"] > 0.01
    notes.sync()
    notes.cli("wait", "--timeout", 5)


@outbox_capture
def test_the_same_where_the_source_is_polled(notes):
    notes.bypass("DROP TABLE _ftsync_watch")
    notes.sync()
    notes.index_rows("UPDATE sync_state SET blind_checked_at = 4000000000000")
    notes.bypass("INSERT INTO notes (id, body) VALUES (1, 'late')")
    notes.cli("wait", "--timeout", 0.05, status=1)
    assert notes.syncs[0].due().live


def test_a_key_waits_once_however_often_it_is_edited(make):
    project = make(NOTES + FILL.format(3000), indexes=INDEXES).apply()
    for number in range(5):
        project.write(f"UPDATE notes SET body = 'round{number}' WHERE id > {number * 7}")
        project.syncs[0].step()
    assert 0 < status(project)["pending_entities"] <= 3000
    project.sync()
    project.assert_exact()


def test_a_backlog_that_outgrows_the_index_gives_way_to_a_reconcile(make, monkeypatch):
    monkeypatch.setattr("ftsync.indexfile.pending.WAITING_KEYS_READ_PER_KEY", 0)
    monkeypatch.setattr("ftsync.sync.live.MAX_AT_ONCE", 10)
    project = make(NOTES + FILL.format(500), indexes=INDEXES).apply()
    for number in range(3):
        project.write(f"UPDATE notes SET body = 'round{number}' WHERE id > {number * 7}")
        project.syncs[0].step()
        assert status(project)["pending_entities"] <= 500
    project.sync()
    project.assert_exact()
    assert project.count("reconciles", "backlog") == 1


def test_a_backfills_own_backlog_is_never_discarded(make, monkeypatch):
    monkeypatch.setattr("ftsync.indexfile.pending.WAITING_KEYS_READ_PER_KEY", 0)
    monkeypatch.setattr("ftsync.sync.turn.MAX_TURN_BYTES", 100)
    monkeypatch.setattr("ftsync.sync.refresh.MAX_BATCH_BYTES", 100)
    project = make(NOTES + FILL.format(300), indexes=INDEXES).apply()
    project.assert_exact()
    assert project.count("reconciles") == 0


@pytest.mark.parametrize(
    ("query", "left"),
    [
        (f"{JOINED} WHERE NOT \"draft\" AND (a.name > '' OR title = 'x') AND p.title != ''", [3]),
        (f"WITH own AS ({JOINED} WHERE NOT draft) SELECT * FROM own", [2, 3]),
        (f"{JOINED} WHERE p.id < 2 UNION ALL {JOINED} WHERE p.id >= 2", [2, 3]),
    ],
)
def test_withdrawn_rows_leave_a_paused_index(make, query, left):
    project = make(POSTS, indexes={"posts": fts(query)}).apply()
    project.bypass("ALTER TABLE authors RENAME name TO full_name")
    project.sync()
    assert sorted(project.search("post")) == [1, 2, 3]
    project.write("DELETE FROM posts WHERE id = 1; UPDATE posts SET draft = 1 WHERE id = 2")
    project.sync()
    assert (sorted(project.search("post")), status(project)["lag_seconds"] > 0) == (left, True)
    (failure,) = project.failures()
    assert "The table authors no longer has name." in failure["error"]
    assert "`ftsync apply`" in failure["error"]

    project.bypass("ALTER TABLE authors RENAME full_name TO name; UPDATE posts SET draft = 0")
    project.sync()
    project.assert_exact()


@pytest.mark.parametrize("change", ["RENAME TO articles", "RENAME id TO number", "DROP draft"])
def test_nothing_leaves_a_paused_index_whose_own_table_cannot_tell(make, change):
    query = f'{JOINED} WHERE "draft" = 0 AND p.draft NOT NULL'
    project = make(POSTS, indexes={"posts": fts(query)}).apply()
    project.bypass(f"ALTER TABLE posts {change}")
    project.sync()
    assert (len(project.failures()), sorted(project.search("post"))) == (1, [1, 2, 3])


def test_a_searcher_reads_the_source_in_another_process_during_a_first_backfill(make, monkeypatch):
    project = make(NOTES + FILL.format(300), indexes=INDEXES)
    config = load_config(project.path)
    apply.begin_all(config, config.shards())
    monkeypatch.setattr("ftsync.search.shards.source_rows.connect_source", pytest.fail)
    assert project.searcher.search("notes", "note").total == 300
    # Where there is no Python to start, the index answers from what it has.
    monkeypatch.setattr("sys.executable", "/usr/bin/uwsgi")
    with closing(FileWatch(project.sources[0])) as watch:
        page = project.searcher.search("notes", "note")
        assert (page.total, page.degraded, watch.read()) == (0, True, "")
