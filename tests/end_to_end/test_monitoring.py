"""The dashboards and alerts, against a real Prometheus."""

import json
import math
import re
import runpy
import shutil
import subprocess
from contextlib import suppress

import pytest
import urllib3

from tests.helpers.d1 import localized, needs_workerd
from tests.helpers.harness import NOTES, ROOT
from tests.helpers.reader import page_text
from tests.helpers.servers import free_port, until

needs_prometheus = pytest.mark.skipif(
    not (shutil.which("prometheus") and shutil.which("promtool")),
    reason="needs prometheus and promtool",
)
FOLDER = ROOT / "deploy" / "prometheus"
PANELS = [
    panel
    for file in sorted((ROOT / "dashboards").glob("*.json"))
    for panel in json.loads(file.read_text())["panels"]
    if panel["type"] != "row"
]
EXPRESSIONS = {target["expr"] for panel in PANELS for target in panel["targets"]}
OF_D1 = {expression for expression in EXPRESSIONS if "ftsync_d1_" in expression}


def test_the_dashboards_are_current_and_each_panel_says_what_bad_looks_like():
    generated = runpy.run_path(str(ROOT / "dashboards" / "generate.py"))["dashboards"]()
    assert generated == {
        file.name: file.read_text() for file in (ROOT / "dashboards").glob("*.json")
    }
    assert [
        p["title"]
        for p in PANELS
        if not (p["description"].startswith("Bad") and p["fieldConfig"]["defaults"]["unit"])
    ] == []


def test_each_variable_of_a_dashboard_has_its_own_id():
    for file in (ROOT / "dashboards").glob("*.json"):
        variables = json.loads(file.read_text())["templating"]["list"]
        assert [v["id"] for v in variables] == ["datasource", "project", "shard", "index"]


@needs_prometheus
@pytest.mark.parametrize(
    "command",
    ["check config prometheus.yml", "check rules alerts.yml", "test rules alerts.test.yml"],
)
def test_promtool_accepts_the_shipped_files(command):
    result = subprocess.run(
        ["promtool", *command.split()], cwd=FOLDER, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr


def test_every_alert_has_a_case_and_a_runbook_entry():
    cases, runbook = (
        (FOLDER / "alerts.test.yml").read_text(),
        page_text("runbook.md"),
    )
    alerts = re.findall(r"alert: (\w+)", (FOLDER / "alerts.yml").read_text())
    assert alerts
    assert [
        alert for alert in alerts if f'"{alert}"' not in cases or f"## {alert}\n" not in runbook
    ] == []


@pytest.fixture
def start_prometheus(tmp_path):
    processes = []

    def start(*urls):
        """The shipped files, with their waits cut to what a test can sit through."""
        config = (FOLDER / "prometheus.yml").read_text().replace("5s", "1s")
        targets = json.dumps([url.removeprefix("http://") for url in urls])
        (tmp_path / "prometheus.yml").write_text(config.replace('["workers:9464"]', targets))
        rules = re.sub(r"for: \w+", "for: 1s", (FOLDER / "alerts.yml").read_text())
        (tmp_path / "alerts.yml").write_text(rules.replace("> 30", "> 2"))
        address = f"127.0.0.1:{free_port()}"
        options = [
            f"--config.file={tmp_path}/prometheus.yml",
            f"--storage.tsdb.path={tmp_path}/data",
            f"--web.listen-address={address}",
        ]
        processes.append(subprocess.Popen(["prometheus", *options], stderr=subprocess.DEVNULL))

        def query(expression):
            expression = expression.replace("$__rate_interval", "30s").replace(
                "$project", "kitchen"
            )
            fields = {"query": re.sub(r"\$(shard|index)", ".*", expression)}
            with suppress(urllib3.exceptions.HTTPError):
                response = urllib3.request(
                    "GET", f"http://{address}/api/v1/query", fields=fields, retries=False
                )
                assert response.status in (200, 503), response.data
                values = (
                    [float(r["value"][1]) for r in response.json()["data"]["result"]]
                    if response.status == 200
                    else []
                )
                return [value for value in values if not math.isnan(value)]
            return []

        return query

    yield start
    for process in processes:
        process.kill()
        process.wait()


@pytest.mark.long
@needs_prometheus
def test_every_panel_has_data_and_stopping_the_workers_fires_the_alerts(
    make_kitchen, redis, start_prometheus
):
    kitchen = make_kitchen(redis=redis.url)
    workers, exporter = kitchen.start(), kitchen.start(command="serve")
    query = start_prometheus(workers.url, exporter.url)
    empty = EXPRESSIONS - OF_D1

    def load_and_look():
        kitchen.write("UPDATE recipes SET title = hex(randomblob(4)) WHERE id = 1")
        urllib3.request("GET", f"{exporter.url}/search/recipes?q=rice")
        empty.difference_update([expression for expression in empty if query(expression)])
        return not empty

    with suppress(AssertionError):
        until(load_and_look, 45)
    assert empty == set()
    subprocess.run(
        ["promtool", "check", "metrics"],
        input=urllib3.request("GET", f"{workers.url}/metrics").data,
        check=True,
    )

    lag, entities = (
        next(p for p in PANELS if p["title"] == title)["targets"][0]["expr"]
        for title in ("Lag", "Entities")
    )
    until(lambda: query("count(up == 1)") == [2])
    assert query(entities) == [3]
    firing = 'ALERTS{alertname=~"FtsyncLagHigh|FtsyncNoWorkers", alertstate="firing"}'
    workers.stop()
    kitchen.write("UPDATE recipes SET title = 'Waiting' WHERE id = 1")
    until(lambda: query(firing) == [1, 1])
    (earlier,) = query(lag)
    until(lambda: query(lag)[0] > earlier > 2)
    kitchen.start()
    until(lambda: query(lag) == [0] and not query(firing))


@pytest.mark.long
@needs_prometheus
@needs_workerd
def test_every_panel_of_d1_has_data(make_d1, start_prometheus):
    project = make_d1(NOTES, indexes={"note": localized("SELECT id, body FROM notes")}).apply()
    service = project.start()
    query = start_prometheus(service.url)
    assert OF_D1
    until(lambda: all(map(query, OF_D1)), 45)
    exported = urllib3.request("GET", f"{service.url}/metrics").data
    subprocess.run(["promtool", "check", "metrics"], input=exported, check=True)
