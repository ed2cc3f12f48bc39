"""The page at `/`, in Chromium."""

import json
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.helpers.harness import ROOT, fts, wal_capture

pytestmark = [wal_capture, pytest.mark.long]

ENV = {"PYTHONPATH": str(ROOT)}  # for the embedder
HOSTILE = "<img src=x onerror=\"document.title='ran'\"> &amp; <mark>kettle</mark>"
SCHEMA = """
    CREATE TABLE notes (id INTEGER PRIMARY KEY, title TEXT, body TEXT, kind TEXT, day TEXT, tags TEXT);
    CREATE TABLE places (id INTEGER PRIMARY KEY, name TEXT);
    INSERT INTO places VALUES (1, '{"en": "Harbour", "pt": "Porto"}');
    WITH RECURSIVE n(i) AS (VALUES (10) UNION ALL SELECT i + 1 FROM n WHERE i < 39)
    INSERT INTO notes
    SELECT i, 'Note ' || i, 'A copper lantern', iif(i < 13, 'rare', 'usual'), i, '[]' FROM n;
    INSERT INTO notes VALUES (1152921504606846977, 'Onion soup', 'Cook it slowly', 'usual', 1, '["hot"]');
"""
INDEXES = {
    "notes": fts("SELECT * FROM notes", unindexed=["kind", "day"], lists=["tags"]),
    "places": {"kind": "localized", "query": "SELECT * FROM places", "key": "id"},
    "vectors": {
        "kind": "vector",
        "query": "SELECT id, title FROM notes",
        "key": "id",
        "embedder": "tests.helpers.embedders:embed",
        "dimensions": 8,
    },
}


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium")):
        pytest.skip("needs chromium")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=quiet)


@pytest.fixture
def site(make):
    return make(SCHEMA, indexes=INDEXES)


@pytest.fixture
def visit(browser):
    """Afterwards, no page may have thrown, or asked any other server for anything."""
    context, faults = browser.new_context(), []

    def visit(url, suffix=""):
        page = context.new_page()
        page.on("pageerror", faults.append)
        page.on(
            "console", lambda line: "Content Security" in line.text and faults.append(line.text)
        )
        page.on(
            "request", lambda request: request.url.startswith(url) or faults.append(request.url)
        )
        page.goto(f"{url}/{suffix}")
        return page

    yield visit
    context.close()
    assert faults == []


def titles(page):
    return expect(page.locator("#hits strong"))


def test_searching_by_keyboard_on_a_config_that_was_never_applied(site, visit):
    page = visit(site.start(env=ENV).url)
    expect(page.locator("#summary")).to_have_text("31 results")
    page.keyboard.type("onoin sou")
    titles(page).to_have_text(["Onion soup"])
    expect(page.locator("#summary")).to_contain_text("corrected to “onion sou”")
    expect(page.locator("#hits mark")).to_have_text(["Onion", "soup"])
    expect(page.locator("#hits small")).to_have_text("#1152921504606846977")

    for key in ("ArrowDown", "Enter"):
        page.keyboard.press(key)
    expect(page.locator("#hits dd", has_text="usual")).to_be_visible()
    page.keyboard.press("/")
    page.keyboard.type("lantern")
    titles(page).to_have_count(20)
    page.get_by_role("button", name="Show more").press("Enter")
    titles(page).to_have_count(30)

    expect(page.locator("legend")).to_have_text(["kind"])  # no hit has a tag, and days all differ
    page.get_by_role("checkbox", name="rare").press("Space")
    titles(page).to_have_text(["Note 10", "Note 11", "Note 12"])
    page.keyboard.press("Space")  # the box has kept the focus
    titles(page).to_have_count(20)


def test_a_facet_of_integers_above_2_to_the_53(site, visit):
    site.bypass(
        "ALTER TABLE notes DROP kind; ALTER TABLE notes ADD kind DEFAULT 1234567890123456789"
    )
    site.bypass("UPDATE notes SET kind = 1 WHERE id > 12")
    page = visit(site.start(env=ENV).url, "#q=lantern")
    page.get_by_role("checkbox", name="1234567890123456789").check()
    titles(page).to_have_text(["Note 10", "Note 11", "Note 12"])


def test_every_kind_of_index_and_the_locale_picker(site, visit):
    page = visit(site.apply().start(command="serve", env=ENV).url, "#index=places&q=port")
    expect(page.locator("#summary")).to_have_text("0 results")
    page.get_by_label("Locale").select_option("pt")
    titles(page).to_have_text(["Porto"])
    page.reload()
    titles(page).to_have_text(["Porto"])
    page.get_by_label("Index").select_option("vectors")
    page.get_by_role("searchbox").fill("Note 17")
    expect(page.locator("#hits strong").first).to_have_text("Note 17")
    expect(page.get_by_label("Locale")).to_be_hidden()


def test_hits_and_figures_follow_the_writes_and_text_stays_text(site, visit):
    service = site.start(env=ENV)
    page = visit(service.url, "#q=kettle")
    page.set_viewport_size({"width": 320, "height": 600})
    expect(page.locator("#summary")).to_have_text("0 results")
    with site.plain() as db:
        row = (HOSTILE, "wide" * 200, json.dumps([HOSTILE]))
        db.execute("INSERT INTO notes (title, body, tags) VALUES (?, ?, ?)", row)
        db.execute("INSERT INTO notes (title, tags) VALUES ('Broken', 'no list')")
    titles(page).to_have_text([HOSTILE])
    expect(page.locator("#facets span").first).to_have_text(HOSTILE)
    expect(page.locator("#failures")).to_have_text("1")
    expect(page.locator("#throughput")).not_to_have_text("0")
    expect(page.locator("#lag")).to_have_text("0 ms")
    assert (page.locator("img").count(), page.title()) == (0, "test · ftsync")
    assert page.evaluate("document.documentElement.scrollWidth") <= 320

    service.stop()
    expect(page.locator("#problems")).to_have_text("The server does not answer.")
    expect(page.locator("#lag")).to_have_text("?")


def test_it_asks_for_the_token(site, visit):
    service = site.apply().start(command="serve", env={"FTSYNC_TOKEN": "sésame"})
    page = visit(service.url)
    expect(page.get_by_label("This server needs its token")).to_be_focused()
    page.keyboard.type("wrong\n")
    expect(page.get_by_role("alert")).to_have_text("That token was refused.")
    assert "notes" not in page.content()
    page.keyboard.type("sésame\n")
    titles(page).to_have_count(20)
    expect(page.get_by_role("searchbox")).to_be_focused()
    assert "same" not in page.url + service.log
