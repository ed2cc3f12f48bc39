"""The manual's examples run, and it leaves nothing out."""

import inspect
import re
import shutil
import sqlite3
from contextlib import closing

import click
import pytest
from prometheus_client import generate_latest

import ftsync
import ftsync_producers
from ftsync import config
from ftsync.cli.main import main
from ftsync.http.app import App
from ftsync.kinds.registry import KINDS, kind_named
from ftsync_producers.shared.config import project
from tests.helpers.harness import ROOT
from tests.helpers.reader import blocks, follow, page_text

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
COMMANDS, CONFIG, METRICS = map(page_text, ("commands.md", "config.md", "metrics.md"))


def test_getting_started(tmp_path):
    follow(tmp_path, blocks("getting-started.md"))
    assert [path.name for path in tmp_path.glob("*.db")] == ["shop.db"]


def test_the_search_page(tmp_path):
    follow(tmp_path, blocks("search-page.md"))
    assert (tmp_path / "shop.search.db").exists()


def test_the_page_on_testing(tmp_path):
    follow(tmp_path, [blocks("getting-started.md")[1], *blocks("testing.md")])
    assert [path.name for path in tmp_path.iterdir()] == ["ftsync.toml"]


@pytest.mark.skipif(not shutil.which("sqlite3"), reason="needs the sqlite3 shell")
@pytest.mark.long
def test_backing_up_restoring_and_resetting(tmp_path):
    back_up, restore, reset, copy, _ = blocks("source-files.md")

    def finds(word, total):
        found = f"ftsync search products {word} --json | grep -Eq '\"total\": ?{total}\\b'"
        return "sh", f"ftsync wait --timeout 30\n{found}"

    start = [blocks("getting-started.md")[0], ("sh", "ftsync init shop.db"), ("sh", "ftsync run\n")]
    edit = "sh", """sqlite3 -cmd '.timeout 5000' shop.db "DELETE FROM products WHERE id = 2\""""
    lamps = [finds("lamp", 1), reset, finds("lamp", 0), copy, finds("lamp", 1)]
    follow(tmp_path, [*start, back_up, edit, finds("vase", 0), restore, finds("vase", 1), *lamps])
    assert not (tmp_path / "shop.db-wal").exists()


@pytest.mark.long
def test_the_other_pages(tmp_path):
    pages = [
        step
        for page in ("indexes", "searching", "writing", "operating")
        for step in blocks(f"{page}.md")
    ]
    follow(tmp_path, [blocks("getting-started.md")[0], *pages])
    with closing(sqlite3.connect(tmp_path / "shop.search.db")) as db:
        assert db.execute("SELECT name, maker FROM products_fts").fetchall() == [
            ("Floor lamp", "Eastern Glass")
        ]


def commands(group, prefix="ftsync"):
    for name, command in group.commands.items():
        if isinstance(command, click.Group):
            yield from commands(command, f"{prefix} {name}")
        else:
            yield f"{prefix} {name}", command


def test_every_command_and_option_is_documented():
    for name, command in commands(main):
        (row,) = re.findall(rf"^\| `{name}\b.*?`", COMMANDS, re.MULTILINE)
        options = {p.opts[0] for p in command.params if isinstance(p, click.Option)} - {"--config"}
        assert set(re.findall(r"--[\w-]+", row)) == options, name


def test_every_config_key_and_variable_is_documented():
    kinds = (
        project.ProjectSettings,
        project.Relays,
        project.D1Settings,
        config.Settings,
        config.Schedule,
        config.Retention,
        config._Tables,
    )
    keys = {name for kind in kinds for name in kind.__struct_fields__}.union(
        *(kind_named(name).spec.config_keys() for name in KINDS)
    )
    sources = [*(ROOT / "worker").rglob("*.py"), *(ROOT / "producers").rglob("*.py")]
    keys |= {name for file in sources for name in re.findall(r"FTSYNC_[A-Z\d_]+", file.read_text())}
    assert [key for key in keys if f"`{key}`" not in CONFIG] == []


def test_every_metric_is_documented(kitchen):
    loaded = config.load_config(kitchen.path)
    app = kitchen.keep(App(loaded, loaded.project.shards, loopback=True, expect_workers=False))
    served = re.findall(r"^# TYPE (\w+)", generate_latest(app._registry).decode(), re.MULTILINE)
    assert set(served) == set(re.findall(r"^\| `(ftsync_\w+)` \|.*\|.*\|$", METRICS, re.MULTILINE))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings], anchor


@pytest.mark.parametrize("page", ["CONTRIBUTING.md", "docs/architecture.md"])
def test_the_files_that_the_guides_name_exist(page):
    roots = [ROOT, ROOT / "producers" / "ftsync_producers", ROOT / "worker" / "ftsync"]
    named = re.findall(r"`([\w/]+/\w+\.py)`", (ROOT / page).read_text())
    assert named
    assert [name for name in named if not any((root / name).exists() for root in roots)] == []


def test_every_public_name_has_a_docstring_that_covers_its_arguments():
    def parameters(function):
        return set(inspect.signature(function).parameters) - {"self"}

    for package in (ftsync, ftsync_producers):
        assert all(getattr(package, name).__doc__ for name in package.__all__)
    for own in (ftsync.Searcher, ftsync_producers.Producer):
        methods = [m for n, m in vars(own).items() if inspect.isfunction(m) and n[0] != "_"]
        for described in (own, *methods):
            assert parameters(described) <= set(re.findall(r"`(\w+)", described.__doc__)), described
