"""The application and ftsync as two Unix users: no command leaves the application unable to write."""

import os
import pkgutil
import sqlite3
import tempfile
import traceback
from contextlib import closing
from importlib import import_module
from pathlib import Path

import pytest
from click.testing import CliRunner

import ftsync
from ftsync.cli.main import main
from tests.helpers.harness import NOTES, Project, fts

pytestmark = [
    pytest.mark.skipif(os.geteuid() != 0, reason="needs root, to become other users"),
    pytest.mark.filterwarnings("ignore:.*use of fork"),
]

APP, OPERATOR, SHARED = 61001, 61002, 61003
ROW = "INSERT INTO notes (body) VALUES ('word')"
COMMANDS = [
    *(
        "explain",
        "apply",
        "status",
        "wait --timeout 0",
        "verify",
        "verify --repair",
        "rebuild notes",
    ),
    *(
        "search notes word",
        "failed retry",
        "failed clear",
        "publish",
        "maintain --vacuum",
        "migrate",
    ),
    *("--config other.toml init app.db", "remove"),
]


def as_user(user, groups, action):
    """Return what `action` returns, as text. A fork, since Python may lie where others cannot read."""
    reading, writing = os.pipe()
    if (child := os.fork()) == 0:
        try:
            os.setgroups(groups)
            os.setgid(user)
            os.setuid(user)
            os.write(writing, str(action()).encode())
        except BaseException:
            os.write(writing, traceback.format_exc().encode())
        finally:
            os._exit(0)
    os.close(writing)
    with os.fdopen(reading) as result:
        text = result.read()
    os.waitpid(child, 0)
    return text


@pytest.fixture
def project(make, monkeypatch):
    for module in pkgutil.walk_packages(ftsync.__path__, "ftsync."):
        if not module.name.endswith("__main__"):
            import_module(module.name)
    with tempfile.TemporaryDirectory() as folder:
        settings = {"indexes": {"notes": fts("SELECT id, body FROM notes")}}
        # A first run as root loads all that the commands load lazily.
        for place in (Path(folder) / "trial", Path(folder)):
            made = Project(place, f"PRAGMA journal_mode = WAL; {NOTES} {ROW}", **settings)
            (place / "migrations").mkdir()
            monkeypatch.chdir(place)
            if place.name == "trial":
                list(map(run, COMMANDS))
        made.folder.chmod(0o777)
        yield made


def run(command):
    result = CliRunner().invoke(main, command.split(), input="", catch_exceptions=False)
    return f"{result.exit_code} {result.output}"


def application_writes(project, groups):
    def write():
        with closing(sqlite3.connect(project.sources[0])) as db, db:
            return db.execute("UPDATE notes SET views = views + 1").rowcount

    return as_user(APP, groups, write) == "1"


def test_another_user_is_refused_by_every_command(project):
    os.chown(project.sources[0], APP, APP)
    assert as_user(APP, [], lambda: run("apply")).startswith("0")
    for command in [*COMMANDS, "run --burst"]:
        output = as_user(OPERATOR, [], lambda: run(command))  # noqa: B023
        assert "Run ftsync as the file's owner" in " ".join(output.split()), command
        assert application_writes(project, []), command


@pytest.mark.parametrize(
    ("user", "owner", "mode"),
    [(0, APP, 0o644), (APP, APP, 0o644), (OPERATOR, APP, 0o664), (OPERATOR, OPERATOR, 0o664)],
    ids=["root", "the owner", "a member of the group", "an owner that shares with the group"],
)
def test_those_who_may_run_ftsync_lock_nobody_out(project, user, owner, mode):
    os.chown(project.sources[0], owner, SHARED)
    project.sources[0].chmod(mode)
    for command in COMMANDS:
        output = as_user(user, [SHARED], lambda: run(command))  # noqa: B023
        assert output.startswith("0"), (command, output)
        assert application_writes(project, [SHARED]), command


def test_an_error_in_a_read_only_folder_names_the_file_and_the_folder(project):
    os.chown(project.sources[0], APP, APP)
    run("apply")
    for companion in project.folder.glob("app.search.db-???"):
        companion.unlink()
    project.folder.chmod(0o555)
    for command in ("verify", "failed list", "search notes word"):
        output = as_user(APP, [], lambda: run(command))  # noqa: B023
        assert output.startswith("2 app.search.db: "), output
        assert f"must be able to write to {project.folder}" in output
