import pytest

from tests.helpers.harness import fts
from tests.helpers.shapes import SCHEMA

EXTRA = """
    CREATE TABLE loose (text TEXT);
    CREATE VIEW fresh AS SELECT id, text FROM doc WHERE text > date('now', '-1 day');
    CREATE VIEW open_ended (id, upto) AS SELECT id, ifnull(code, 'now') FROM doc;
    CREATE TABLE computed (id INTEGER PRIMARY KEY, ended, upto AS (ifnull(ended, 'now')));
    CREATE VIRTUAL TABLE other USING fts5(text);
    INSERT INTO doc (id, text, author_id) VALUES (1, 'a', 7), (2, 'b', 7), (3, 'c', NULL);
"""


@pytest.mark.parametrize(
    ("query", "reason"),
    [
        ("DELETE FROM doc", "one read-only SELECT"),
        ("SELECT id, text FROM doc; DROP TABLE doc", "2 statements"),
        ("WITH a AS (SELECT 1) DELETE FROM doc RETURNING id, text", "writes to the database"),
        ("SELECT id, text FROM doc) UNION SELECT * FROM (SELECT 1, 2", "syntax error"),
        ("-- nothing", "0 statements"),
        ("SELECT id, text FROM doc WHERE id = ?", "has a parameter"),
        ("SELECT id, random() AS text FROM doc", "random()"),
        ("SELECT id, CURRENT_TIMESTAMP AS text FROM doc", "current_timestamp()"),
        ("SELECT id, strftime('%Y') AS text FROM doc", "strftime()"),
        ("SELECT id, date(coalesce(text, 'NOW')) AS text FROM doc", "date()"),
        ("SELECT id, [date]('now') AS text FROM doc", "date()"),
        ("SELECT id, text FROM doc JOIN other USING (text)", "virtual or internal table"),
        ("SELECT * FROM fresh", "date()"),
        ('SELECT id, date(text, "localtime") AS text FROM doc', "date()"),
        ("WITH p(day) AS (SELECT 'now') SELECT id, date(day) AS text FROM doc, p", "date()"),
        *[
            (f"WITH {cte} SELECT id, julianday(upto) AS text FROM doc, x", "julianday()")
            for cte in (
                "x AS (SELECT ifnull(code, 'now') AS upto FROM doc LIMIT 1)",
                "x AS (SELECT CASE WHEN 1 THEN 'NOW' END upto)",
                "x(n, upto) AS (VALUES (1, '2020-01-01'), (2, lower('Now')))",
                "x AS (SELECT '2020-01-01' AS upto UNION ALL SELECT 'now')",
                "y AS (SELECT 1 AS a, 'now' AS b), x(c, upto) AS (SELECT * FROM y)",
                "y AS (SELECT 'now' AS a), x AS (SELECT trim(a) AS upto FROM y)",
                """x AS (SELECT value AS upto FROM json_each('["now"]'))""",
                'x AS (SELECT coalesce(NULL, "now") AS upto)',
            )
        ],
        ("SELECT id, date(upto) AS text FROM open_ended", "date()"),
        ("SELECT id, date(upto) AS text FROM computed", "date()"),
        ("SELECT id, ifnull(code, 'now') AS upto FROM doc WHERE date(upto) > '2020'", "date()"),
        ("SELECT id, date(text, z) AS text FROM doc, (SELECT iif(1, 'localtime', 0) z)", "date()"),
        ("SELECT author_id AS id, text FROM doc WHERE id < 3", "duplicate key: 2 rows for 7"),
        ("SELECT author_id AS id, text FROM doc WHERE id > 1", "NULL key"),
        ("SELECT rowid AS id, text FROM loose", "VACUUM can renumber"),
        ("SELECT rowid AS id, text FROM other", "virtual or internal table"),
        ("SELECT id, d.txt FROM doc d", 'reads d.txt, which does not exist. Did you mean "text"?'),
        ("SELECT id, text FROM docs", 'Did you mean "doc"?'),
        ('SELECT id, "txet" FROM doc', "would take it for text"),
        ("SELECT id AS number, text FROM doc", 'key: "id" is not a column of the query'),
        ("SELECT id, text, code AS text FROM doc", 'two columns named "text"'),
        ("SELECT id FROM doc", "no column to search"),
        ("SELECT id, text AS rank FROM doc", "None may be named rank"),
        pytest.param(
            "SELECT id, " + "abs(" * 5000 + "text" + ")" * 5000 + " FROM doc",
            "SQLite refuses",
            id="deep",
        ),
        pytest.param("SELECT id, text FROM doc" + " " * 100_000, "longer than 100,000", id="long"),
    ],
)
def test_a_query_that_cannot_be_kept_right_is_refused_and_nothing_changes(make, query, reason):
    project = make(SCHEMA + EXTRA, indexes={"docs": fts(query)})
    before = project.sources[0].read_bytes()
    message = project.cli("apply", status=2).stderr
    assert "ftsync.toml: indexes.docs: " in message
    assert reason in message
    assert project.sources[0].read_bytes() == before
    assert not project.index_files[0].exists()


@pytest.mark.parametrize(
    "query",
    [
        "SELECT id, strftime('%Y', '2020-01-0' || id) AS year FROM doc WHERE text != 'now'",
        "SELECT id, ifnull(code, 'now') AS code, date(ifnull(code, '2020-01-01')) AS day FROM doc",
        """WITH x AS (SELECT id, iif(text = 'now', NULL, '2020-01-01') AS day, 'now' AS label FROM doc)
           SELECT id, label, date(day) AS day FROM x""",
    ],
)
def test_a_date_function_that_the_clock_cannot_reach_is_accepted(make, query):
    assert len(make(SCHEMA + EXTRA, indexes={"docs": fts(query)}).apply().search("2020")) == 3


@pytest.mark.parametrize(("ways", "traced"), [((4, 4, 4, 4), True), ((4, 4, 4, 5), False)])
def test_the_limit_of_256_combinations_of_union_branches(make, ways, traced):
    unions = [" UNION ALL ".join(["SELECT 1"] * count) for count in ways]
    query = f"SELECT id, {' + '.join(f'({union})' for union in unions)} AS n FROM doc"
    tables = make(SCHEMA, indexes={"d": fts(query)}).json("explain")["indexes"]["d"]["tables"]
    assert (tables["doc"]["untraced"] is None) is traced


def test_explain_shows_columns_paths_and_missing_indexes(kitchen):
    kitchen.bypass("DROP INDEX recipe_tags_by_tag")
    plan = kitchen.json("explain")["indexes"]["recipes"]
    assert plan["tables"]["tags"] == {
        "columns": ["id", "name"],
        "paths": ["tags(id) → recipe_tags(tag_id) → recipe_tags(recipe_id) → recipes(id)"],
        "untraced": None,
    }
    assert plan["missing_indexes"] == [
        'CREATE INDEX "recipe_tags_tag_id" ON "recipe_tags" ("tag_id");'
    ]
    assert plan["full_scan"] is False


def test_columns_that_the_authorizer_leaves_out_are_watched(make):
    schema = """CREATE TABLE a (id INTEGER PRIMARY KEY, k, first, last, unread, whole AS (first || last));
                CREATE TABLE b (k, other)"""
    project = make(schema, indexes={"a": fts("SELECT DISTINCT id, whole FROM a NATURAL JOIN b")})
    tables = project.json("explain")["indexes"]["a"]["tables"]
    assert tables["a"]["columns"] == ["first", "id", "k", "last", "whole"]
    assert tables["b"]["columns"] == ["k"]


@pytest.mark.parametrize(
    ("query", "scans"),
    [
        (
            "SELECT d.id, count(*) AS n FROM doc d JOIN part p ON p.doc_id = d.id GROUP BY d.id",
            False,
        ),
        (
            "SELECT id, n FROM doc LEFT JOIN (SELECT doc_id, count(*) AS n FROM part "
            "GROUP BY 1) ON doc_id = id",
            True,
        ),
    ],
)
def test_explain_says_whether_the_key_reaches_the_root_table(make, query, scans):
    assert (
        make(SCHEMA, indexes={"d": fts(query)}).json("explain")["indexes"]["d"]["full_scan"]
        is scans
    )


def test_a_shared_column_does_not_widen_a_route(make):
    query = """SELECT d.id, t.text FROM doc d JOIN author a ON a.id = d.author_id
               JOIN tag t ON t.id = a.team_id AND t.text = d.code"""
    tables = make(SCHEMA, indexes={"d": fts(query)}).json("explain")["indexes"]["d"]["tables"]
    assert tables["tag"]["paths"] == [
        "tag(id) → author(team_id) → author(id) → doc(author_id) → doc(id)"
    ]
