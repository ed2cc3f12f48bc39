import pytest

from tests.helpers.harness import fts, outbox_capture
from tests.helpers.servers import until

SCHEMA = """
    CREATE TABLE docs (id INTEGER PRIMARY KEY, body, deleted_at);
    CREATE TABLE pins (doc REFERENCES docs, deleted_at);
"""
FORMATS = [
    "strftime('%s', {})",
    "strftime('%s', {}) + 0",
    "strftime('%s', {}) * 1000",
    "datetime({})",
    "strftime('%Y-%m-%dT%H:%M:%SZ', {})",
    "julianday({})",
]
INDEXES = {"docs": fts("SELECT id, body FROM docs")}


@pytest.mark.parametrize("stamp", FORMATS)
def test_only_rows_past_their_retention_in_named_tables_are_purged(make, stamp):
    old, recent = (stamp.format(f"'now', '-{days} days'") for days in (31, 29))
    rows = f"""INSERT INTO docs VALUES (1, 'x', {old}), (2, 'x', {recent}), (3, 'x',
        NULL), (4, 'x', 0), (5, 'x', 'no'), (6, 'x', {old});
               INSERT INTO pins VALUES (6, {old})"""
    project = make(SCHEMA + rows, indexes=INDEXES, retention={"docs": {}}).apply()
    assert project.json("maintain", "--dry-run")["shards"][0]["purged"] == {"docs": 2}
    assert len(project.rows("SELECT * FROM docs")) == 6
    report = project.json("maintain")["shards"][0]
    assert (report["purged"], report["kept"]) == ({"docs": 1}, {"docs": 1})
    project.sync()
    assert project.search("x") == [2, 3, 4, 5, 6]
    project.configure(retention={"docs": {"days": 1}, "pins": {}})
    assert project.json("maintain")["shards"][0]["purged"] == {"pins": 1, "docs": 2}


@outbox_capture
def test_the_outbox_is_trimmed_segments_are_merged_and_space_is_given_back(notes):
    for number in range(12):
        notes.write("INSERT INTO notes (id, body) VALUES (?, hex(randomblob(20000)))", number)
        notes.sync()
    notes.write("DELETE FROM notes WHERE id > 0")
    notes.sync()
    report = notes.json("maintain", "--vacuum")["shards"][0]
    assert (report["outbox_trimmed"], notes.rows("SELECT count(*) FROM _ftsync_outbox")) == (
        13,
        [(1,)],
    )
    assert notes.index_rows("SELECT count(DISTINCT segid) FROM notes_fts_idx") == [(1,)]
    assert sum(report["after"].values()) < sum(report["before"].values()) / 2
    assert notes.producer.wait(0) == notes.count("reconciles", "broken_history") == 0


def test_a_retention_mistake_is_named(make):
    project = make(SCHEMA, indexes=INDEXES, retention={"docs": {"column": "deleted"}}).apply()
    assert (
        'retention.docs: column: there is no "deleted". Did you mean "deleted_at"?'
        in project.cli("maintain", status=2).stderr
    )


@pytest.mark.server
def test_workers_maintain_only_where_the_config_opts_in(make):
    project = make(
        SCHEMA + "INSERT INTO docs VALUES (1, 'x', '2001-01-01')",
        indexes=INDEXES,
        retention={"docs": {}},
    ).apply()
    project.cli("run", "--burst")
    assert project.search("x") == [1]
    project.configure(schedule={"maintain_seconds": 3600})
    project.start()
    until(lambda: project.search("x") == [])


def test_a_cascade_is_reported_and_never_takes_a_live_row_of_a_named_table(make):
    schema = """
        CREATE TABLE docs (id INTEGER PRIMARY KEY, body, deleted_at);
        CREATE TABLE pins (doc REFERENCES docs ON DELETE CASCADE, deleted_at);
        CREATE TABLE parts (doc REFERENCES docs ON DELETE CASCADE);
        INSERT INTO docs VALUES (1, 'x', '2001-01-01'), (2, 'x', '2001-01-01');
        INSERT INTO pins VALUES (1, NULL);
        INSERT INTO parts VALUES (1), (2), (2)"""
    project = make(schema, indexes=INDEXES, retention={"docs": {}, "pins": {}}).apply()
    report = project.json("maintain")["shards"][0]
    assert (report["purged"]["docs"], report["kept"], report["cascaded"]) == (1, {"docs": 1}, 2)
    assert project.rows("SELECT doc FROM pins UNION ALL SELECT doc FROM parts") == [(1,), (1,)]


@pytest.mark.server
def test_a_long_purge_does_not_hold_up_live_edits(make):
    rows = """WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 200000)
              INSERT INTO pins SELECT NULL, '2001-01-01' FROM n"""
    settings = {"retention": {"pins": {}}, "schedule": {"maintain_seconds": 3600}}
    project = make(SCHEMA + rows, indexes=INDEXES, **settings).apply()
    project.start()
    until(lambda: project.rows("SELECT min(rowid) FROM pins") != [(1,)])
    project.write("INSERT INTO docs VALUES (1, 'fresh', NULL)")
    until(lambda: project.search("fresh"))
    assert project.rows("SELECT 1 FROM pins LIMIT 1")
