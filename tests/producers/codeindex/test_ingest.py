import json
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from ftsync_producers.codeindex import ingest

SOURCE = '''
"""Helpers."""
import os.path
LIMIT = 3

def my_function(user) -> str:
    """Return the value."""
    return os.path.join(user, "x")

class Store:
    def getUsers(self):
        return [my_function(users) for users in self.everyone]
'''


@pytest.fixture
def code(make_code):
    project = make_code()
    (project.folder / "src" / "lib.py").write_text(SOURCE)
    return project.apply()


def run(code, *arguments, status=0):
    command = [sys.executable, "-m", "ftsync_producers.codeindex", *arguments]
    result = subprocess.run(command, cwd=code.folder, capture_output=True, text=True)
    assert result.returncode == status, result.stderr
    return result


def ingested(code):
    report = ingest.ingest(code.path, code.folder / "src")
    code.sync()
    code.assert_exact()
    assert code.index_rows("SELECT count(*) FROM chunks_embeddings") == code.rows(
        "SELECT count(*) FROM chunks WHERE deleted_at IS NULL AND content != ''"
    )
    return report


def found(code, query, index="code"):
    return [
        code.rows("SELECT name FROM symbols WHERE id = ?", key)[0][0]
        for key in code.search(query, index)
    ]


def test_identifiers_match_whole_by_part_and_unstemmed(code):
    ingested(code)
    expected = {
        "my_function": {"my_function", "getUsers"},
        "os.path.join": {"my_function"},
        "join": {"my_function"},
        "get*": {"getUsers"},
        "user": {"my_function"},
        "value": {"my_function"},
        "value.": {"my_function"},
        "lib.py": set(),
    }
    assert {query: set(found(code, query)) for query in expected} == expected
    assert [row[1] for row in code.index_rows("PRAGMA table_info(search)")] == [
        "content",
        "documentation",
        "file_path",
        "identifiers",
    ]


def test_best_takes_an_identifier_apart_only_if_nothing_has_it(code):
    def best(query):
        keys = code.search(query, match="best")
        return [code.rows("SELECT name FROM symbols WHERE id = ?", key)[0][0] for key in keys]

    (code.folder / "src" / "more.py").write_text("def my_pen(): pass\ndef kettle_on(): path")
    ingested(code)
    assert sorted(best("my_function ")) == sorted(best("my_func")) == ["getUsers", "my_function"]
    assert best("os.path.join") == ["my_function"]
    assert best("kettle_off_now ") == best("nothing.kettel ") == ["kettle_on"]


def test_lookups_from_the_command_line(code):
    assert run(code, "ingest", "src").stdout == "1 indexed, 0 unchanged, 0 deleted, 0 skipped.\n"
    assert (
        run(code, "symbol", "my_function").stdout
        == "lib.py:6: lib.my_function  def my_function(user) -> str\n"
    )
    answers = {
        question: [
            (row["line"], row["name"])
            for row in json.loads(run(code, *question.split(), "--json").stdout)
        ]
        for question in (
            "references os",
            "callers my_function",
            "callees Store.getUsers",
            "symbol LIMIT",
        )
    }
    assert list(answers.values()) == [
        [(8, "lib.my_function")],
        [(12, "lib.Store.getUsers")],
        [(12, "my_function")],
        [(4, "lib.LIMIT")],
    ]


def test_editing_renaming_deleting_and_creating_again(code):
    lib = code.folder / "src" / "lib.py"
    ingested(code)
    assert ingested(code).unchanged == 1
    written = code.count("entities", "chunks", "written")
    lib.write_text("\n\n" + SOURCE.replace("everyone", "walrus"))
    ingested(code)
    assert (found(code, "walrus"), found(code, "self walrus users", "chunks")[0]) == (
        ["getUsers"],
        "getUsers",
    )
    assert code.count("entities", "chunks", "written") == written + 1
    assert run(code, "callers", "my_function").stdout == "lib.py:14: lib.Store.getUsers\n"
    assert run(code, "references", "everyone").stdout == "Nothing found.\n"
    moved = lib.rename(lib.with_name("moved.py"))
    assert ingested(code).deleted == 1
    assert code.searcher.search("code", "walrus").hits[0].fields["file_path"] == "moved.py"
    moved.unlink()
    ingested(code)
    assert found(code, "walrus") == found(code, "walrus", "chunks") == []
    lib.write_text(SOURCE)
    ingested(code)
    assert code.rows("SELECT deleted_at IS NULL FROM files WHERE path = 'lib.py' ORDER BY 1") == [
        (0,),
        (1,),
    ]


def test_edits_leave_the_same_rows_as_ingesting_afresh(code):
    def live_rows():
        place = "s.qualified_name, s.start_line"
        of_symbol = "JOIN symbols s ON s.id ="
        selects = [
            f"{place}, end_line, type, signature, documentation FROM symbols s",
            f"{place}, content FROM chunks t {of_symbol} symbol_id",
            f"{place}, t.name, kind, line_offset FROM xrefs t {of_symbol} symbol_id",
            f"{place}, callee, line_offset FROM calls t {of_symbol} caller_id",
        ]
        return [
            sorted(code.rows(f"SELECT {select} WHERE {alias}.deleted_at IS NULL"))
            for select, alias in zip(selects, "sttt", strict=True)
        ]

    lib, source = code.folder / "src" / "lib.py", SOURCE
    for old, new in [
        ("LIMIT = 3", "LIMIT = max(\n3, 4)"),
        ("class Store:", "class Store:\n    def getUsers(self): return twin()"),
        ("\n    def getUsers(self): return twin()", ""),
        ("class Store:", "def Store():"),
        ("Return the value.", "Give it\n    back."),
    ]:
        lib.write_text(source)
        ingested(code)
        lib.write_text(source := source.replace(old, new))
        ingested(code)
        edited = live_rows()
        lib.unlink()
        ingested(code)
        assert live_rows() == [[], [], [], []]
        lib.write_text(source)
        ingested(code)
        assert edited == live_rows(), new


def test_a_file_that_does_not_parse_is_reported_and_skipped(code):
    ingested(code)
    for name, data in {
        "lib.py": b"def (",
        "nul.py": b"\0",
        "bytes.py": b"\xff",
        "ok.py": "# coding: latin-1\ndef café(): 0".encode("latin-1"),
    }.items():
        (code.folder / "src" / name).write_bytes(data)
    assert sorted(ingested(code).skipped) == ["bytes.py", "lib.py", "nul.py"]
    assert (found(code, "cafe"), found(code, "join")) == (["café"], ["my_function"])


def test_a_second_run_is_refused(code):
    with ingest._only_run(code.sources[0]):
        assert "another ingestion is running" in run(code, "ingest", "src", status=2).stderr


def test_part_of_the_standard_library(code):
    shutil.copytree(Path(sysconfig.get_path("stdlib")) / "json", code.folder / "src" / "json")
    ingested(code)
    assert "raw_decode" in found(code, "raw_decode")
    assert code.json("explain")["indexes"]["code"]["missing_indexes"] == []
    code.cli("migrate", "--to", 0, status=2)
    assert code.rows(
        "SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT GLOB '_ftsync*'"
    ) == [("migration_history",)]
