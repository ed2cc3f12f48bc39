import os
import re
import signal
import socket
import threading
from contextlib import ExitStack
from http.client import HTTPConnection

import pytest

from ftsync.config import load_config
from ftsync.http import server
from ftsync.http.app import App
from ftsync.http.server import serving
from tests.helpers import embedders
from tests.helpers.harness import NOTES, fts, get, scrape
from tests.helpers.servers import until

pytestmark = pytest.mark.server


@pytest.fixture
def url(kitchen):
    config = load_config(kitchen.path)
    with serving(config, config.project.shards, "127.0.0.1:0", expect_workers=False) as url:
        yield url


def test_search_gives_the_same_json_as_the_command(kitchen, url):
    assert get(
        f"{url}/search/recipes?q=rice&locale=&match=&limit=1&offset=1"
    ).json() == kitchen.json("search", "recipes", "rice", "--limit", 1, "--offset", 1)


def test_the_page_is_served_with_the_files_that_it_names_and_no_others(url):
    page = get(f"{url}/")
    assert "default-src 'none'" in page.headers["Content-Security-Policy"]
    named = re.findall(r'(?:src|href)="([^"]+)"', page.data.decode())
    assert {get(f"{url}/{name}").status for name in named} == {200}
    for path in ("%2e%2e/page.py", "..%2fapp.py", "main.js%00", ""):
        assert get(f"{url}/page/{path}").status == 404


@pytest.mark.parametrize(
    ("path", "status", "reason"),
    [
        ("recipes?filters=", 400, "filters: is not usable JSON"),
        ("recipes?q=a&limit=101", 400, "limit must be a whole number from 0 to 100"),
        ("recipes?q=a&offset=-1", 400, "offset must be"),
        ("recipes?q=a&match=fuzzy", 400, "match must be one of"),
        ("recipes?q=(&match=raw", 400, "FTS5 cannot read"),
        ("recipes?q=a&limt=1", 400, 'Did you mean "limit"'),
        ("recipes?q=%ff", 400, "UTF-8"),
        ("recipes?q=a&filter.title=x", 400, "not an unindexed column"),
        pytest.param("recipes?q=" + "a" * 1001, 400, "longer than 1,000", id="long"),
        ("nothing?q=a", 404, 'no index "nothing"'),
    ],
)
def test_bad_parameters_get_a_reason(url, path, status, reason):
    response = get(f"{url}/search/{path}")
    assert (response.status, reason in response.json()["error"]) == (status, True)
    assert not any("nothing" in str(series) for series in scrape(url))


@pytest.mark.parametrize(
    ("token", "sent", "status"),
    [
        (None, "", 401),
        (None, "Bearer ", 401),
        ("s3", "", 401),
        ("s3", "Bearer é", 401),
        ("s3", "Bearer s3", 200),
    ],
)
def test_beyond_loopback_search_needs_the_token(kitchen, monkeypatch, token, sent, status):
    monkeypatch.setenv("FTSYNC_TOKEN", token or "")
    config, statuses = load_config(kitchen.path), []
    app = kitchen.keep(App(config, config.project.shards, loopback=False, expect_workers=False))
    for path in ("/search/recipes", "/page/overview", "/metrics", "/"):
        request = {
            "REQUEST_METHOD": "GET",
            "PATH_INFO": path,
            "QUERY_STRING": "q=rice",
            "HTTP_AUTHORIZATION": sent,
        }
        app(request, lambda line, _: statuses.append(int(line[:3])))
    assert statuses == [status, status, 200, 200]


@pytest.mark.parametrize(
    ("host", "token", "status"),
    [
        ("example.invalid", "", 403),
        ("127.0.0.1.example.invalid:9464", "", 403),
        ("[", "", 403),
        ("example.invalid", "s3", 200),
        ("Proxy.invalid:443", "", 200),
        ("localhost:9464", "", 200),
        ("[::1]:9464", "", 200),
    ],
)
def test_on_loopback_a_foreign_host_name_is_refused(make_kitchen, host, token, status):
    kitchen = make_kitchen(allowed_hosts=["proxy.invalid"])
    url = kitchen.start(command="serve", env={"FTSYNC_TOKEN": token}).url
    headers = {"Host": host, "Authorization": f"Bearer {token}"}
    search = get(f"{url}/search/recipes?q=rice", headers=headers)
    assert (search.status, b"allowed_hosts" in search.data) == (status, status == 403)
    assert (get(f"{url}/shards/kitchen/search?0", headers=headers).status == 403) == (status == 403)
    assert get(f"{url}/page/overview", headers=headers).status == status
    assert [get(url + path, headers=headers).status for path in ("/metrics", "/healthz")] == [
        200
    ] * 2


def test_a_search_makes_one_request_for_all_the_shards_of_a_host(make, monkeypatch):
    rows, indexes = (
        "INSERT INTO notes VALUES (1, 'word', 0)",
        {"n": fts("SELECT id, body FROM notes")},
    )
    host, requests, route = make(NOTES + rows, shards=6, indexes=indexes).apply(), [], App._route
    host.index_files[4].unlink()
    monkeypatch.setattr(App, "_route", lambda *both: requests.append(both[1]) or route(*both))
    config = load_config(host.path)
    with serving(config, config.project.shards, "127.0.0.1:0", expect_workers=False) as url:
        client = make(shards=6, indexes=indexes, remote=dict.fromkeys("012345", url))
        for source in client.sources:
            source.unlink()
        pages = [client.searcher.search("n", "word") for _ in range(3)]
    assert [(p.total, [gap["shard"] for gap in p.unavailable]) for p in pages] == [(5, [4])] * 3
    assert (len(requests), len({request["REMOTE_PORT"] for request in requests})) == (3, 1)


def test_health_answers_while_searches_hang_and_clients_keep_their_connections(make, monkeypatch):
    index = {"kind": "vector", "query": "SELECT id, body FROM notes", "key": "id", "dimensions": 8}
    project = make(
        NOTES, indexes={"v": index | {"embedder": "tests.helpers.embedders:embed"}}
    ).apply()
    config, release = load_config(project.path), threading.Event()
    monkeypatch.setattr(embedders, "meanwhile", release.wait)
    monkeypatch.setattr(server, "MAX_CONNECTIONS", 60)
    with (
        serving(config, config.project.shards, "127.0.0.1:0", expect_workers=False) as url,
        ExitStack() as stack,
    ):
        stack.callback(release.set)
        for path in ["/nothing"] * 100 + ["/search/v?q=a"] * 20:
            client = HTTPConnection(url.removeprefix("http://"), timeout=20)
            stack.callback(client.close)
            client.request("GET", path)
            if path == "/nothing":
                client.getresponse().read()
        assert get(f"{url}/healthz", timeout=20).status == 200


def test_a_port_in_use_is_a_clear_error(kitchen):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert (
            "Cannot listen on"
            in kitchen.cli(
                "run", "--listen", f"127.0.0.1:{taken.getsockname()[1]}", status=2
            ).stderr
        )


def test_lag_rises_with_no_worker_and_no_redis_and_is_zero_when_idle(kitchen, url):
    lag, pending = ("ftsync_lag_seconds", ("shard", "0")), ("ftsync_pending_events", ("shard", "0"))
    assert (scrape(url)[lag], scrape(url)["ftsync_redis_up",]) == (0, 0)
    kitchen.write("UPDATE recipes SET title = 'Late' WHERE id = 1")
    first = scrape(url)
    assert (first[pending], first[lag] > 0) == (1, True)
    until(lambda: scrape(url)[lag] > first[lag] + 0.1)
    kitchen.sync()
    after = scrape(url)
    assert (after[lag], after[pending], after["ftsync_events_total", ("shard", "0")]) == (0, 0, 1)
    assert (
        after["ftsync_entities_total", ("index", "recipes"), ("outcome", "written"), ("shard", "0")]
        == 4
    )
    assert after["ftsync_failed_entities", ("index", "recipes"), ("shard", "0")] == 0
    assert (
        after["ftsync_sync_latency_seconds_count",],
        after["ftsync_sync_latency_seconds_sum",] > 0.1,
    ) == (1, True)


@pytest.mark.long
def test_counters_never_fall_over_restarting_workers_and_no_files_pile_up(kitchen, url):
    def own_files():
        # The source's WAL files come and go, so the folder is listed only once.
        return {path for path in kitchen.folder.iterdir() if not path.match("app.db-*")}

    service, earlier, files = kitchen.start(), {}, None
    for number in range(200):
        kitchen.write("UPDATE recipes SET title = ? WHERE id = 1", str(number))
        kitchen.producer.wait(30)
        if number % 70 == 20:
            files = files or own_files()
            os.kill(service.workers()[0], signal.SIGKILL)
        if number % 10 == 9:
            now = {
                k: v
                for k, v in scrape(url).items()
                if k[0].endswith(("_total", "_count", "_bucket"))
            }
            assert [series for series in earlier if now[series] < earlier[series]] == []
            earlier = now
    assert earlier["ftsync_events_total", ("shard", "0")] == 200
    assert own_files() == files


def test_healthz_really_checks(kitchen, url, monkeypatch):
    assert get(f"{url}/healthz").json() == {"ok": True, "problems": []}
    kitchen.write("UPDATE recipes SET title = 'Late'")
    with monkeypatch.context() as patch:
        patch.setattr("ftsync.problems.MAX_LAG_SECONDS", 0)
        assert "s behind" in get(f"{url}/healthz").json()["problems"][0]
    kitchen.bypass("DROP TABLE steps")
    kitchen.sync()
    assert get(f"{url}/healthz").json()["problems"] == ["Index recipes is paused on shard 0."]
    kitchen.index_files[0].unlink()
    assert get(f"{url}/healthz").status == 503
    assert scrape(url)["ftsync_shard_up", ("shard", "0")] == 0
