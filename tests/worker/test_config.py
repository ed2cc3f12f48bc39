import pytest
from click.testing import CliRunner

from ftsync.cli.main import main
from tests.helpers.harness import NOTES

HEAD = 'name = "t"\ndatabases = ["app.db"]\n'
D1 = 'name = "t"\ndatabases = ["d1:DB_0"]\n[d1]\n'
INDEX = HEAD + '[indexes.n]\nquery = "SELECT id, body FROM notes"\nkey = "id"\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name = ", "is not valid TOML"),
        ('databases = ["app.db"]', 'the key "name" is missing'),
        ('name = "a:b"\ndatabases = ["app.db"]', "name: use 1 to 64 letters"),
        ('name = "t"\ndatabases = "app.db"', "databases: expected a list, got a string"),
        ('name = "t"\ndatabases = ["app.db", "./app.db"]', "two entries name one file"),
        (HEAD + 'reddis = "x"', 'unknown key "reddis". Did you mean "redis"?'),
        (HEAD + 'default_locale = "English"', "default_locale: write a language tag"),
        (HEAD + "coverage_threshold = 5", "coverage_threshold: expected a number <= 1"),
        (HEAD + '[remote]\n3 = "http://localhost"', "there is no shard 3"),
        (D1, "d1: url: write the gateway's address"),
        (D1 + 'url = "https://me:hush@gateway.example"', "with no credentials"),
        (D1 + 'url = "http://127.0.0.1.example"', "would travel in the clear"),
        (D1 + 'token = "hush"', 'd1: unknown key "token"'),
        (D1 + "poll_seconds = 0", "d1.poll_seconds: expected a number >= 0.01"),
        (D1.replace("DB_0", "../app"), 'write a D1 database as "d1:DB_0"'),
        (D1.replace('"d1:DB_0"', '"d1:DB_0", "d1/DB_0.db"'), "two entries name one file"),
        ('capture = "wal"\n' + D1, "D1 has no WAL"),
        ("relay = { worker = false }\n" + D1, "D1 shards need it"),
        (D1 + "[retention.notes]", "never deletes your rows in D1"),
        (HEAD + '[indexes]\nquery = "x"', "indexes.query: expected a table"),
        (HEAD + '[indexes.n]\nkey = "id"', "indexes.n: set either query or query_file"),
        (HEAD + '[indexes.n]\nkey = "id"\nquery_file = "no.sql"', "indexes.n: query_file: "),
        (INDEX + "weigths = {}", 'indexes.n: unknown key "weigths". Did you mean "weights"?'),
        (
            INDEX + "weights = { bdy = 2 }",
            'indexes.n: weights: "bdy" is not a searched column. Did you mean "body"?',
        ),
        (INDEX + "weights = { body = nan }", "indexes.n: weights: expected a number >= 0"),
        (INDEX + 'kind = "fulltext"', 'indexes.n: kind: write "fts"'),
        (INDEX + "dimensions = 3", 'dimensions: belongs to kind = "vector"'),
        (INDEX + 'tokenizer = "snowball"', "indexes.n: tokenizer: FTS5 refuses it"),
        (INDEX.replace("body", "\\u0000"), "indexes: n: query: contains a NUL character"),
        (INDEX + 'tokenizer = "a\\u0000"', "tokenizer: contains a NUL character"),
        (INDEX + 'match = "fuzzy"', 'match: write "words", "best" or "contains"'),
        (INDEX + 'language = "English"', "language: write the tag of one that Snowball stems"),
        (INDEX + 'language = "en"\ntokenizer = "porter"', "language: is for ftsync's own analysis"),
        (INDEX + 'lists = ["id"]', 'lists: "id" is not a non-key column'),
        (INDEX + 'lists = ["body"]\nhtml = ["BODY"]', "is also one of the lists"),
        (INDEX + 'table = "meta"', "cannot have that name"),
        (INDEX + 'order_by = "body; DROP"', "indexes.n: order_by: write a list"),
        (
            INDEX + 'kind = "vector"\ndimensions = 3\nembedder = "nowhere:f"',
            "indexes.n: embedder: ",
        ),
    ],
)
def test_a_mistake_names_the_file_the_key_and_the_fix(make, text, message):
    project = make(NOTES)
    project.path.write_text(text)
    error = project.cli("apply", status=2).stderr
    assert "ftsync.toml: " in error
    assert message in error
    assert "hush" not in error


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_files_are_read_the_same_however_they_were_saved(make, encoding):
    project = make(NOTES + "INSERT INTO notes (id, body) VALUES (1, 'tea')")
    files = {
        "ftsync.toml": HEAD + '[indexes.n]\nquery_file = "n.sql"\nkey = "id"\n',
        "n.sql": "-- a comment; with a semicolon\nSELECT id, body || ' café' AS body\nFROM notes;\n/* end",
    }
    for name, text in files.items():
        (project.folder / name).write_text(text, encoding="utf-8")
    assert project.apply().json("search", "n", "cafe")["total"] == 1
    for name, text in files.items():
        (project.folder / name).write_text(text, encoding=encoding, newline="\r\n")
    assert project.json("apply")["shards"][0]["indexes"] == {"n": "keep"}


def test_a_nul_in_a_query_file_is_refused_by_line(make):
    project = make(NOTES, indexes={"n": {"query_file": "n.sql", "key": "id"}})
    (project.folder / "n.sql").write_text("SELECT id,\nbody\0 FROM notes")
    assert "n.sql: line 2 contains a NUL" in project.cli("apply", status=2).stderr


def test_a_legacy_code_page_is_refused_by_line(make):
    project = make()
    project.path.write_bytes((HEAD + "# café").encode("cp1252"))
    assert "line 3 is not valid UTF-8" in project.cli("apply", status=2).stderr


@pytest.mark.parametrize(
    "url",
    [
        "unix://:hunter2@/nowhere.sock",
        "unix:///nowhere.sock?password=hunter2",
        "unix:///nowhere.sock?password=x@hunter2",
        "redis://:hunter2/x@[",
        "hunter2",
    ],
)
def test_a_password_is_never_printed(make_kitchen, url):
    result = CliRunner().invoke(
        main, ["status", "--config", str(make_kitchen(redis=url).path)], catch_exceptions=False
    )
    assert "edis" in result.output
    assert "hunter2" not in result.output
