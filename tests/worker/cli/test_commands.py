import subprocess
import sys

import pytest
import urllib3

from tests.helpers.servers import Service, descendants, is_alive, until


@pytest.mark.parametrize(
    ("arguments", "unused"),
    [
        (["--help"], "sqlglot rq redis rich numpy msgspec"),
        (["search", "recipes", "rice"], "sqlglot rq redis rich numpy babel waitress urllib3"),
    ],
)
def test_a_command_loads_only_what_it_uses(porter_kitchen, arguments, unused):
    command = [sys.executable, "-X", "importtime", "-m", "ftsync", *arguments]
    trace = subprocess.run(
        command, cwd=porter_kitchen.folder, capture_output=True, text=True, check=True
    ).stderr
    loaded = {line.rpartition("|")[2].strip() for line in trace.splitlines()}
    assert "click" in loaded
    assert loaded & set(unused.split()) == set()


@pytest.mark.server
def test_status_watch_draws_sparklines(kitchen):
    kitchen.write("UPDATE recipes SET title = 'Waiting'")
    watch = Service(kitchen.folder, "status", "--watch")
    until(lambda: watch.log.count("lag trend") > 1)
    assert watch.stop() == 0
    assert "█" in watch.log


@pytest.mark.server
@pytest.mark.long
def test_the_demo_shows_search_following_each_edit_and_can_keep_running(tmp_path):
    demo = Service(tmp_path, "demo", "--keep-running", "--listen", "127.0.0.1:0")
    try:
        until(lambda: "Writing steadily" in demo.log or demo.process.poll() is not None, 90)
        url = f"{demo.url}/metrics"
        until(
            lambda: (
                b'ftsync_searches_total{index="recipes",outcome="ok"} 0'
                not in urllib3.request("GET", url).data
            )
        )
        family = descendants(demo.process.pid)
    finally:
        assert demo.stop() == 0, demo.log
    assert not any(map(is_alive, family))
    saffron = [line.endswith("no hits") for line in demo.log.splitlines() if "'saffron'" in line]
    assert saffron == [True, False, True]
    assert "'quince' → Quince tart" in demo.log
    assert "Les abeilles en ville" in demo.log
    assert "nothing here searches by meaning" in demo.log
