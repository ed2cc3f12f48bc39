"""The scheduler on real files, with no server and a clock that the test controls."""

from collections import deque

import pytest

from ftsync.queue import scheduler as scheduling
from ftsync.queue import shards
from ftsync.queue.scheduler import Need
from ftsync.storage.locks import locked
from ftsync_producers.shared.changes import broker
from tests.helpers.harness import NOTES, fts
from tests.helpers.scheduling import Clock, run_directly, scheduler_for

QUERY = "SELECT id, body FROM notes"
INSERT = "INSERT INTO notes (id, body) VALUES (1, 'lantern')"
VECTORS = {
    "kind": "vector",
    "query": QUERY,
    "key": "id",
    "dimensions": 8,
    "embedder": "tests.helpers.embedders:embed",
}


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def start(make, clock):
    """Returns a project, and a scheduler that has done all its work."""

    def start(indexes=None, **settings):
        project = make(NOTES, indexes=indexes or {"notes": fts(QUERY)}, **settings).apply()
        scheduler = project.keep(scheduler_for(project, clock))
        run_directly(scheduler)
        return project, scheduler

    return start


def test_an_idle_shard_needs_no_job(start, clock):
    _, scheduler = start()
    began = clock.now
    assert run_directly(scheduler, burst=False, max_idle_seconds=3) == []
    assert 3 < clock.now - began <= 3 + 2 * scheduling.WATCHING_POLL_SECONDS


def test_one_job_drains_every_shard(start):
    project, scheduler = start(shards=3)
    for shard in range(3):
        project.write(INSERT, shard=shard)
    assert scheduler.survey().needs == [Need(0, "live", "drain")]
    scheduler.functions["drain"](0)
    assert project.search("lantern") == [1, 1, 1]


def test_a_commit_during_a_wait_is_noticed(start, clock):
    project, scheduler = start()
    writes = deque([INSERT])
    clock.on_sleep = lambda: writes and project.write(writes.pop())
    assert Need(0, "live", "drain") in run_directly(scheduler, burst=False, max_idle_seconds=1)
    assert project.search("lantern") == [1]


def test_a_job_that_the_queue_loses_is_enqueued_again(start):
    project, scheduler = start()
    project.write(INSERT)
    enqueued = []

    def dequeue():
        return enqueued[-1] if len(enqueued) == 3 else None

    job = scheduler.next_job(dequeue, lambda need: not enqueued.append(need), burst=True)
    assert enqueued == [Need(0, "live", "drain")] * 3
    scheduler.functions[job.job](job.shard)
    assert project.search("lantern") == [1]


def test_live_edits_come_before_maintenance_and_embedding(start):
    project, scheduler = start({"notes": fts(QUERY), "near": VECTORS}, shards=2)
    project.write(INSERT)
    scheduler.functions["drain"](0)
    project.write(INSERT, shard=1)
    project.configure(schedule={"maintain_seconds": 3600})
    needs = project.keep(scheduler_for(project, Clock())).survey().needs
    assert [need.job for need in needs] == ["drain", "maintain", "maintain", "embed"]


def test_a_worker_does_only_the_work_of_its_own_queues(start, clock):
    project, scheduler = start({"near": VECTORS})
    key = broker.key(project.syncs[0].config.project, 0, "embed")
    embedding = project.keep(scheduler_for(project, clock, [key]))
    project.write(INSERT)
    assert embedding.survey().needs == []
    scheduler.functions["drain"](0)
    assert run_directly(embedding) == [Need(0, "embed", "embed")]


def test_a_shard_that_another_worker_has_locked_is_left_to_it(start):
    project, scheduler = start()
    project.write(INSERT)
    with locked(project.syncs[0].shard, "sync"):
        survey = scheduler.survey()
    assert (survey.needs, survey.cursors, survey.unfinished) == ([], {}, True)
    assert scheduler.survey().needs == [Need(0, "live", "drain")]


def test_a_failing_shard_rests_holds_up_no_other_and_fails_the_burst(start, clock):
    project, scheduler = start(shards=2)
    scheduler.close()
    project.sources[0].rename(project.folder / "away.db")
    project.write(INSERT, shard=1)
    began = clock.now
    run_directly(scheduler)
    assert project.search("lantern") == [1]
    assert scheduler.left_behind
    assert scheduler.shards.stalls[0][0] == scheduling.BURST_ATTEMPTS
    assert clock.now - began >= (scheduling.BURST_ATTEMPTS - 1) * shards.RETRY_SECONDS


def test_a_worker_that_is_stopping_starts_no_job(start, clock):
    project, _ = start()
    project.write(INSERT)
    assert run_directly(project.keep(scheduler_for(project, clock, stopping=lambda: True))) == []
    assert project.search("lantern") == []
