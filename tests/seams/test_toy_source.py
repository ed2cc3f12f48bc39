"""A source that finds changes in a log table, which the application appends to."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import orjson
import pytest

from ftsync.indexfile import meta
from ftsync.sources.interface import Feed, Source
from ftsync.sync.intake import Delivery, Entry, Intake
from ftsync_producers.shared.config.project import CAPTURES
from ftsync_producers.shared.state import now_ms
from tests.helpers.harness import NOTES, fts, wal_capture
from tests.helpers.scheduling import run_burst, run_directly, scheduler_for

SCHEMA = f"""{NOTES} INSERT INTO notes (id, body) VALUES (1, 'first');
             CREATE TABLE log (id INTEGER PRIMARY KEY, note INTEGER)"""
EDIT = "UPDATE notes SET body = 'second'; INSERT INTO log (note) VALUES (1)"


class LogFeed(Feed):
    applied = 0

    def has_news(self, source, state):
        is_poll_due = now_ms() - (state.polled_at or 0) > 200  # `wait` counts the polls
        new = source.execute("SELECT 1 FROM log WHERE id > ?", (self.applied,)).fetchone()
        return is_poll_due or bool(new)

    def take(self, turn, replaced, delivery, poll):
        intake, self.applied = Intake(), meta.get(turn.db, "log", int) or 0
        for number, key in turn.source.execute("SELECT * FROM log WHERE id > ?", (self.applied,)):
            intake.add(orjson.dumps({"index": "notes", "key": key}), now_ms())
            self.applied = number
        meta.put(turn.db, "log", self.applied)
        turn.state.polled_at = turn.started_at
        return intake

    def forget(self):
        self.applied = 0


class LogSource(Source):
    def feed(self):
        return LogFeed()


@pytest.fixture
def make_notes(make, monkeypatch):
    monkeypatch.setitem(CAPTURES, "log", f"{__name__}:LogSource")
    indexes = {"notes": fts("SELECT id, body FROM notes")}
    return lambda capture: make(SCHEMA, indexes=indexes, capture=capture).apply()


@wal_capture
def test_workers_and_every_command_use_it(make_notes):
    project = make_notes("log")
    assert project.search("first") == [1]

    project.bypass(EDIT)
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(project.producer.wait, 20)
        with closing(scheduler_for(project, time, stopping=waiting.done)) as scheduler:
            run_directly(scheduler, burst=False)
    assert waiting.result() == 0
    assert (project.search("first"), project.search("second")) == ([], [1])
    assert project.count("events") == 1

    (shard,) = project.json("status")["shards"]
    assert (shard["capture"], shard["problems"]) == ("log", [])
    for command in ("explain", "verify", "maintain", "remove"):
        project.cli(command)
    assert not project.index_files[0].exists()


@wal_capture
def test_a_change_that_it_does_not_report_is_drift(make_notes):
    project = make_notes("log")
    project.bypass("UPDATE notes SET body = 'unlogged'")
    run_burst(project)
    assert project.search("unlogged") == []
    assert project.json("verify", status=1)["drift"] == 1


@wal_capture
def test_a_shard_can_switch_to_it_and_back(make_notes):
    project = make_notes("wal")
    for capture, word in (("log", "second"), ("wal", "third")):
        project.bypass(f"UPDATE notes SET body = '{word}'")
        project.configure(capture=capture)
        assert f'switches to capture = "{capture}"' in project.cli("apply").output
        assert project.search(word) == [1]
        assert project.json("status")["shards"][0]["capture"] == capture


@wal_capture
def test_an_unknown_source_is_an_error(make_notes):
    project = make_notes("log")
    del CAPTURES["log"]
    assert 'capture: write "wal" or "outbox"' in project.cli("status", status=2).stderr
    project.configure(capture="wal")
    assert 'was built with capture = "log"' in project.cli("verify", status=2).stderr


@wal_capture
def test_entries_on_the_stream_are_applied_although_its_feed_ignores_them(make_notes):
    project = make_notes("log")
    project.bypass("UPDATE notes SET body = 'touched'")
    touch = Entry("5-0", None, orjson.dumps({"index": "notes", "key": 1}))
    due = project.syncs[0].step(Delivery("0-0", [Entry("4-0", None, b"", [1]), touch], reset=False))
    assert (due.stream_cursor, project.search("touched")) == ("5-0", [1])


@wal_capture
def test_a_source_whose_news_comes_from_elsewhere_is_never_taken_for_idle(make_notes, monkeypatch):
    def is_recorded_as_idle():
        project.syncs[0].source.release()
        return bool(project.index_rows("SELECT 1 FROM meta WHERE key = 'idle'"))

    project = make_notes("wal")
    assert is_recorded_as_idle()
    del project.syncs
    monkeypatch.setattr(LogSource, "changes_write_the_file", False)
    project.configure(capture="log")
    project.apply().sync()
    assert not is_recorded_as_idle()
