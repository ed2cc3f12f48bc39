"""Events written by hand: from Python, from other languages, and through `ftsync publish`."""

import json
import shutil
import sqlite3
import subprocess
import sys

import pytest

from ftsync_producers import ConfigError, EventError, Producer
from tests.helpers.harness import NOTES, fts, outbox_capture
from tests.helpers.servers import sqlite_shell


@outbox_capture
def test_only_the_columns_that_tracing_needs_are_kept(kitchen):
    db = kitchen.plain()
    with db:
        db.execute("UPDATE ingredients SET recipe_id = 2 WHERE id = 1")
        kitchen.producer.publish(
            db,
            "Ingredients",
            {"RECIPE_ID": 1, "item": "saffron"},
            {"recipe_id": "2", "item": object()},
        )
    assert kitchen.events() == [
        {"table": "Ingredients", "before": {"recipe_id": 1}, "after": {"recipe_id": "2"}}
    ]
    kitchen.sync()
    assert (kitchen.search("saffron"), kitchen.count("reconciles")) == ([2], 0)


@outbox_capture
def test_a_thin_event_is_a_reconcile(kitchen):
    db = kitchen.plain()
    for number in (1, 4):
        with db:
            db.execute("DELETE FROM ingredients WHERE id = ?", (number,))
            kitchen.producer.publish(db, "ingredients", before={"id": number}, after=None)
    kitchen.sync()
    kitchen.assert_exact()
    assert kitchen.count("reconciles", "thin_event") == 1


@outbox_capture
def test_one_warning_names_the_missing_column(make, caplog):
    project = make(NOTES, indexes={"notes": fts("SELECT id, body FROM notes")})
    subprocess.run([sys.executable, "-m", "ftsync", "apply"], cwd=project.folder, check=True)
    db = project.plain()
    for _ in range(2):
        project.producer.publish(db, "notes", before=None, after={"body": "x"})
    assert ["'id'" in message for message in caplog.messages] == [True]


@pytest.mark.parametrize(("table", "reconciles"), [("tags", 1), ("recipes", 0)])
@outbox_capture
def test_a_delete_whose_cascade_is_not_reported(kitchen, table, reconciles):
    db = kitchen.plain()
    with db:
        db.execute(f"DELETE FROM {table} WHERE id = 1")
        kitchen.producer.publish(db, table, before={"id": 1}, after=None)
    kitchen.sync()
    kitchen.assert_exact()
    assert kitchen.count("reconciles") == reconciles


@pytest.mark.parametrize(
    ("sql", "table", "reconciles"),
    [
        ("UPDATE recipes SET title = 'New' WHERE id < 3", "recipes", 0),
        ("DELETE FROM tags", "tags", 1),
        ("UPDATE steps SET recipe_id = 2", "steps", 1),
    ],
)
@outbox_capture
def test_an_event_that_lists_primary_keys(kitchen, sql, table, reconciles):
    kitchen.bypass(sql)
    kitchen.cli("publish", stdin=json.dumps({"table": table, "keys": [{"id": 1}, {"id": 2}]}))
    kitchen.sync()
    kitchen.assert_exact()
    assert kitchen.count("reconciles") == reconciles


def test_a_cascade_from_a_table_that_no_index_reads(make):
    project = make(
        """CREATE TABLE users (id INTEGER PRIMARY KEY);
           CREATE TABLE posts (id INTEGER PRIMARY KEY, user REFERENCES users ON DELETE CASCADE, body);
           INSERT INTO users VALUES (1); INSERT INTO posts VALUES (5, 1, 'hello')""",
        indexes={"posts": fts("SELECT id, body FROM posts")},
    ).apply()
    with project.plain() as db:
        db.execute("DELETE FROM users")
        project.producer.publish(db, "users", {"id": 1}, None)
    project.sync()
    assert project.search("hello") == []


def test_touch_gives_a_key_its_column_affinity(kitchen):
    with kitchen.plain() as db:
        db.execute("UPDATE recipes SET title = 'Fideua' WHERE id = 1")
        db.execute("DELETE FROM recipes WHERE id = 2")
        kitchen.producer.touch(db, "recipes", "1")
        kitchen.producer.touch(db, "recipes", "2")
    kitchen.sync()
    kitchen.assert_exact()


@outbox_capture
def test_publishing_leaves_the_callers_connection_as_it_was(notes):
    db = notes.plain()
    db.text_factory, db.row_factory = bytes, lambda _, row: {"row": row}
    db.execute("INSERT INTO notes (id) VALUES (41), (42)")
    notes.producer.touch(db, "notes", 42)
    assert db.execute("SELECT last_insert_rowid(), changes(), 'a'").fetchone() == {
        "row": (42, 2, b"a")
    }
    for row in db.execute("DELETE FROM notes RETURNING id"):
        notes.producer.touch(db, "notes", row["row"][0])
    db.rollback()
    assert notes.events() == []


def test_mistakes_in_the_call_are_named(notes):
    with pytest.raises(ConfigError, match="not among the `databases`"):
        notes.producer.touch(notes.keep(sqlite3.connect(":memory:")), "notes", 1)
    with pytest.raises(EventError, match="missing or null"):
        notes.producer.touch(notes.plain(), "notes", None)
    with pytest.raises(EventError, match="mapping"):
        notes.producer.publish(notes.plain(), "notes", None, (1, "x"))


def test_the_producer_loads_neither_sqlglot_nor_rq(notes):
    script = """import sys, ftsync_producers
with ftsync_producers.Producer() as p, p.connect() as db: db.execute("INSERT INTO notes (id) VALUES (1)")
print({"sqlglot", "rq", "ftsync"} & set(sys.modules))"""
    assert (
        subprocess.check_output([sys.executable, "-c", script], cwd=notes.folder, text=True)
        == "set()\n"
    )


def test_a_worker_loads_neither_the_publishing_side_nor_capture():
    script = "import sys, ftsync.queue.worker; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert {name.split(".")[1] for name in loaded if name.startswith("ftsync_producers.")} == {
        "shared"
    }


@outbox_capture
def test_the_outbox_stays_small_under_steady_writing(notes):
    db = notes.connect()
    for number in range(2000):
        with db:
            db.execute("INSERT INTO notes (body) VALUES ('x')")
        if number % 100 == 0:
            notes.sync()
    assert notes.rows("SELECT count(*) < 700, max(id) FROM _ftsync_outbox") == [(1, 2001)]


MALFORMED = {
    b"{not json": "not valid JSON",
    b"\xff\xfe": "not valid JSON",
    b"[1]": "not a JSON object",
    b"{}": 'neither "table" nor "index"',
    b'{"table": "note"}': 'no table "note". Did you mean "notes"?',
    b'{"table": "notes", "after": 5}': '"after" must be an object or null',
    b'{"index": "nope", "key": 1}': 'no index "nope"',
    b'{"index": "notes", "key": [1, 2]}': "have 1 column",
    b'{"index": "notes"}': "missing or null",
    b'{"v": 2, "changes": []}': "newer format",
    b"[" * 5000 + b"]" * 5000: "not valid JSON",
    b'{"table": "notes", "after": {"body": "%s"}}' % (b"x" * 2**20): "larger than the limit",
}


@outbox_capture
def test_malformed_events_are_kept_and_block_nothing(notes):
    with notes.plain() as db:
        db.executemany(
            "INSERT INTO _ftsync_outbox (event) VALUES (CAST(? AS TEXT))", [(e,) for e in MALFORMED]
        )
    notes.write("INSERT INTO notes (id, body) VALUES (1, 'behind')")
    notes.sync()
    assert notes.search("behind") == [1]
    assert notes.producer.wait(0) == len(MALFORMED)
    for failure, reason in zip(notes.failures(), MALFORMED.values(), strict=True):
        assert reason in failure["error"]
    assert notes.json("failed", "retry", status=1)["failed"] == len(MALFORMED)
    notes.cli("failed", "clear")
    assert notes.failures() == []


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_publish_reads_a_file_however_it_was_saved(notes, encoding):
    notes.bypass("INSERT INTO notes (id, body) VALUES (1, 'one'), (2, 'two')")
    lines = (
        '{"index": "notes", "key": 1}\r\n\r\n{"table": "notes", "before": null, '
        '"after": {"id": 2, "body": "é\u2028"}}'
    )
    (notes.folder / "events").write_bytes(lines.encode(encoding))
    assert notes.json("publish", notes.folder / "events") == {"published": 2, "malformed": 0}
    notes.sync()
    notes.assert_exact()


def test_publish_names_a_bad_line_and_carries_on(notes):
    notes.bypass("INSERT INTO notes (id, body) VALUES (1, 'one')")
    result = notes.cli("publish", stdin='oops\n{"index": "notes", "key": 1}\n', status=2)
    assert "line 1: the event is not valid JSON" in result.stderr
    notes.sync()
    assert (notes.search("one"), [f["event"] for f in notes.failures()]) == ([1], ["oops"])


@pytest.mark.parametrize("wrapped", [False, True])
@pytest.mark.parametrize(
    ("sql", "op", "before", "after", "reconciles"),
    [
        ("INSERT INTO steps VALUES (9, 2, 0, 'Stir')", "c", None, {"recipe_id": 2}, 0),
        ("UPDATE steps SET recipe_id = 2 WHERE id = 1", "u", {"recipe_id": 1}, {"recipe_id": 2}, 0),
        ("UPDATE steps SET recipe_id = 2 WHERE id = 1", "u", None, {"recipe_id": 2}, 1),
        ("DELETE FROM steps WHERE id = 1", "d", {"recipe_id": 1}, None, 0),
        ("DELETE FROM steps WHERE id = 1", "d", {"id": 1}, None, 1),
        ("DELETE FROM steps", "t", None, None, 1),
    ],
)
@outbox_capture
def test_debezium_envelopes(kitchen, wrapped, sql, op, before, after, reconciles):
    kitchen.bypass(sql)
    event = {"op": op, "before": before, "after": after, "source": {"table": "steps"}}
    kitchen.cli(
        "publish",
        stdin=json.dumps({"schema": {}, "payload": event} if wrapped else event) + "\nnull",
    )
    kitchen.sync()
    kitchen.assert_exact()
    assert kitchen.count("reconciles") == reconciles


PARTS = """
    CREATE TABLE notes (id INTEGER PRIMARY KEY);
    CREATE TABLE parts (id INTEGER PRIMARY KEY, note_id INT {}, body, payload);
    INSERT INTO notes VALUES (1); INSERT INTO parts VALUES (5, 1, 'old', NULL);
    CREATE VIEW seen AS SELECT * FROM parts;
"""
WITH_PARTS = fts("SELECT id, (SELECT max(body) FROM parts WHERE note_id = n.id) AS x FROM notes n")


def deleted(table, **before):
    return {"op": "d", "before": before, "after": None, "source": {"table": table}}


@pytest.mark.parametrize(
    ("constraint", "event", "status"),
    [
        ("NOT NULL", deleted("parts", id=5, note_id=None), 0),
        ("NOT NULL", deleted("parts", id=5, note_id=0), 0),
        ("", deleted("parts", id=5, note_id=None), 0),
        ("", deleted("parts", id=5, note_id="__debezium_unavailable_value"), 0),
        ("", deleted("parts", id=5, note_id="AQ=="), 0),
        ("NOT NULL", {"table": "parts", "before": {"note_id": None}, "after": None}, 0),
        ("", {"table": "seen", "before": {"note_id": 1}, "after": None}, 0),
        ("", {"index": "notes", "key": 1, "payload": None}, 0),
        ("", {"id": 5, "note_id": 1, "payload": None, "__deleted": "true"}, 2),
    ],
)
def test_a_link_that_may_not_be_the_rows_own_leaves_no_old_text(make, constraint, event, status):
    project = make(PARTS.format(constraint), indexes={"notes": WITH_PARTS}).apply()
    project.bypass("DELETE FROM parts")
    project.cli("publish", stdin=json.dumps(event), status=status)
    project.sync()
    assert (project.search("old"), len(project.failures())) == ([], bool(status))


@pytest.mark.parametrize(
    ("declared", "stored", "sent"),
    [
        ("BLOB", "x'00ff'", "AP8="),
        ("", "x'00ff10'", "AP8Q"),
        ("DATE", "'2020-01-01'", 18262),
        ("TEXT", "'2020-01-01'", 18262),
    ],
)
def test_a_key_in_a_connectors_own_encoding_leaves_no_old_text(make, declared, stored, sent):
    schema = (
        f"CREATE TABLE t (id {declared} PRIMARY KEY, body); INSERT INTO t VALUES ({stored}, 'old')"
    )
    project = make(schema, indexes={"t": fts("SELECT * FROM t")}).apply()
    project.bypass("DELETE FROM t")
    project.cli("publish", stdin=json.dumps(deleted("t", id=sent)))
    project.sync()
    assert project.search("old") == []


@pytest.mark.parametrize("wrapped", [False, True])
@pytest.mark.parametrize(
    "notice",
    [
        {"ts_ms": 1700000000000},
        {"op": "m", "source": {"table": ""}, "message": {"prefix": "x", "content": "eA=="}},
        {"status": "END", "id": "571:1", "event_count": 2},
        {"source": {"table": "notes"}, "ddl": "ALTER TABLE notes", "tableChanges": []},
    ],
)
@outbox_capture
def test_debezium_notices_are_skipped(notes, notice, wrapped):
    notice = json.dumps({"schema": {}, "payload": notice} if wrapped else notice)
    notes.cli("publish", stdin=notice)
    notes.write("INSERT INTO _ftsync_outbox (event) VALUES (?)", notice)
    notes.sync()
    assert (notes.failures(), notes.count("reconciles", "malformed")) == ([], 0)


@pytest.mark.parametrize(
    "event", [{"table": "note", "before": None, "after": {"id": 1}}, {"index": "note", "key": 1}]
)
def test_publish_refuses_an_unknown_name_and_keeps_the_event_whole(notes, event):
    assert '"note"' in notes.cli("publish", stdin=json.dumps(event), status=2).stderr
    notes.sync()
    assert [json.loads(failure["event"]) for failure in notes.failures()] == [event]


@pytest.mark.server
@pytest.mark.skipif(
    not shutil.which("sqlite3") or not shutil.which("redis-cli"),
    reason="needs sqlite3 and redis-cli",
)
@outbox_capture
def test_writers_in_the_sqlite3_shell_and_redis_cli(make_kitchen, redis):
    kitchen = make_kitchen(redis=redis.url)
    kitchen.start()
    script = """BEGIN; UPDATE recipes SET title = 'Shell' WHERE id = 1;
                INSERT INTO _ftsync_outbox (event) VALUES (json_object('index', 'recipes', 'key', 1)); COMMIT;
                UPDATE recipes SET title = 'Direct' WHERE id = 2"""
    sqlite_shell(kitchen.sources[0], script)
    xadd = ["XADD", "ftsync:kitchen:0:events", "*", "event", '{"index": "recipes", "key": 2}']
    subprocess.run(["redis-cli", "-s", redis.folder / "redis.sock", *xadd], check=True)
    kitchen.cli("wait", "--timeout", 30)
    assert (kitchen.search("shell"), kitchen.search("direct")) == ([1], [2])


@pytest.mark.server
def test_publish_sends_to_the_stream_where_the_source_is_elsewhere(make, redis):
    project = make(NOTES, shards=2, redis=redis.url)
    project.sources[1].unlink()
    project.cli("publish", stdin="{}", status=2)
    project.cli("publish", "--shard", 1, stdin='{"table": "notes"}')
    assert redis.client.xrange("ftsync:test:1:events")[0][1] == {b"event": b'{"table": "notes"}'}


def test_shard_for_is_djb2_over_utf16(make):
    def reference(text):
        units, digest = text.encode("utf-16-be"), 5381
        for high, low in zip(units[::2], units[1::2], strict=True):
            digest = (digest * 33 + high * 256 + low) & 0xFFFFFFFF
        return digest % 5

    with Producer(make(shards=5).path) as producer:
        assert producer.shard_for("a") == 177670 % 5
        for key, text in [
            ("10.1000/xyz",) * 2,
            ("𝒳é雨" * 9,) * 2,
            (42, "42"),
            ([1, "a"], '[1,"a"]'),
        ]:
            assert producer.shard_for(key) == reference(text)
