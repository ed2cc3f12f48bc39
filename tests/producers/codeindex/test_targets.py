"""References lead to the symbol that is meant, or to none. A line's comment says which."""

import re
import sys

import pytest

from ftsync_producers import codeindex
from ftsync_producers.codeindex import ingest, lookup
from ftsync_producers.shared.config.project import load_project

PYTHON = {
    "a.py": "def save(): pass\nclass Box:\n    def open(self): pass\ndef twice(): pass\ntwice = 1",
    "b.py": "def save(): pass\ndef swapped(): pass\ndef swap():\n    global swapped\n    swapped = 1",
    "pkg/__init__.py": "from .deep import dig\nfrom . import deep",
    "pkg/deep.py": "from .. import a\ndef dig():\n    a.save()  # -> a.save",
    "pkg/other.py": "import json\ndef run():\n    json.loads()  # -> ?",
    "pkg/json.py": "def loads(): pass",
    "stars.py": "from a import save\nfrom b import *\nsave()  # -> ?",
    "loop.py": "from loop import endless\nendless()  # -> ?",
    "main.py": """
import a, b, pkg.other
from a import Box, save as keep
def local(): pass
def run(thing, b=b.save()):  # -> b.save
    a.save()  # -> a.save
    keep()  # -> a.save
    b.save()  # -> ?
    thing.save()  # -> ?
    Box()  # -> a.Box
    Box.open(thing)  # -> a.Box.open
    a.twice()  # -> ?
    pkg.dig()  # -> deep.dig
    pkg.deep.dig()  # -> deep.dig
    pkg.other.run()  # -> other.run
    print()  # -> ?
    run.inner()  # -> ?
    inner()  # -> main.run.inner
    def inner():
        b.save()  # -> ?
        local()  # -> main.local
def shadowing(things):
    from b import save as keep, swapped
    keep()  # -> b.save
    swapped()  # -> ?
    [local() for local in things]  # -> ?
class Own:
    def local(self):
        local()  # -> main.local
        self.local()  # -> ?
    @local()  # -> ?
    def other(self):
        def helper(): pass
        helper()  # -> main.Own.other.helper
""",
}
SCRIPTS = {
    "a.ts": """export function save(): void {}
               export default class Box { static make() {} open() {} }
               function hidden() {}
               export let moved = () => 1; moved = () => 2;""",
    "b.js": "const save = () => 1; export { save }; export default function () {}",
    "lib/index.ts": 'export { save as store } from "../a.js"; export * as all from "../b.js";',
    "main.tsx": """
import Box, { save, hidden, moved } from "./a";
import anonymous, * as b from "./b.js";
import { store, all } from "./lib";
import { far } from "a";
/**
 * Runs the <b>kettle</b>.
 */
export const run = async (thing: Box) => {
  save();  // -> a.save
  b.save();  // -> b.save
  store();  // -> a.save
  all.save();  // -> b.save
  anonymous();  // -> b.default
  new Box();  // -> a.Box
  Box.make();  // -> a.Box.make
  Box.open();  // -> ?
  thing.open();  // -> ?
  hidden();  // -> ?
  moved();  // -> ?
  far();  // -> ?
  return <p>{shadowing({})}</p>;  // -> main.shadowing
};
function shadowing({ deep: [save = 1] }) {
  function inner() {
    save();  // -> ?
  }
  try {} catch (store) {
    store();  // -> ?
  }
}
""",
    "plain.js": 'import { save } from "./b.js";\nfunction f(save) {\n  save();  // -> ?\n}',
}


def put(project, files):
    for path, source in files.items():
        (project.folder / "src" / path).parent.mkdir(exist_ok=True)
        (project.folder / "src" / path).write_text(source)
    return ingest.ingest(project.path, project.folder / "src")


def callees(project):
    """By file and line, in SQL that uses only the specified names of columns."""
    shards = range(len(project.sources))
    named = "SELECT id, qualified_name FROM symbols WHERE deleted_at IS NULL"
    names = {None: "?"} | dict(row for n in shards for row in project.rows(named, shard=n))
    sql = """SELECT file_path, line_start + line_offset, callee_symbol_id FROM calls c
             JOIN symbols s ON s.id = caller_symbol_id JOIN files f ON f.id = file_id
             WHERE c.deleted_at IS NULL AND created_at > 0 AND line_end >= line_start"""
    return sorted((*row[:2], names[row[2]]) for n in shards for row in project.rows(sql, shard=n))


def commented(files):
    return sorted(
        (path, number, found[1])
        for path, source in files.items()
        for number, line in enumerate(source.split("\n"), 1)
        if (found := re.search(r"(?:#|//) -> (\S+)", line))
    )


def asked(project, question, name):
    rows = lookup.ask(load_project(project.path), question, name, 100)
    return [(row["path"], row["line"], row.get("certain")) for row in rows]


@pytest.mark.parametrize("shards", [1, 3])
@pytest.mark.parametrize("files", [PYTHON, SCRIPTS], ids=["python", "scripts"])
def test_each_call_has_the_target_that_its_comment_gives(make_code, files, shards):
    project = make_code(shards=shards)
    assert put(project, files).skipped == {}
    assert callees(project) == commented(files)


def test_the_callers_of_one_function_are_not_those_of_its_namesake(make_code):
    project = make_code()
    put(project, PYTHON)
    lines = [("main.py", 6, True), ("main.py", 7, True), ("pkg/deep.py", 3, True)]
    assert asked(project, "callers", "a.save") == lines
    assert asked(project, "references", "a.save")[:2] == [("main.py", 3, True), lines[0]]
    assert len(asked(project, "callers", "save")) == 7
    assert asked(project, "callers", "Own.local") == [("main.py", n, False) for n in (26, 30, 31)]
    sql = """SELECT s.symbol_name, t.symbol_type FROM xrefs JOIN symbols s ON s.id = source_symbol_id
             JOIN symbols t ON t.id = target_symbol_id WHERE t.symbol_name = 'open'"""
    assert project.rows(sql) == [("run", "method")]


def test_an_edit_redirects_the_references_of_files_and_symbols_that_did_not_change(make_code):
    project = make_code()
    user = "def outer():\n    def inner():\n        save()\n    pass\nfrom front import save"
    put(project, PYTHON | {"user.py": user})
    for edit, expected in [
        ({"front.py": "from a import save"}, "a.save"),
        ({"front.py": "from b import save"}, "b.save"),
        ({"b.py": ""}, "?"),
        ({"front.py": "def save(): pass"}, "front.save"),
        ({"user.py": user.replace("pass", "save = 1")}, "?"),
        ({"user.py": user}, "front.save"),
    ]:
        assert put(project, edit).indexed == 1
        assert callees(project)[-1] == ("user.py", 3, expected)
    (project.folder / "src" / "front.py").unlink()
    put(project, {})
    assert callees(project)[-1] == ("user.py", 3, "?")


def test_a_database_without_the_last_migration_works_and_can_have_it_later(make_code):
    project = make_code("--to", 3).apply()
    assert put(project, PYTHON).indexed == len(PYTHON)
    assert len(asked(project, "callers", "a.save")) == 7
    project.sync()
    embedded = project.count("entities", "chunks", "written")
    project.cli("migrate")
    assert put(project, {}).indexed == len(PYTHON)
    assert callees(project) == commented(PYTHON)
    project.sync()
    project.assert_exact()
    assert project.count("entities", "chunks", "written") == embedded


def test_a_script_is_searched_with_its_comment(make_code):
    project = make_code()
    put(project, SCRIPTS)
    project.apply()
    sql = "SELECT id, symbol_type, signature, documentation FROM symbols WHERE symbol_name = 'run'"
    ((key, *about),) = project.rows(sql)
    assert about == ["function", "run = async (thing: Box)", "Runs the <b>kettle</b>."]
    assert key in project.search("kettle")


def test_files_that_cannot_be_read_are_counted(make_code, monkeypatch):
    project = make_code()
    files = {"bad.ts": "function (", "min.js": "a();" * 2000, "x.go": "", "y.go": "", "ok.js": ""}
    report = put(project, files)
    assert (report.indexed, report.other_files) == (1, {".go": 2})
    assert [reason.split(":")[0] for reason in report.skipped.values()] == [
        "SyntaxError",
        "ValueError",
    ]
    monkeypatch.delattr(codeindex, "javascript")
    monkeypatch.setitem(sys.modules, "ftsync_producers.codeindex.javascript", None)
    assert "`javascript` extra" in put(project, {"new.ts": ""}).skipped["new.ts"]
