"""Servers that a worker cannot simply use: demoted, clustered, or behind an ACL."""

import re

import pytest

from tests.helpers.harness import get, scrape
from tests.helpers.reader import page_text
from tests.helpers.servers import free_port, until

pytestmark = [pytest.mark.server, pytest.mark.long]


def test_a_failover_behind_one_address(make_kitchen, start_redis, tmp_path):
    old, new, address = start_redis(), start_redis(port=free_port()), tmp_path / "redis"
    address.symlink_to(old.folder / "redis.sock")
    kitchen = make_kitchen(redis=f"unix://{address}", relay={"worker": False})
    service = kitchen.start()
    kitchen.write("UPDATE recipes SET title = 'Before' WHERE id = 1")
    kitchen.producer.wait(30)
    assert scrape(service.url)["ftsync_redis_up",] == 1
    old.client.replicaof("127.0.0.1", new.port)
    assert scrape(service.url)["ftsync_redis_up",] == 0
    address.unlink()
    address.symlink_to(new.folder / "redis.sock")

    def edit_and_look():
        kitchen.write("UPDATE recipes SET title = 'After ' || random() WHERE id = 1")
        return kitchen.search("after") and new.client.exists("ftsync:kitchen:0:owner")

    until(edit_and_look)
    assert scrape(service.url)["ftsync_redis_up",] == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--cluster-enabled", "yes"], "cluster mode"),
        (["--user", "default", "on", "nopass", "~ftsync:*", "+@all"], "rq:*"),
    ],
)
def test_a_server_that_cannot_be_used_is_named_everywhere(
    make_kitchen, start_redis, options, cause
):
    kitchen = make_kitchen(redis=start_redis(*options, port=free_port(below=55_000)).url)
    service = kitchen.start()
    kitchen.write("UPDATE recipes SET title = 'Still' WHERE id = 1")
    assert cause in kitchen.cli("wait", "--timeout", 30).stderr
    assert kitchen.search("still") == [1]
    assert cause in kitchen.json("status")["redis_error"]
    assert cause in get(f"{service.url}/healthz").json()["problems"][0]
    assert cause in service.log


def test_the_documented_acl_is_enough(make_kitchen, redis):
    manual = page_text("redis.md")
    redis.client.execute_command(*re.search(r"^ACL SETUSER .*", manual, re.MULTILINE)[0].split())
    url = redis.url.replace("://", "://ftsync:PASSWORD@")
    kitchen = make_kitchen(redis=url, relay={"worker": False})
    service = kitchen.start()
    kitchen.write("UPDATE recipes SET title = 'Allowed' WHERE id = 1")
    kitchen.cli("wait", "--timeout", 30)
    until(lambda: get(f"{service.url}/healthz").status == 200)
    kitchen.cli("run", "--burst")
    service.stop()
    denied = [
        dict(zip(e[::2], e[1::2], strict=True)) for e in redis.client.execute_command("ACL", "LOG")
    ]
    assert [entry[b"object"] for entry in denied] == []
