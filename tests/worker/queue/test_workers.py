"""Real Redis and real RQ workers, and what happens when either goes wrong."""

import os
import pickle
import resource
import signal
import sqlite3
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from rq import Callback, Queue

from ftsync.config import load_config
from ftsync.queue.worker import Serializer
from ftsync_producers.shared.changes import broker
from tests.helpers.harness import NOTES, delete_with_companions, fts, outbox_capture
from tests.helpers.servers import Service, descendants, freeze, is_alive, until

pytestmark = pytest.mark.server

STREAM = "ftsync:kitchen:0:events"


def edit(kitchen, title="Edited"):
    kitchen.write("UPDATE recipes SET title = ? WHERE id = 1", title)


def assert_syncs(kitchen, title="Edited"):
    edit(kitchen, title)
    assert kitchen.producer.wait(30) == 0
    assert kitchen.search(title) == [1]


def workers(kitchen):
    return kitchen.json("status")["shards"][0]["workers"]


@outbox_capture
def test_events_travel_from_producer_through_redis_to_rq(make_kitchen, redis):
    kitchen = make_kitchen(redis=redis.url, relay={"worker": False})
    edit(kitchen, "Secret")
    ((_, fields),) = until(lambda: redis.client.xrange(STREAM))
    assert b"changes" in fields[b"rows"]
    assert b"Secret" not in fields[b"rows"]
    kitchen.start()
    assert_syncs(kitchen)
    (key,) = redis.client.smembers("rq:workers")
    until(lambda: redis.client.hget(key, "successful_job_count"))


@outbox_capture
def test_with_the_workers_relay_off_an_unpublished_row_waits(make_kitchen, redis):
    kitchen = make_kitchen(redis=redis.url, relay={"worker": False, "producer": False})
    edit(kitchen)
    kitchen.cli("run", "--burst")
    assert kitchen.search("edited") == []


@outbox_capture
def test_the_workers_relay_finds_what_was_never_published(make_kitchen, redis):
    kitchen = make_kitchen(redis=redis.url, relay={"producer": False})
    kitchen.start()
    assert_syncs(kitchen)
    assert not redis.client.exists(STREAM)


@outbox_capture
def test_a_long_transaction_is_found_after_its_commit(make_kitchen, redis):
    kitchen = make_kitchen(redis=redis.url, relay={"worker": False})
    kitchen.start()
    db = kitchen.plain()
    db.execute("UPDATE recipes SET title = 'Slow' WHERE id = 1")
    kitchen.producer.touch(db, "recipes", 1)
    with pytest.raises(AssertionError):
        until(lambda: redis.client.exists(STREAM) or kitchen.search("slow"), timeout=2)
    db.commit()
    until(lambda: kitchen.search("slow"))


@outbox_capture
def test_entries_that_come_late_twice_or_from_another_history(make_kitchen, redis):
    kitchen = make_kitchen(redis=redis.url, relay={"worker": False, "producer": False})
    for key in (1, 2, 3):
        kitchen.write("UPDATE recipes SET title = 'Edited' WHERE id = ?", key)
    for last, rows in [(2, '[[2, 0, 0, "{}"]]'), (4, "not json"), (3, "[]"), (4, "[]"), (99, "[]")]:
        redis.client.xadd(STREAM, {"outbox": last, "rows": rows})
    kitchen.cli("run", "--burst")
    kitchen.assert_exact()
    assert (kitchen.count("events"), kitchen.failures()) == (3, [])


def test_the_stock_rq_commands_work(make_kitchen, redis):
    kitchen = make_kitchen(redis=redis.url)
    worker = Service(
        kitchen.folder, "worker", "-w", "ftsync.Worker", "--url", redis.url, module="rq.cli"
    )
    try:
        assert_syncs(kitchen)
        info = subprocess.check_output(
            [sys.executable, "-m", "rq.cli", "info", "--url", redis.url], text=True
        )
    finally:
        assert worker.stop() == 0, worker.log
    assert "ftsync:kitchen:0:live" in info
    assert "1 workers" in info


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGKILL])
def test_no_process_outlives_the_supervisor(kitchen, number):
    kitchen.forks = False
    service = kitchen.start("--workers", 2)
    until(lambda: workers(kitchen) == 2)
    # A worker that is starting may have a short-lived child of its own.
    family = until(lambda: len(pids := descendants(service.process.pid)) == 4 and pids)
    assert service.stop(number) == (-number if number == signal.SIGKILL else 0)
    until(lambda: not any(map(is_alive, family)))
    assert "Traceback" not in service.log
    kitchen.cli("run", "--burst")
    assert not broker.embedded_socket(load_config(kitchen.path).project).parent.exists()


def test_the_embedded_server_is_private_shared_and_taken_over(kitchen):
    first = kitchen.start()
    until(lambda: workers(kitchen) == 1)
    socket = broker.embedded_socket(load_config(kitchen.path).project)
    assert [stat.S_IMODE(path.stat().st_mode) for path in (socket, socket.parent)] == [0o600, 0o700]
    kitchen.cli("run", "--burst")
    second = kitchen.start()
    until(lambda: workers(kitchen) == 2)
    # The second supervisor starts one worker and no server. A new worker briefly runs `ldconfig`.
    until(lambda: len(descendants(second.process.pid)) == 1)
    first.stop()
    until(lambda: workers(kitchen) == 1)
    assert_syncs(kitchen)


def test_a_worker_killed_mid_job_is_replaced_and_its_event_applied_once(kitchen):
    service, lock = kitchen.start(), kitchen.keep(sqlite3.connect(kitchen.index_files[0]))
    assert_syncs(kitchen, "Before")
    lock.execute("BEGIN IMMEDIATE")
    edit(kitchen)
    os.kill(service.workers()[0], signal.SIGKILL)
    lock.rollback()
    kitchen.producer.wait(10)
    assert (kitchen.search("edited"), kitchen.count("events")) == ([1], 2)


def test_the_hash_of_a_killed_workers_job_expires(make_kitchen, redis):
    kitchen = make_kitchen(redis=redis.url)
    kitchen.keep(sqlite3.connect(kitchen.index_files[0])).execute("BEGIN IMMEDIATE")
    edit(kitchen)
    kitchen.start()

    def started_and_expiring():
        jobs = redis.client.scan_iter("rq:job:*", _type="hash")
        return [
            k
            for k in jobs
            if redis.client.hget(k, "status") == b"started" and redis.client.ttl(k) > 0
        ]

    until(started_and_expiring)


def test_a_lock_held_beyond_the_busy_timeout_loses_nothing(kitchen):
    lock = kitchen.keep(sqlite3.connect(kitchen.index_files[0]))
    lock.execute("BEGIN IMMEDIATE")
    service = kitchen.start()
    edit(kitchen)
    until(lambda: "database is locked" in service.log)
    lock.rollback()
    kitchen.producer.wait(30)
    assert kitchen.search("edited") == [1]


def test_a_full_disk_loses_nothing(notes):
    service = notes.start()
    until(lambda: workers(notes))
    (worker,) = service.workers()
    before = resource.prlimit(worker, resource.RLIMIT_FSIZE, (50_000, resource.RLIM_INFINITY))
    notes.write("INSERT INTO notes (id, body) VALUES (1, 'big ' || hex(randomblob(500000)))")
    until(lambda: "is stalled" in service.log)
    resource.prlimit(worker, resource.RLIMIT_FSIZE, before)
    assert (notes.producer.wait(30), notes.search("big")) == (0, [1])


@pytest.mark.parametrize("fault", ["stopped", "frozen", "flushed", "out of memory"])
def test_work_goes_on_through_a_redis_fault_and_returns_to_it(make_kitchen, redis, fault):
    kitchen = make_kitchen(redis=redis.url)
    service = kitchen.start()
    assert_syncs(kitchen, "Before")
    pids = service.workers()
    begin, end = {
        "stopped": (redis.stop, redis.start),
        "frozen": (redis.freeze, redis.thaw),
        "flushed": (redis.client.flushall, lambda: None),
        "out of memory": (
            lambda: redis.client.config_set("maxmemory", 1),
            lambda: redis.client.config_set("maxmemory", 0),
        ),
    }[fault]
    begin()
    assert_syncs(kitchen, "During")
    assert kitchen.json("status")["redis_reachable"] is (fault in ("flushed", "out of memory"))
    end()
    assert_syncs(kitchen, "After")
    until(lambda: workers(kitchen) == 1)
    assert service.workers() == pids


def test_a_redis_that_is_full_of_events_is_drained(make_kitchen, redis):
    kitchen = make_kitchen(redis=redis.url)
    kitchen.bypass("UPDATE recipes SET title = 'Direct' WHERE id = 1")
    for _ in range(300):
        redis.client.xadd(STREAM, {"event": '{"index": "recipes", "key": 1}' + " " * 20_000})
    redis.client.config_set("maxmemory", redis.client.info()["used_memory"] // 2)
    kitchen.start()
    until(lambda: workers(kitchen) == 1)
    assert (kitchen.producer.wait(30), kitchen.search("direct")) == (0, [1])


def test_a_queued_job_whose_hash_is_gone(make_kitchen, redis):
    kitchen = make_kitchen(redis=redis.url)
    redis.client.rpush("rq:queue:ftsync:kitchen:0:live", "vanished")
    assert kitchen.json("status")["shards"][0]["queues"]["live"] == 1
    edit(kitchen)
    kitchen.cli("run", "--burst")
    assert kitchen.search("edited") == [1]


def test_the_stream_is_bounded_while_workers_are_down_and_trimmed_after(make_kitchen, redis):
    kitchen = make_kitchen(redis=redis.url)
    for _ in range(broker.MAX_STREAM_ENTRIES):
        redis.client.xadd(STREAM, {"outbox": 1, "rows": "[]"})
    edit(kitchen)
    kitchen.producer.close()
    assert redis.client.xlen(STREAM) == broker.MAX_STREAM_ENTRIES
    kitchen.cli("run", "--burst")
    assert (kitchen.search("edited"), redis.client.xlen(STREAM), redis.client.keys("rq:job*")) == (
        [1],
        1,
        [],
    )


@outbox_capture
def test_a_wiped_stream_that_carried_direct_events_is_a_reconcile(make_kitchen, redis):
    kitchen = make_kitchen(redis=redis.url)
    event = {"event": '{"index": "recipes", "key": 1}'}
    redis.client.xadd(STREAM, event)
    assert kitchen.json("status")["shards"][0]["pending_events"] == 1
    kitchen.cli("wait", "--timeout", 0, status=1)
    kitchen.cli("run", "--burst")
    kitchen.bypass("UPDATE recipes SET title = 'Wiped' WHERE id = 1")
    redis.client.xadd(STREAM, event)
    kitchen.cli("verify")
    redis.client.flushall()
    kitchen.cli("run", "--burst")
    assert (kitchen.search("wiped"), kitchen.count("reconciles", "stream_reset")) == ([1], 1)


def test_wait_ends_when_the_direct_event_it_waits_for_is_wiped(make_kitchen, redis):
    kitchen, event = make_kitchen(redis=redis.url), {"event": '{"index": "recipes", "key": 1}'}
    redis.client.xadd(STREAM, event)
    kitchen.cli("run", "--burst")
    kitchen.bypass("UPDATE recipes SET title = 'Wiped' WHERE id = 1")
    redis.client.xadd(STREAM, event)
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(kitchen.producer.wait, 30)
        until(lambda: "cmdstat_xrevrange" in redis.client.info("commandstats"))
        redis.client.flushall()
        kitchen.start()
        assert (waiting.result(), kitchen.search("wiped")) == (0, [1])


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_foreign_and_pickled_jobs_are_rejected_without_running(make_kitchen, redis):
    kitchen = make_kitchen(redis=redis.url)
    trap = str(kitchen.folder / "ran")
    (kitchen.folder / "callbacks.py").write_text(f"import os\nos.mkdir({trap!r})")
    queue = Queue("ftsync:kitchen:0:live", redis.client, serializer=Serializer)
    jobs = [
        queue.enqueue("os.mkdir", trap),
        Queue(queue.name, redis.client).enqueue("ftsync.jobs.drain", Trap(trap)),
        queue.enqueue(
            "ftsync.jobs.drain",
            0,
            on_success=Callback("callbacks.f"),
            on_failure=Callback("callbacks.f"),
        ),
    ]
    redis.client.hset(jobs[0].key, "meta", pickle.dumps(Trap(trap)))
    kitchen.start(env={"PYTHONPATH": str(kitchen.folder)})
    assert_syncs(kitchen)
    assert [redis.client.hget(job.key, "status") for job in jobs] == [b"failed"] * 3
    assert not Path(trap).exists()


def test_projects_share_a_redis_but_a_second_database_under_one_name_is_refused(
    make_kitchen, start_redis
):
    redis = start_redis(password="hunter2")
    production, staging, other = (
        make_kitchen(redis=redis.url, name=name) for name in ("kitchen", "kitchen", "other")
    )
    service = production.start()
    other.start()
    assert_syncs(production, "One")
    assert_syncs(other, "Two")
    assert (production.count("events"), other.count("events")) == (1, 1)
    refused = staging.start()
    assert refused.process.wait(30) == 2
    assert "for a different database" in refused.log
    assert "hunter2" not in service.log + refused.log
    service.stop()
    staging.cli("run", "--burst")


def test_a_newcomer_that_finds_redis_wiped_does_not_oust_the_incumbent(make_kitchen, redis):
    production, staging = (make_kitchen(redis=redis.url) for _ in range(2))
    service = production.start()
    until(lambda: workers(production))
    (worker,) = service.workers()
    freeze(worker)
    redis.client.flushall()
    intruder = staging.start()
    until(lambda: workers(staging))
    os.kill(worker, signal.SIGCONT)
    assert intruder.process.wait(30) == 2
    assert_syncs(production)


def test_deleting_the_index_file_with_its_locks_ousts_nobody(make_kitchen, redis):
    kitchen = make_kitchen(redis=redis.url)
    until(kitchen.start().has_started_workers)
    owner = until(lambda: redis.client.get("ftsync:kitchen:0:owner"))
    delete_with_companions(kitchen.index_files[0])
    assert_syncs(kitchen)
    until(lambda: redis.client.get("ftsync:kitchen:0:owner") not in (None, owner))
    kitchen.cli("run", "--burst")


def test_a_replacement_worker_waits_for_a_typo_in_the_config_to_be_mended(kitchen):
    service = kitchen.start()
    until(lambda: workers(kitchen))
    kitchen.path.write_text("databases = [")
    os.kill(service.workers()[0], signal.SIGKILL)
    until(lambda: "ftsync.toml" in service.log)
    kitchen.configure()
    assert_syncs(kitchen)


def test_a_wrong_password_is_named_and_not_shown(make_kitchen, start_redis):
    url = start_redis(password="hunter2").url.replace("hunter2", "hunter3")
    output = make_kitchen(redis=url).cli("status").output
    assert ("refuses the password" in " ".join(output.split()), "hunter" in output) == (True, False)


@pytest.mark.parametrize("option", ["protocol=3", "decode_responses=True"])
def test_options_in_the_url_do_not_change_how_replies_are_read(make_kitchen, redis, option):
    kitchen = make_kitchen(redis=f"{redis.url}?{option}", relay={"worker": False})
    kitchen.start()
    assert_syncs(kitchen)


def test_a_burst_that_is_suspended_does_not_claim_success(make_kitchen, redis):
    redis.client.set("rq:suspended", 1)
    make_kitchen(redis=redis.url).cli("run", "--burst", status=1)


def test_many_workers_serve_one_shard(kitchen, capture):
    until(kitchen.start("--workers", 3).has_started_workers)
    for number in range(200):
        kitchen.write(
            "INSERT INTO ingredients VALUES (NULL, ?, ?, 'more', NULL)", number % 3 + 1, number
        )
    kitchen.producer.wait(30)
    kitchen.assert_exact()
    # A page scan counts as one event, however many commits it finds.
    assert kitchen.count("events") == 200 or capture == "wal"


@pytest.mark.long
def test_two_workers_share_many_shards_while_one_has_bulk_work(make, redis):
    index = fts("SELECT id, body FROM notes")
    project = make(NOTES, shards=12, redis=redis.url, indexes={"notes": index}).apply()
    project.start("--workers", 2)
    connections = [project.connect(shard) for shard in range(12)]
    many = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 5000)"
    project.write(f"{many} INSERT INTO notes (body) SELECT 'bulk' FROM n", shard=3)
    for number in range(240):
        with connections[number * 5 % 12] as db:
            db.execute("INSERT INTO notes (body) VALUES ('live')")
    project.producer.wait(60)
    project.assert_exact()
    assert project.searcher.search("notes", "live").total == 240


def test_a_suspended_worker_stops_when_it_is_told_to(make_kitchen, redis):
    kitchen = make_kitchen(redis=redis.url)
    worker = Service(
        kitchen.folder, "worker", "-w", "ftsync.Worker", "--url", redis.url, module="rq.cli"
    )
    assert_syncs(kitchen)
    redis.client.set("rq:suspended", 1)
    edit(kitchen, "Again")
    until(lambda: "suspended" in worker.log)
    assert worker.stop() == 0
