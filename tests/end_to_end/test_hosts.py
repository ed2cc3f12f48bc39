"""Two hosts, each a folder with its own shard, against one Redis."""

import shutil
import signal
import subprocess

import pytest

from ftsync import Searcher
from tests.helpers.harness import NOTES, fts
from tests.helpers.servers import free_port, freeze, until

pytestmark = pytest.mark.long

SENTINEL = """sentinel monitor main 127.0.0.1 {port} 1
sentinel auth-pass main hunter2
sentinel down-after-milliseconds main 500
sentinel failover-timeout main 2000
"""


@pytest.fixture
def make_hosts(make, monkeypatch):
    monkeypatch.setenv("FTSYNC_TOKEN", "shared")

    def make_hosts(url):
        ports = free_port(), free_port()
        remote = {str(shard): f"http://127.0.0.1:{port}" for shard, port in enumerate(ports)}
        index = fts("SELECT id, body FROM notes")
        settings = {
            "redis": url,
            "remote": remote,
            "remote_timeout_seconds": 1,
            "relay": {"worker": False},
        }
        hosts = [make(NOTES, shards=2, indexes={"notes": index}, **settings) for _ in ports]
        services = []
        for shard, host in enumerate(hosts):
            host.sources[1 - shard].unlink()
            services.append(
                host.apply().start("--shards", shard, "--listen", f"127.0.0.1:{ports[shard]}")
            )
            assert services[-1].url == remote[str(shard)]
        return hosts, services

    return make_hosts


def write_on_both(hosts, word, first_key):
    for shard, host in enumerate(hosts):
        host.write(
            "INSERT INTO notes (id, body) VALUES (?, ?)", first_key + shard, word, shard=shard
        )
    for host in hosts:
        host.producer.wait(45)
    assert [host.search(word) for host in hosts] == [[first_key, first_key + 1]] * 2


@pytest.mark.skipif(not shutil.which("redis-server"), reason="needs redis-server, for Sentinel")
def test_sync_and_search_go_on_through_a_sentinel_failover(make_hosts, start_redis, tmp_path):
    keywords = {"binary": "redis-server", "password": "hunter2"}
    master = start_redis("--repl-diskless-sync-delay", "0", port=free_port(), **keywords)
    replica = start_redis(
        "--replicaof",
        "127.0.0.1",
        str(master.port),
        "--masterauth",
        "hunter2",
        port=free_port(),
        **keywords,
    )
    until(lambda: replica.client.info()["master_link_status"] == "up")
    (tmp_path / "sentinel.conf").write_text(SENTINEL.format(port=master.port))
    sentinel = start_redis(
        str(tmp_path / "sentinel.conf"), "--sentinel", port=free_port(), binary="redis-server"
    )
    until(
        lambda: [
            r for r in sentinel.client.sentinel_slaves("main") if r["master-link-status"] == "ok"
        ]
    )
    hosts, services = make_hosts(f"redis+sentinel://:hunter2@127.0.0.1:{sentinel.port}/main")
    write_on_both(hosts, "before", 0)
    master.stop()
    write_on_both(hosts, "after", 2)
    until(
        lambda: replica.client.info()["role"] == "master" and replica.client.smembers("rq:workers")
    )
    write_on_both(hosts, "later", 4)
    assert "hunter2" not in "".join(service.log for service in services)


def test_a_host_that_hangs_or_refuses_gives_a_partial_result(make_hosts, redis, monkeypatch):
    hosts, services = make_hosts(redis.url)
    write_on_both(hosts, "word", 0)
    freeze(services[1].process.pid)
    page = hosts[0].searcher.search("notes", "word")
    services[1].process.send_signal(signal.SIGCONT)
    assert (page.total, page.partial, page.unavailable[0]["shard"]) == (1, True, 1)
    monkeypatch.setenv("FTSYNC_TOKEN", "wrong")
    with Searcher(hosts[0].path) as searcher:
        assert "Bearer" in searcher.search("notes", "word").unavailable[0]["error"]


@pytest.mark.skipif(
    not (shutil.which("redis-server") and shutil.which("openssl")),
    reason="needs redis-server and openssl, for TLS",
)
def test_redis_over_tls(make_kitchen, start_redis, tmp_path):
    key, certificate, port = tmp_path / "key.pem", tmp_path / "cert.pem", free_port()
    request = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(
        [*request.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True
    )
    options = [
        "--tls-port",
        str(port),
        "--tls-cert-file",
        certificate,
        "--tls-key-file",
        key,
        "--tls-auth-clients",
        "no",
    ]
    start_redis(*options, binary="redis-server", password="hunter2")
    kitchen = make_kitchen(
        redis=f"rediss://:hunter2@127.0.0.1:{port}?ssl_ca_certs={certificate}",
        relay={"worker": False},
    )
    kitchen.start()
    kitchen.write("UPDATE recipes SET title = 'Encrypted' WHERE id = 1")
    assert (kitchen.producer.wait(30), kitchen.search("encrypted")) == (0, [1])
