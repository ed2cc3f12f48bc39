"""Configs as mappings and with variables, and `catch_up`."""

import logging
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from ftsync import ConfigError, Searcher, catch_up
from ftsync.config import load_config
from ftsync_producers import Producer
from ftsync_producers.shared.changes import broker
from tests.helpers.harness import NOTES, fts

INDEXES = {"notes": fts("SELECT id, body FROM notes")}


@pytest.fixture
def mapping(tmp_path, capture):
    with closing(sqlite3.connect(tmp_path / "app.db")) as db:
        db.executescript(NOTES)
    databases = (tmp_path / "app.db",)
    return {
        "name": "t",
        "databases": databases,
        "redis": None,
        "capture": capture,
        "indexes": INDEXES,
    }


@pytest.mark.parametrize("capture", ["outbox", "wal"])
def test_a_mapping_is_written_synced_and_searched_in_one_process(mapping, caplog):
    given = repr(mapping)
    with (
        Producer(mapping) as producer,
        Searcher(mapping) as searcher,
        closing(producer.connect()) as db,
    ):
        for word in ("kettle", "lantern", "harbour"):
            with db:
                db.execute("REPLACE INTO notes (id, body) VALUES (1, ?)", (word,))
            assert catch_up(mapping) == 0
            assert [hit.fields for hit in searcher.search("notes", None).hits] == [{"body": word}]
    assert repr(mapping) == given
    assert [
        r.message
        for r in caplog.records
        if r.levelno >= logging.WARNING and r.name != "ftsync.slow"
    ] == []


def test_catch_up_applies_a_changed_config_and_counts_failures(mapping):
    catch_up(mapping)
    with closing(sqlite3.connect(mapping["databases"][0])) as db, db:
        db.execute("""INSERT INTO notes (body) VALUES ('["a"]'), ('no list')""")
    mapping["indexes"] = {"notes": INDEXES["notes"] | {"lists": ["body"]}}
    assert catch_up(mapping) == 1


def test_catch_up_loads_no_queue(mapping):
    mapping["databases"] = [str(mapping["databases"][0])]
    script = f"import ftsync, sys; ftsync.catch_up({mapping}); print({{'rq', 'redis'}} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_a_mapping_keeps_the_folder_that_it_was_given_in(mapping, tmp_path, monkeypatch):
    catch_up(mapping)
    monkeypatch.chdir(tmp_path)
    with Searcher(mapping | {"databases": ["app.db"]}) as searcher:
        monkeypatch.chdir("/")
        assert searcher.search("notes", "x").total == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"databases": [":memory:"]}, "an in-memory database cannot be indexed"),
        (
            {"databases": ["file:memorydb_default?mode=memory&cache=shared"]},
            "an in-memory database",
        ),
        ({"databases": "app.db"}, "databases: expected a list"),
        ({"databases": [object()]}, "databases"),
        ({"index": {}}, 'Did you mean "indexes"'),
        ({"name": "a\0"}, "NUL"),
        ({"databases": ["${UNSET}/a.db"]}, "databases: the variable UNSET is not set"),
        ({"redis": "${UNSET:-${OTHER}}"}, "cannot contain another variable"),
    ],
)
def test_a_bad_mapping_is_refused(mapping, change, message):
    with pytest.raises(ConfigError, match=f"<mapping>: .*{message}"):
        catch_up(mapping | change)


def test_a_mapping_that_holds_itself_is_refused(mapping):
    mapping["remote"] = mapping
    with pytest.raises(ConfigError, match="nested too deeply"):
        Producer(mapping)


def test_variables_expand_in_paths_and_urls_and_never_in_sql(make, monkeypatch):
    query = "SELECT id, '${FOLDER}' AS body FROM notes"
    project = make(
        databases=["${FOLDER}/${EMPTY:-a}.db", "$${FOLDER}$x.db"],
        redis="${UNSET:-}",
        migrations="${FOLDER}",
        remote={"1": "http://${UNSET:-127.0.0.1:1}"},
        indexes={"notes": {"query_file": "${FOLDER}.sql", "key": "id"}},
    )
    (project.folder / "data.sql").write_text(query)
    monkeypatch.setenv("FOLDER", "data")
    monkeypatch.setenv("EMPTY", "")
    config = load_config(project.path)
    assert config.project.databases == (
        project.folder / "data/a.db",
        project.folder / "${FOLDER}$x.db",
    )
    assert (config.project.redis_url, config.settings.migrations) == (None, "data")
    assert (config.remote, config.indexes["notes"].query) == ({1: "http://127.0.0.1:1"}, query)


def test_a_producer_needs_only_the_variables_that_it_reads(make):
    project = make(NOTES, indexes={"notes": {"query_file": "${UNSET}", "key": "id"}})
    assert project.connect().execute("SELECT count(*) FROM notes").fetchone() == (0,)


def test_two_databases_of_one_config_share_no_embedded_server(make, monkeypatch):
    project, sockets = make(databases=["${DB:-app.db}"]), []
    for database in ("", str(project.sources[0]), "test.db"):
        monkeypatch.setenv("DB", database)
        sockets.append(broker.embedded_socket(load_config(project.path).project))
    assert sockets[0] == sockets[1] != sockets[2]


@pytest.mark.parametrize("capture", ["outbox", "wal"])
def test_a_connection_to_memory_warns_once(mapping, caplog):
    with Producer(mapping) as producer:
        for name in (":memory:", "file:memorydb_default?mode=memory&cache=shared"):
            with closing(
                sqlite3.connect(name, uri=True, factory=producer.connection_factory)
            ) as db:
                db.executescript(f"{NOTES} INSERT INTO notes (body) VALUES ('kept')")
    (warning,) = caplog.messages
    assert "An in-memory database is never indexed" in warning
