"""Changes that break other tools, written through a capturing connection."""

import shutil
import sqlite3
import threading

import pytest

from ftsync.sync import documents
from ftsync.sync.shard import ShardSync
from tests.helpers.harness import exact_capture, fts, outbox_capture
from tests.helpers.servers import sqlite_shell


def after(project, script):
    project.write(script)
    project.sync()
    project.assert_exact()
    return project


def test_the_recipes_table_is_as_documented(porter_kitchen):
    after(porter_kitchen, "UPDATE ingredients SET position = 5 WHERE item = 'saffron'")
    assert porter_kitchen.index_rows("SELECT rowid, * FROM recipes_fts WHERE rowid < 3") == [
        (1, "Paella", "Rice from Valencia", "rice saffron", "a pinch", "Simmer gently", "spanish"),
        (2, "Risotto", "", "rice", "", "", ""),
    ]


@pytest.mark.server
def test_children_added_while_no_worker_runs_refresh_every_parent(kitchen):
    for recipe in (1, 2, 3):
        kitchen.write("INSERT INTO ingredients VALUES (NULL, ?, 9, 'salt', NULL)", recipe)
    assert kitchen.search("salt") == []
    kitchen.cli("run", "--burst")
    assert sorted(kitchen.search("salt")) == [1, 2, 3]


def test_a_tag_is_linked_renamed_unlinked_and_deleted(kitchen):
    assert sorted(after(kitchen, "INSERT INTO recipe_tags VALUES (2, 1)").search("spanish")) == [
        1,
        2,
    ]
    after(kitchen, "UPDATE tags SET name = 'iberian' WHERE id = 1")
    assert (sorted(kitchen.search("iberian")), kitchen.search("spanish")) == ([1, 2], [])
    assert after(kitchen, "DELETE FROM recipe_tags WHERE recipe_id = 2").search("iberian") == [1]
    assert after(kitchen, "DELETE FROM tags WHERE id = 1").search("iberian") == []


def test_moving_an_ingredient_updates_both_recipes(kitchen):
    assert after(kitchen, "UPDATE ingredients SET recipe_id = 2 WHERE id = 1").search(
        "saffron"
    ) == [2]
    assert (
        after(kitchen, "UPDATE ingredients SET recipe_id = NULL WHERE id = 1").search("saffron")
        == []
    )


def test_an_entity_outlives_its_only_child(kitchen):
    after(kitchen, "DELETE FROM ingredients WHERE recipe_id = 2")
    assert (kitchen.search("risotto"), kitchen.search("rice")) == ([2], [1])


def test_nothing_is_left_of_an_entity_deleted_with_its_children(kitchen):
    assert after(kitchen, "DELETE FROM recipes WHERE id = 1").search("saffron") == []
    assert kitchen.failures() == []


def test_a_changed_key_gives_one_hit(kitchen):
    assert after(kitchen, "UPDATE recipes SET id = 70 WHERE id = 1").search("saffron") == [70]


def test_a_batch_ends_in_the_last_state_of_each_row(notes):
    for sql in (
        "INSERT INTO notes (id, body) VALUES (1, 'draft'), (2, 'gone'), (3, 'old')",
        "UPDATE notes SET body = 'final' WHERE id = 1",
        "DELETE FROM notes WHERE id > 1",
        "INSERT INTO notes (id, body) VALUES (3, 'new')",
    ):
        notes.write(sql)
    notes.sync()
    assert notes.index_rows("SELECT rowid, body FROM notes_fts") == [(1, "final"), (3, "new")]
    assert notes.count("entities", "written") == 2


@outbox_capture
def test_rolled_back_work_is_never_published(notes):
    db = notes.connect()
    db.execute("INSERT INTO notes (id, body) VALUES (1, 'undone')")
    db.rollback()
    assert notes.events() == []
    db.execute("INSERT INTO notes (id, body) VALUES (2, 'kept')")
    db.execute("SAVEPOINT s")
    db.execute("INSERT INTO notes (id, body) VALUES (3, 'undone')")
    db.execute("ROLLBACK TO s")
    db.commit()
    assert len(notes.events()) == 1
    notes.sync()
    assert (notes.search("kept"), notes.search("undone")) == ([2], [])


def test_replace_and_a_bare_delete_leave_nothing_stale(kitchen):
    assert after(kitchen, "REPLACE INTO tags VALUES (9, 'spanish')").search("spanish") == []
    assert after(kitchen, "DELETE FROM steps").search("simmer") == []
    kitchen.cli("verify")


def test_null_is_not_the_word_none(kitchen):
    assert after(kitchen, "UPDATE recipes SET description = 'creamy' WHERE id = 2").search(
        "creamy"
    ) == [2]
    assert (
        after(kitchen, "UPDATE recipes SET description = NULL WHERE id = 2").search("creamy") == []
    )
    assert kitchen.search("None") == []


def test_an_unchanged_document_is_not_written(kitchen):
    written = kitchen.count("entities", "written")
    after(kitchen, "UPDATE ingredients SET position = 7 WHERE id = 3")
    assert kitchen.count("entities", "written") == written
    assert kitchen.count("entities", "unchanged") > 0


def test_a_slow_worker_cannot_put_older_text_over_newer(notes, monkeypatch):
    notes.write("INSERT INTO notes (id, body) VALUES (1, 'amber')")
    fetch, has_read, go_on = documents.fetch, threading.Event(), threading.Event()

    def slow_fetch(*arguments):
        found = fetch(*arguments)
        if not has_read.is_set():
            has_read.set()
            go_on.wait(30)
        return found

    monkeypatch.setattr(documents, "fetch", slow_fetch)
    slow = threading.Thread(target=notes.sync)
    slow.start()
    has_read.wait(30)
    notes.write("UPDATE notes SET body = 'teal'")
    with ShardSync(notes.syncs[0].config, notes.syncs[0].shard) as other:
        fast = threading.Thread(target=other.step, args=(None, 1.0))
        fast.start()
        go_on.set()
        slow.join()
        fast.join()
    assert (notes.search("teal"), notes.search("amber")) == ([1], [])


@exact_capture
def test_a_fan_out_is_put_off_while_a_live_edit_goes_first(kitchen):
    after(
        kitchen,
        """WITH RECURSIVE n(i) AS (SELECT 10 UNION ALL SELECT i + 1 FROM n WHERE i < 1009)
           INSERT INTO recipes SELECT i, 'Filler', NULL FROM n;
           INSERT INTO recipe_tags SELECT id, 2 FROM recipes WHERE id >= 10""",
    )
    kitchen.write("UPDATE tags SET name = 'sugary' WHERE id = 2")
    kitchen.write("UPDATE recipes SET title = 'Urgent' WHERE id = 2")
    assert kitchen.syncs[0].step(bulk_seconds=0).bulk
    assert kitchen.search("urgent") == [2]
    assert 0 < kitchen.searcher.search("recipes", "sugary").total < 1001
    assert kitchen.json("status")["shards"][0]["lag_seconds"] > 0
    with pytest.raises(TimeoutError):
        kitchen.producer.wait(0)
    kitchen.sync()
    assert kitchen.searcher.search("recipes", "sugary").total == 1001
    assert kitchen.producer.wait(0) == 0


@outbox_capture
def test_a_change_behind_a_running_reconcile_gets_another_pass(make):
    rows = ",".join(f"({n}, 'old')" for n in range(400))
    project = make(
        f"CREATE TABLE t (id INTEGER PRIMARY KEY, body); INSERT INTO t VALUES {rows}",
        indexes={"t": fts("SELECT id, body FROM t")},
    ).apply()
    project.cli("publish", stdin='{"table": "t"}')
    assert project.syncs[0].step(bulk_seconds=0).bulk
    project.bypass("UPDATE t SET body = 'new' WHERE id = 0")
    project.cli("publish", stdin='{"table": "t"}')
    project.sync()
    assert project.search("new") == [0]


@pytest.mark.parametrize("value", ["'seven'", "x'00ff'", "2.5", "-9223372036854775808", "''"])
def test_keys_keep_their_type(make, value):
    project = make(
        "CREATE TABLE t (k PRIMARY KEY, body)", indexes={"t": fts("SELECT * FROM t", "k")}
    ).apply()
    after(project, f"INSERT INTO t VALUES ({value}, 'here'), (1, 'other')")
    assert project.search("here") == list(project.rows(f"SELECT {value}")[0])
    assert after(project, "DELETE FROM t WHERE body = 'here'").search("here") == []


@pytest.mark.skipif(not shutil.which("sqlite3"), reason="needs the sqlite3 shell")
def test_a_plain_shell_joins_the_source_to_the_index(kitchen):
    sql = """ATTACH 'file:app.search.db?mode=ro' AS search;
             SELECT title FROM (SELECT r.title, bm25(recipes_fts) AS score FROM recipes r
             JOIN search.recipes_fts ON recipes_fts.rowid = r.id
                 WHERE recipes_fts MATCH 'rice') ORDER BY score"""
    found = sqlite_shell(kitchen.sources[0], sql)
    assert sorted(found.split()) == ["Paella", "Risotto"]


def test_no_trigger_is_created(kitchen):
    sql = "SELECT name FROM sqlite_master WHERE type = 'trigger'"
    assert kitchen.rows(sql) == kitchen.index_rows(sql) == []


@pytest.mark.server
def test_idle_workers_and_searchers_do_not_block_a_checkpoint(kitchen):
    kitchen.start()
    kitchen.search("rice")
    kitchen.write("UPDATE recipes SET title = 'Stew'")
    kitchen.producer.wait(30)
    for path in (kitchen.sources[0], kitchen.index_files[0]):
        assert kitchen.keep(sqlite3.connect(path)).execute(
            "PRAGMA wal_checkpoint(TRUNCATE)"
        ).fetchone() == (0, 0, 0)
