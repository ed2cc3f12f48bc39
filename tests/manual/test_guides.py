"""The guides' code, against the real frameworks."""

import os
import sqlite3
import subprocess
from contextlib import closing

import pytest

from tests.helpers.reader import blocks, follow

pytestmark = pytest.mark.long

OUR_TABLES = "SELECT name FROM sqlite_master WHERE name GLOB '_ftsync_*' AND type = 'table'"


def column(path, sql):
    with closing(sqlite3.connect(path)) as db:
        return sorted(value for (value,) in db.execute(sql))


def type_in(folder, commands):
    follow(folder, [("sh", commands)])


def remove_lines(path, word):
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(line for line in lines if word not in line))


def test_django(tmp_path):
    follow(tmp_path, blocks("django.md"))
    type_in(tmp_path, "python manage.py test")  # with the last run's index file in place
    assert column(tmp_path / "db.search.sqlite3", "SELECT rowid FROM notes_note_fts") == [1]


def test_django_with_the_outbox(tmp_path):
    *steps, (_, settings) = blocks("django.md")
    after_init = 1 + next(n for n, (_, text) in enumerate(steps) if "ftsync init" in text)
    steps[after_init:after_init] = [
        ("sh", """sed -i 's/^capture = .*/capture = "outbox"/' ftsync.toml"""),
        ("python", f"# mysite/settings.py, at the end\n{settings}"),
    ]
    in_tests = ('{"databases": [database]}', '{"databases": [database], "capture": "wal"}')
    follow(tmp_path, [(language, text.replace(*in_tests)) for language, text in steps])
    assert column(tmp_path / "db.sqlite3", OUR_TABLES) == ["_ftsync_outbox", "_ftsync_watch"]


def test_alembic_keeps_our_tables_only_when_told(tmp_path):
    follow(tmp_path, blocks("sqlalchemy.md"))
    assert column(tmp_path / "shop.db", OUR_TABLES) == ["_ftsync_outbox", "_ftsync_watch"]
    remove_lines(tmp_path / "alembic" / "env.py", "include_name=")
    with pytest.raises(subprocess.CalledProcessError):
        type_in(tmp_path, "alembic check")


@pytest.mark.skipif(not os.environ.get("FTSYNC_TEST_NODE"), reason="needs FTSYNC_TEST_NODE")
def test_drizzle_kit_keeps_our_tables_only_when_told(tmp_path):
    (tmp_path / "node_modules").symlink_to(os.environ["FTSYNC_TEST_NODE"])
    follow(tmp_path, blocks("drizzle.md"))
    remove_lines(tmp_path / "ftsync.toml", "capture =")
    type_in(tmp_path, "ftsync apply; npx drizzle-kit push --force")
    assert column(tmp_path / "blog.db", OUR_TABLES) == ["_ftsync_outbox", "_ftsync_watch"]
    remove_lines(tmp_path / "drizzle.config.js", "tablesFilter")
    type_in(tmp_path, "npx drizzle-kit push --force")
    assert column(tmp_path / "blog.db", OUR_TABLES) == []


def test_leaving_triggers(tmp_path):
    follow(tmp_path, blocks("leaving-triggers.md"))
    assert column(tmp_path / "blog.db", "SELECT name FROM sqlite_master") == ["posts"]
