"""`ftsync run` with shards on a local D1."""

import os
import random
import signal
import subprocess
import sys
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import pytest

from tests.helpers.d1 import TOKEN, changed, localized, needs_workerd, series
from tests.helpers.d1_writes import INDEXES, SCHEMA, writing_meanwhile
from tests.helpers.harness import ROOT, example, fts, get, scrape
from tests.helpers.servers import until

pytestmark = needs_workerd

NOTES = (
    "CREATE TABLE notes (id INTEGER PRIMARY KEY, body TEXT); INSERT INTO notes VALUES (1, 'first')"
)
NOTE = localized("SELECT id, body FROM notes")
JOIN = (
    "SELECT p.* FROM publications p JOIN search_projections sp ON sp.entity_type = 'publication' "
    "AND sp.entity_id = p.id AND sp.locale IN (?, ?) AND sp.field = 'title' "
    "AND LOWER(sp.content) LIKE ? GROUP BY p.id"
)


@pytest.fixture
def make_notes(make_d1):
    def make(shards=1, **d1):
        return make_d1(
            NOTES, shards=shards, indexes={"note": NOTE}, d1={"poll_seconds": 0.1} | d1
        ).apply()

    return make


def edit(project, body, shard=0):
    project.d1.write(["UPDATE notes SET body = ?", body], changed("notes", {"id": 1}), shard=shard)


def problems(project, shard=0):
    return project.json("status")["shards"][shard]["problems"]


def test_all_three_kinds_follow_a_write(make_d1):
    schema, settings = example("library")
    titles = "SELECT id, title ->> 'en' AS title FROM publications"
    settings["indexes"] |= {
        "words": fts(titles),
        "meaning": {"kind": "vector", "query": titles, "key": "id", "dimensions": 8}
        | {"embedder": "tests.helpers.embedders:embed"},
    }
    project = make_d1(schema, **settings).apply()
    service = project.start(env={"PYTHONPATH": str(ROOT)})
    title = '{"en": "Bees in cities", "pt": "Abelhas nas cidades"}'
    insert = ["INSERT INTO publications (id, title) VALUES ('doi', ?)", title]
    project.d1.write(insert, changed("publications", {"id": "doi"}))
    project.cli("wait", "--timeout", 60)
    assert project.d1.rows(JOIN, "pt", "en", "%abelhas%") == [("doi", title, None, 1, None)]
    for index in ("publication", "words", "meaning"):
        assert project.search("bees", index) == ["doi"]
        page = get(f"{service.url}/search/{index}?q=bees").json()
        assert ([hit["key"] for hit in page["hits"]], page["degraded"]) == (["doi"], False)
    assert get(f"{service.url}/healthz").status == 200


def test_a_producer_waits_for_the_way_to_d1_and_back(make_notes):
    project = make_notes(poll_seconds=50)
    edit(project, "second")
    with pytest.raises(TimeoutError):
        project.producer.wait(timeout=0)
    project.d1.fail(DB_0={"delayMs": 300, "only": "INSERT INTO search_projections"})
    project.start()
    assert project.producer.wait(timeout=60) == 0
    assert project.found("second") == [1]
    edit(project, '{"en": "cut')
    assert project.producer.wait(timeout=60) == 1
    assert project.d1.rows("SELECT * FROM search_projections") == []


def test_a_wait_counts_an_entity_that_d1_refuses(make_notes):
    project = make_notes()
    project.d1.write("ALTER TABLE search_projections ADD extra CHECK (content != 'refused')")
    project.start()
    edit(project, "refused")
    report = project.json("wait", "--timeout", 20)
    assert (report["caught_up"], report["failed"]) == (True, 1)


@pytest.mark.long
def test_one_request_polls_every_shard_and_a_restart_writes_nothing(make_notes):
    project = make_notes(shards=3)
    project.d1.requests()
    service, seen = project.start(), []

    def polls():
        seen.extend(project.d1.requests())
        return [request for request in seen if len(request["databases"]) == 3]

    until(lambda: len(polls()) > 10)
    assert {request["read"] for request in polls()} == {3}
    assert sum(request["written"] for request in seen) == 0
    assert [shard["lag_seconds"] for shard in project.json("status")["shards"]] == [0] * 3
    edit(project, "polled", shard=2)
    until(lambda: project.found("polled"))
    metrics = scrape(service.url)
    assert metrics["ftsync_d1_rows_read_total", ("hop", "poll"), ("shard", "1")] > 10
    service.stop()
    assert "ERROR" not in service.log


@pytest.mark.long
def test_the_metrics_count_what_d1_bills(make_d1):
    project = make_d1(NOTES, indexes={"note": NOTE}).apply()

    def counted():
        d1 = project.json("status")["shards"][0]["d1"]
        return d1["rows_read"], d1["rows_written"]

    read, written = counted()
    edit(project, "second")
    project.d1.requests()
    assert project.start("--burst").process.wait(60) == 0
    billed = project.d1.requests()
    assert counted() == (
        read + sum(r["read"] for r in billed),
        written + sum(r["written"] for r in billed),
    )
    assert project.found("second") == [1]
    assert "DB_0" in project.cli("status").stdout


@pytest.mark.long
@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"error": "D1 DB reset because its code was updated."}, "its code was updated"),
        ({"delayMs": 60_000}, "timed out"),
        ({"loseReply": True}, "Network connection lost"),
        (
            {"error": "daily row write limit", "only": "INSERT INTO search_projections"},
            "write limit",
        ),
    ],
    ids=["failing", "slow", "losing replies", "out of writes"],
)
def test_a_failing_database_blocks_no_other(make_notes, fault, cause):
    project = make_notes(shards=2, timeout_seconds=2)
    service = project.start()
    project.cli("wait", "--timeout", 60)
    project.d1.fail(DB_0=fault)
    edit(project, "held back")
    for body in ("one", "two"):
        edit(project, body, shard=1)
        until(lambda body=body: project.found(body))
    (problem,) = until(lambda: problems(project))
    assert (problem["cause"], cause in problem["detail"], problems(project, 1)) == ("d1", True, [])
    lag = "ftsync_lag_seconds", ("shard", "0")
    earlier = scrape(service.url)[lag]
    until(lambda: scrape(service.url)[lag] > earlier > 0)
    assert get(f"{service.url}/healthz").status == 503
    assert cause in project.cli("wait", "--timeout", 0.2, status=1).stderr
    project.d1.fail()
    until(lambda: project.found("held back") and not problems(project), 60)
    assert cause in service.log


@pytest.mark.long
@pytest.mark.parametrize("fault", ["down", "refusing"])
def test_a_failing_gateway_loses_nothing(make_notes, fault):
    project = make_notes()
    service = project.start()
    project.cli("wait", "--timeout", 60)
    project.d1.fail(gateway={"env": {"FTSYNC_TOKEN": "rotated"}})
    project.d1.requests()
    edit(project, "held back")
    if fault == "down":
        project.d1.stop()
        until(lambda: "cannot be reached (Connection refused)" in str(problems(project)))
        assert project.start("--burst").process.wait(60) == 1
        project.d1.start()
    else:
        seen = []
        until(
            lambda: (
                seen.extend(project.d1.requests())
                or (len(seen) > 4 and seen[-1]["at"] - seen[-2]["at"] > 1900)
            )
        )
        gaps = [later["at"] - earlier["at"] for earlier, later in pairwise(seen[-4:])]
        assert all(gap >= least for gap, least in zip(gaps, (250, 500, 1000), strict=True)), gaps
        assert "the token is wrong" in str(problems(project))
        assert project.searcher.search("note", "first").degraded
        project.d1.fail()
    project.cli("wait", "--timeout", 60)
    assert project.found("held back") == [1]
    assert (
        TOKEN
        not in service.log
        + project.cli("status").output
        + get(f"{service.url}/metrics").data.decode()
    )


@pytest.mark.long
def test_a_restore_heals_with_nobody_asking(make_notes):
    project = make_notes()
    project.d1.back_up()
    project.start()
    edit(project, "undone")
    until(lambda: project.found("undone"))
    project.d1.restore()
    until(lambda: project.search("first"), 60)
    project.cli("wait", "--timeout", 60)
    project.assert_published()


@pytest.mark.long
def test_bulk_work_keeps_to_its_rate_and_edits_pass_it(make_notes):
    project = make_notes(bulk_rows_per_second=20)
    project.start()
    project.d1.write(
        f"INSERT INTO notes SELECT i + 1, 'bulk' FROM {series(100_000)}", changed("notes")
    )
    until(lambda: project.found("bulk"))
    project.d1.write(
        "UPDATE notes SET body = 'urgent' WHERE id = 99999", changed("notes", {"id": 99_999})
    )
    until(lambda: project.found("urgent"))
    assert project.rows("SELECT count(*) < 5000 FROM notes") == [(1,)]


@pytest.mark.long
def test_the_schedule_finds_a_write_with_no_event(make_d1):
    project = make_d1(NOTES, indexes={"note": NOTE}, schedule={"reconcile_seconds": 1}).apply()
    service = project.start()
    project.d1.write("UPDATE notes SET body = 'unreported'")
    until(lambda: project.found("unreported"))
    assert scrape(service.url)["ftsync_drift_total", ("index", "note"), ("shard", "0")] >= 1


@pytest.mark.long
def test_racing_writes_killed_workers_and_a_wider_apply(make_d1):
    rng = random.Random(0)
    first = {name: INDEXES[name] for name in ("author", "remark")}
    project = make_d1(SCHEMA, shards=2, indexes=first, d1={"poll_seconds": 0.05}).apply()
    service = project.start("--workers", 1)
    for round_ in range(3):
        with writing_meanwhile(project.d1, rng):
            if round_ == 1:
                project.configure(indexes=INDEXES)
                project.apply()
            for _ in range(3):
                project.d1.requests()
                until(lambda: any(request["written"] for request in project.d1.requests()), 60)
                project.d1.fail(DB_1={"loseReply": True, "times": 1})
                with suppress(ProcessLookupError):
                    os.kill(rng.choice(until(service.workers)), signal.SIGKILL)
        project.cli("wait", "--timeout", 60)
        project.assert_published()
    assert project.json("verify")["ok"]


@pytest.mark.long
def test_the_example(tmp_path):
    env = os.environ | {
        "FTSYNC": str(Path(sys.executable).with_name("ftsync")),
        "TMPDIR": str(tmp_path),
    }
    output = subprocess.check_output(
        ["node", ROOT / "examples" / "d1" / "run.js"], env=env, text=True
    )
    before, after = output.split("PATCH")
    assert "abeilles&locale=fr-CA: 0 found" in before
    assert "10.5555/bees (shard 1, fr): Les abeilles en ville" in after
    assert list(tmp_path.glob("ftsync-d1-*")) == []
