"""deploy/compose.yml as Compose reads it. Its services' commands run here, with no container."""

import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import closing, contextmanager
from functools import cache
from pathlib import Path

import pytest

from tests.helpers.harness import NOTES, ROOT, Project, get

INDEXES = {"notes": {"query": "SELECT id, body FROM notes", "key": "id", "tokenizer": "unicode61"}}


@cache
def compose():
    for command in (["docker-compose"], ["docker", "compose"]):
        if shutil.which(command[0]):
            usage = subprocess.run([*command, "config", "--help"], capture_output=True, text=True)
            if "--no-interpolate" in usage.stdout and "--format" in usage.stdout:
                return command
    pytest.skip("needs Docker Compose 2")


def services(**variables):
    """Every Compose command, `logs` and `down` included, begins by reading the file in this way."""
    options = ["--env-file", os.devnull, "--file", ROOT / "deploy" / "compose.yml"]
    command = [*compose(), *options, "config", "--format", "json"]
    result = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    return json.loads(result.stdout)["services"]


@pytest.fixture
def start(tmp_path, redis):
    """Starts a service's command, with a folder for its volume and local addresses for its network."""
    local = {
        "$$": "$",
        "/data": ".",
        "redis://redis:6379": redis.url,
        "0.0.0.0:9464": "127.0.0.1:0",
    }
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"

    def localized(text):
        return re.sub("|".join(map(re.escape, local)), lambda found: local[found[0]], text)

    @contextmanager
    def start(service):
        command = [*service["entrypoint"], *(service.get("command") or [])]
        variables = {name: localized(value) for name, value in service["environment"].items()}
        with subprocess.Popen(
            list(map(localized, command)),
            cwd=tmp_path,
            env=os.environ | variables | {"PATH": path},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        ) as process:
            try:
                yield process
            finally:
                process.terminate()

    # In place of the demo, which takes seconds to build.
    folder = tmp_path / "demo" / "recipes"
    with closing(Project(folder, NOTES, indexes=INDEXES, capture="outbox")) as project:
        project.apply()
    (tmp_path / "ready").touch()
    return start


def output_of(start, service):
    with start(service) as process:
        output = process.communicate()[0]
    assert process.returncode == 0, output
    return output


def search_statuses(start, service, *tokens):
    with start(service) as process:
        url = next(m[0] for line in process.stdout if (m := re.search(r"http://[\d.:]+\d", line)))
        return [
            get(f"{url}/search/notes?q=a", headers={"Authorization": f"Bearer {token}"}).status
            for token in tokens
        ]


def test_with_no_variable_set_a_token_is_made_shown_and_kept(start):
    stack = services()
    shown = output_of(start, stack["setup"])
    assert output_of(start, stack["setup"]) == shown
    token = shown.split()[-1]
    assert search_statuses(start, stack["workers"], token, "wrong") == [200, 401]
    assert stack["load"]["entrypoint"] == stack["workers"]["entrypoint"]


def test_the_users_own_token_is_used_and_never_printed(start):
    made = output_of(start, services()["setup"]).split()[-1]
    stack = services(FTSYNC_TOKEN="my own secret")
    shown = output_of(start, stack["setup"])
    assert "my own secret" not in shown
    assert made not in shown
    assert search_statuses(start, stack["workers"], "my own secret", made) == [200, 401]
