"""The application and ftsync as two Unix users: no command leaves the application unable to write."""

import importlib
import os
import sqlite3
import tempfile
import traceback
from contextlib import closing
from pathlib import Path

import pytest
from click.testing import CliRunner

from ftsync.cli.main import main
from tests.helpers import sql_folder
from tests.helpers.harness import NOTES, Project

pytestmark = [
    pytest.mark.long,
    pytest.mark.skipif(os.geteuid() != 0, reason="needs root, to become other users"),
    pytest.mark.filterwarnings("ignore:.*use of fork"),
]

APP, OPERATOR, SHARED = 61001, 61002, 61003
ROW = "INSERT INTO notes (body) VALUES ('word')"
INDEXES = {"notes": {"query": "SELECT id, body FROM notes", "key": "id", "tokenizer": "unicode61"}}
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


def import_as_root():
    """Python, its packages and the clone may all lie in a folder that only root can enter.

    Import statements and `import_module` both go through the function that this wraps.
    """
    find_and_load = importlib._bootstrap._find_and_load

    def as_root(*arguments):
        user = os.geteuid()
        os.seteuid(0)
        try:
            return find_and_load(*arguments)
        finally:
            os.seteuid(user)

    importlib._bootstrap._find_and_load = as_root


def as_user(user, groups, action):
    """Return what `action` returns, as text. A fork, since the user may be unable to start Python."""
    reading, writing = os.pipe()
    if (child := os.fork()) == 0:
        try:
            os.setgroups(groups)
            os.setgid(user)
            os.setresuid(
                user, user, 0
            )  # the saved id grants nothing until an import switches to it
            import_as_root()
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


@pytest.fixture(params=["outbox", "wal"])
def project(request, monkeypatch):
    # Not under TMPDIR, which may be private to root.
    with (
        tempfile.TemporaryDirectory(dir="/tmp") as top,
        sql_folder.copied_to(Path(top) / "sql") as sql,
    ):
        schema = f"PRAGMA journal_mode = WAL; {NOTES} {ROW}"
        made = Project(Path(top) / "project", schema, indexes=INDEXES, capture=request.param)
        (made.folder / "migrations").mkdir()
        for path in (sql.parent, *sql.parent.rglob("*")):  # whatever the umask is
            path.chmod(0o755 if path.is_dir() else 0o644)
        made.folder.chmod(0o777)
        monkeypatch.chdir(made.folder)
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
        # With WAL capture, the application's last write is waiting for a worker.
        assert output.startswith(("0", "1 Shard 0 did not catch up")), (command, output)
        assert application_writes(project, [SHARED]), command


def test_an_error_in_a_read_only_folder_names_the_file_and_the_folder(project):
    os.chown(project.sources[0], APP, APP)
    run("apply")
    for companion in project.folder.glob("app.search.db-???"):
        companion.unlink()
    project.folder.chmod(0o555)
    index = "app.search.db"
    for command, file in {
        "verify": "app.db",
        "failed list": index,
        "search notes word": index,
    }.items():
        output = as_user(APP, [], lambda: run(command))  # noqa: B023
        assert output.startswith(f"2 {file}: "), output
        assert f"must be able to write to {project.folder}" in output


def test_the_other_user_can_import_from_a_private_folder_but_not_read_it(tmp_path, monkeypatch):
    tmp_path.chmod(0o700)
    (tmp_path / "loaded_late.py").write_text("VALUE = 7")
    monkeypatch.syspath_prepend(tmp_path)

    def import_then_read():
        import loaded_late

        with pytest.raises(PermissionError):
            (tmp_path / "loaded_late.py").read_text()
        return loaded_late.VALUE

    assert as_user(APP, [], import_then_read) == "7"
