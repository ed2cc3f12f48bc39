"""Bad rows, broken history and drift."""

import os
import sqlite3
from contextlib import closing

import pytest

from ftsync.indexfile import failures
from ftsync_producers import StorageError
from tests.helpers.harness import NOTES, copy_database, delete_with_companions, fts, outbox_capture
from tests.helpers.servers import until

JSON_INDEX = {
    "notes": fts(
        "SELECT id, json_extract(body, '$') AS body FROM notes WHERE json_type(body) != 'null'"
    )
}
GOOD_ROWS = "INSERT INTO notes (id, body) SELECT value, '\"good\"' FROM json_each('[1, 2, 4, 5]');"


@pytest.mark.parametrize("in_backfill", [False, True])
@pytest.mark.parametrize(
    ("value", "reason"),
    [
        ("'{oops'", "malformed JSON"),
        ("CAST(x'22ff22' AS TEXT)", "UTF-8"),
        ("json_quote(hex(zeroblob(600)))", "max_document_bytes"),
    ],
)
def test_a_bad_row_fails_alone_and_its_next_good_write_clears_it(make, in_backfill, value, reason):
    rows = f"{GOOD_ROWS} INSERT INTO notes (id, body) VALUES (3, {value})"
    project = make(NOTES + rows * in_backfill, indexes=JSON_INDEX, max_document_bytes=1000).apply()
    if not in_backfill:
        project.write(rows)
        project.sync()
    assert project.search("good") == [1, 2, 4, 5]
    assert [(f["key"], reason in f["error"]) for f in project.failures()] == [(3, True)]
    assert reason in project.cli("wait").output
    assert project.json("verify")["indexes"][0]["failed"] == 1
    project.write("UPDATE notes SET body = '\"good\"' WHERE id = 3")
    project.sync()
    assert (project.producer.wait(0), project.search("good")) == (0, [1, 2, 3, 4, 5])


@outbox_capture  # or the write that mends it would clear it too
def test_a_failure_is_retried_with_backoff_then_kept_and_can_be_replayed(make):
    project = make(
        NOTES + "INSERT INTO notes (id, body) VALUES (1, '{')", indexes=JSON_INDEX
    ).apply()
    delays = []
    while (failure := project.failures()[0])["retry_at"]:
        delays.append(round((failure["retry_at"] - failure["failed_at"]) / 1000))
        project.index_rows("UPDATE failures SET retry_at = 1")
        project.sync()
    assert (delays, failure["attempts"]) == ([2, 8, 32, 128, 512], failures.MAX_ATTEMPTS)
    project.bypass("UPDATE notes SET body = '\"mended\"'")
    assert project.json("failed", "retry") == {"retried": 1, "failed": 0, "failures": []}
    assert project.search("mended") == [1]


@pytest.mark.parametrize(
    ("key", "reason"),
    [("'a'", "more than one row"), ("'A'", "more than one row"), ("NULL", "NULL key")],
)
def test_a_key_that_goes_bad_later_is_a_visible_failure(make, key, reason):
    project = make(
        "CREATE TABLE t (k COLLATE NOCASE, body); INSERT INTO t VALUES ('a', 'x')",
        indexes={"t": fts("SELECT * FROM t", "k")},
    ).apply()
    project.write(f"INSERT INTO t VALUES ({key}, 'y')")
    project.sync()
    assert {reason in failure["error"] for failure in project.failures()} == {True}
    project.write("DELETE FROM t WHERE body = 'y'")
    project.sync()
    assert (project.failures(), project.search("x")) == ([], ["a"])


@pytest.mark.parametrize("position", [0, 255, 256, 599])
def test_a_key_that_is_not_utf8_fails_alone(make, position):
    project = make(
        "CREATE TABLE t (k TEXT PRIMARY KEY, body)", indexes={"t": fts("SELECT * FROM t", "k")}
    ).apply()
    keys = [b"%03d%s" % (n, b"\xff" if n == position else b"") for n in range(600)]
    with project.connect() as db:
        db.executemany("INSERT INTO t VALUES (CAST(? AS TEXT), 'x')", [(key,) for key in keys])
    project.sync()
    (failure,) = project.json("failed", "retry", status=1)["failures"]
    assert failure["error"] == "its key is not valid UTF-8"
    assert project.searcher.search("t", "x").total == 599
    assert project.json("verify")["indexes"][0]["failed"] == 1
    project.write("DELETE FROM t WHERE k = CAST(? AS TEXT)", keys[position])
    project.sync()
    assert project.failures() == []


@pytest.mark.server
def test_a_broken_query_pauses_its_own_index_until_it_is_mended(make):
    indexes = {
        "notes": fts("SELECT id, body FROM notes"),
        "views": fts('SELECT id, "views" FROM notes'),
    }
    project = make(NOTES, indexes=indexes).apply()
    project.start()
    project.write(
        "ALTER TABLE notes RENAME views TO hits; INSERT INTO notes VALUES (1, 'still', 77)"
    )
    assert project.producer.wait(30) == 1
    assert project.search("still") == [1]
    assert [(f["kind"], f["index"]) for f in project.failures()] == [("index", "views")]
    project.bypass("ALTER TABLE notes RENAME hits TO views")
    assert project.producer.wait(30) == 0
    project.assert_exact()


@outbox_capture
def test_a_gap_in_the_outbox(notes):
    for number in (1, 2, 3):
        notes.write("INSERT INTO notes (id, body) VALUES (?, 'x')", number)
    notes.bypass("DELETE FROM _ftsync_outbox WHERE id = 3")
    notes.sync()
    assert (notes.search("x"), notes.count("reconciles", "outbox_gap")) == ([1, 2, 3], 1)


@pytest.mark.parametrize("later_writes", [0, 2, 5])
def test_a_restored_backup_that_reuses_outbox_numbers(notes, later_writes):
    copy_database(notes.sources[0], notes.folder / "backup.db")
    for _ in range(2):
        notes.write("INSERT INTO notes (id, body) VALUES (abs(random()), 'lost')")
    notes.sync()
    copy_database(notes.folder / "backup.db", notes.sources[0])
    for _ in range(later_writes):
        notes.write("INSERT INTO notes (body) VALUES ('after')")
    with pytest.raises(TimeoutError):
        notes.producer.wait(0)
    notes.sync()
    notes.assert_exact()


@pytest.mark.server
def test_a_source_replaced_under_running_workers(notes):
    service = notes.start()
    notes.write("INSERT INTO notes (id, body) VALUES (1, 'old')")
    notes.producer.wait(30)
    copy_database(notes.sources[0], other := notes.folder / "other.db")
    with closing(sqlite3.connect(other)) as db, db:
        db.execute("UPDATE notes SET body = 'new'")
    delete_with_companions(notes.sources[0])
    until(lambda: "no such file" in service.log)
    assert notes.search("old") == [1]
    other.rename(notes.sources[0])
    notes.producer.wait(30)
    assert notes.search("new") == [1]


@pytest.mark.server
@pytest.mark.parametrize("content", [b"", b"garbage" * 1000])
def test_an_unreadable_source_never_empties_the_index(kitchen, content):
    kitchen.sources[0].write_bytes(content)
    kitchen.cli("run", "--burst", status=1)
    assert kitchen.search("saffron") == [1]
    (shard,) = kitchen.json("status")["shards"]
    assert shard["problems"]
    assert shard["error"] or shard["capture"] == "wal"


@pytest.mark.server
@pytest.mark.parametrize("damage", ["deleted", "corrupt", "stale"])
def test_workers_heal_a_lost_index_file(kitchen, damage):
    copy_database(kitchen.index_files[0], old := kitchen.folder / "old")
    service = kitchen.start()
    kitchen.write("UPDATE recipes SET title = 'Healed'")
    kitchen.producer.wait(30)
    if damage == "deleted":
        kitchen.index_files[0].unlink()
    else:
        kitchen.write("UPDATE recipes SET description = 'Later'")
        kitchen.producer.wait(30)
        kitchen.cli("maintain")
        service.stop()
        for path in kitchen.folder.glob("app.search.db-[ws][ah][lm]"):
            path.unlink()
        kitchen.index_files[0].write_bytes(old.read_bytes() if damage == "stale" else b"x" * 9999)
        kitchen.start()
    assert kitchen.producer.wait(30) == 0
    kitchen.assert_exact()


@pytest.mark.server
@pytest.mark.parametrize("healer", [("run", "--burst"), ("verify", "--repair")])
@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE recipes_fts_content SET c0 = CAST(x'736563726574ff' AS TEXT)",
        "UPDATE generations SET definition = '{'",
        "DELETE FROM sync_state",
        "DELETE FROM meta",
    ],
)
def test_a_damaged_value_in_a_sound_page_is_healed(kitchen, damage, healer):
    kitchen.write("UPDATE recipes SET title = 'Healed'")
    kitchen.index_rows(damage)
    assert "secret" not in kitchen.cli("verify", status=1).output
    kitchen.cli(*healer)
    kitchen.assert_exact()


@pytest.mark.server
def test_a_lost_file_gets_back_the_indexes_whose_queries_still_run(make):
    indexes = {
        "notes": fts("SELECT id, body FROM notes"),
        "views": fts("SELECT id, views FROM notes"),
    }
    project = make(NOTES + GOOD_ROWS, indexes=indexes).apply()
    project.bypass("ALTER TABLE notes DROP views")
    project.index_files[0].unlink()
    project.cli("run", "--burst", status=1)
    assert project.search("good") == [1, 2, 4, 5]
    assert project.json("status")["shards"][0]["unapplied"] == ["views"]


def test_a_searcher_survives_a_file_that_is_cut_short(kitchen):
    assert kitchen.search("saffron") == [1]
    os.truncate(kitchen.index_files[0], 8192)
    with pytest.raises(StorageError, match="malformed"):
        kitchen.search("saffron")


def test_a_bad_row_that_fails_every_entity_pauses_the_index_and_empties_nothing(make):
    query = """SELECT id, body, words FROM notes LEFT JOIN (
                   SELECT note, group_concat(value) AS words FROM tags, json_each(list) GROUP BY note
               ) ON note = id"""
    tags = "CREATE TABLE tags (note, list); INSERT INTO tags VALUES (1, '[7]'), (2, '[8]')"
    project = make(NOTES + GOOD_ROWS + tags, indexes={"notes": fts(query)}).apply()
    project.write("UPDATE tags SET list = '[' WHERE note = 2; UPDATE notes SET body = 'edited'")
    project.sync()
    assert [failure["kind"] for failure in project.failures()] == ["index"]
    assert sorted(project.search("good")) == [1, 2, 4, 5]
    project.write("UPDATE tags SET list = '[9]' WHERE note = 2")
    project.cli("failed", "retry")
    project.assert_exact()


@outbox_capture
def test_verify_counts_each_kind_of_drift_and_repair_mends_it(kitchen):
    kitchen.bypass(
        "INSERT INTO recipes VALUES (4, 'New', NULL); UPDATE tags SET name = 'x' "
        "WHERE id = 1; DELETE FROM recipes WHERE id = 2"
    )
    kitchen.index_rows("INSERT INTO recipes_fts (rowid, title) VALUES (99, 'Stray')")
    kitchen.index_rows("DELETE FROM recipes_fts WHERE rowid = 3")
    (verdict,) = kitchen.json("verify", status=1)["indexes"]
    assert (verdict["missing"], verdict["stale"], verdict["orphaned"]) == (2, 1, 2)
    assert kitchen.json("verify", "--repair")["indexes"][0]["repaired"] == 5
    kitchen.assert_exact()


@outbox_capture
def test_changes_in_flight_are_not_drift(make_kitchen):
    kitchen = make_kitchen()
    with kitchen.plain() as db:
        db.execute("UPDATE tags SET name = 'changed' WHERE id = 1")
        kitchen.producer.publish(db, "tags", {"id": 1}, {"id": 1})
    assert kitchen.json("verify")["indexes"][0]["in_flight"] == 1
    kitchen.bypass("UPDATE recipes SET title = 'Drifted' WHERE id = 2")
    assert kitchen.json("verify", status=1)["indexes"][0]["examples"] == [2]


@pytest.mark.parametrize(
    "damage", ["UPDATE recipes_fts_content SET c0 = 'Other'", "DROP TABLE recipes_fts"]
)
def test_repair_rebuilds_a_damaged_fts5_table(kitchen, damage):
    kitchen.index_rows(damage)
    assert kitchen.json("verify", status=1)["indexes"][0]["problem"]
    kitchen.cli("verify", "--repair")
    assert kitchen.search("paella") == [1]


def test_repair_replaces_a_file_with_corrupt_pages(kitchen):
    (page,) = kitchen.index_rows(
        "SELECT rootpage FROM sqlite_master WHERE name = 'recipes_fts_docsize'"
    )[0]
    with kitchen.index_files[0].open("r+b") as file:
        file.seek((page - 1) * 4096)
        file.write(b"\xff" * 4096)
    assert "is corrupt" in kitchen.cli("verify", status=1).output
    kitchen.cli("verify", "--repair")
    kitchen.assert_exact()


@pytest.mark.server
@outbox_capture
def test_the_schedule_repairs_what_bypassed_ftsync(make_kitchen):
    kitchen = make_kitchen(schedule={"reconcile_seconds": 0.2})
    kitchen.bypass("UPDATE recipes SET title = 'Sneaky' WHERE id = 1")
    kitchen.start()
    until(lambda: kitchen.search("sneaky") == [1])
    assert kitchen.count("drift") == 1


def test_a_scan_begun_under_another_order_of_keys_starts_again(make):
    rows = "INSERT INTO notes (id, body) VALUES (1, 'old'), (2, 'old')"
    project = make(NOTES + rows, indexes={"notes": fts("SELECT id, body FROM notes")}).apply()
    project.bypass("UPDATE notes SET body = 'new'")
    # As a release with no order in its fingerprint would leave it, with the cursor after key 1.
    project.index_rows(
        "UPDATE generations SET fingerprint = substr(fingerprint, 1, length(fingerprint) - 17)"
    )
    project.index_rows(
        "INSERT INTO scans (generation, cause, cursor) SELECT id, 'coarse', x'9101' FROM generations"
    )
    project.sync()
    assert project.search("new") == [1, 2]
