"""Corners of SQLite in which the planner or the hook could be misled without any error."""

import sqlite3

import pytest

from tests.helpers.harness import fts

BIG = 2**60 + 1
DOC = "CREATE TABLE doc (id INTEGER PRIMARY KEY, up INT, tags TEXT); "
GAPPED = (
    "CREATE TABLE tag (name); INSERT INTO tag VALUES ('a'), ('b'), ('c'); "
    "DELETE FROM tag WHERE name = 'a'; "
)

# Each has a schema with its rows, a query, and a write.
CASES = {
    "a bare name inside a join in parentheses": (
        DOC + "CREATE TABLE tag (id INTEGER PRIMARY KEY, name); CREATE TABLE l (doc_id, tag_id);"
        "INSERT INTO doc (id) VALUES (1); INSERT INTO tag VALUES (7, 'red')",
        "SELECT d.id, max(name) AS x FROM doc d "
        "LEFT JOIN (l JOIN tag ON id = tag_id) ON doc_id = d.id GROUP BY d.id",
        "INSERT INTO l VALUES (1, 7)",
    ),
    "a star over USING in parentheses": (
        "CREATE TABLE o (z); CREATE TABLE p (n, t, id); CREATE TABLE q (id, u);"
        "INSERT INTO o VALUES (100); INSERT INTO p VALUES (100, 'x', 1); INSERT INTO q VALUES (1, 'u')",
        "SELECT * FROM o JOIN (p JOIN q USING (id)) ON z = n",
        "UPDATE p SET t = 'y'",
    ),
    "json_each of a table to its right": (
        DOC + "CREATE TABLE tag (id INTEGER PRIMARY KEY, name); INSERT INTO tag VALUES (7, 'red');"
        "INSERT INTO doc VALUES (1, 2, '[]'), (2, NULL, '[7]')",
        "SELECT d.id, (SELECT max(name) FROM json_each(tags) j, doc p, tag "
        "WHERE p.id = d.up AND tag.id = j.value) AS x FROM doc d",
        "UPDATE tag SET name = 'blue'",
    ),
    "an outer column named oid": (
        "CREATE TABLE o (id INTEGER PRIMARY KEY, oid INT); CREATE TABLE p (o_id INT);"
        "CREATE TABLE q (ref INT, t); INSERT INTO o VALUES (1, 50); INSERT INTO p VALUES (1)",
        "SELECT id, (SELECT max(t) FROM p, q WHERE p.o_id = id AND ref = oid) AS x FROM o",
        "INSERT INTO q VALUES (50, 'x')",
    ),
    "a CTE named like an SQL index, and a column like a time zone": (
        "CREATE TABLE t (id INTEGER PRIMARY KEY, utc); CREATE INDEX recent ON t (utc)",
        "WITH recent AS (SELECT DISTINCT utc FROM t) "
        """SELECT id, date("utc", 'unixepoch') AS day, (SELECT count(*) FROM recent) AS n FROM t""",
        "INSERT INTO t VALUES (1, 0)",
    ),
    "VACUUM under a rowid that is a link": (
        DOC + GAPPED + "INSERT INTO doc VALUES (1, 2, NULL)",
        "SELECT id, name FROM doc JOIN tag ON tag.rowid = up",
        "VACUUM",
    ),
    "VACUUM under a rowid inside the key": (
        GAPPED,
        "SELECT CAST(rowid AS TEXT) AS id, name FROM tag",
        "VACUUM",
    ),
    "a large key stored where a REAL is declared": (
        "CREATE TABLE t (w REAL, id INT PRIMARY KEY, x) WITHOUT ROWID;"
        f"INSERT INTO t VALUES (0.5, {BIG}, 'x')",
        "SELECT id, x FROM t",
        "DELETE FROM t",
    ),
    "a large key after a virtual REAL": (
        f"CREATE TABLE t (x, w REAL AS (1), id INT UNIQUE); INSERT INTO t VALUES ('x', {BIG})",
        "SELECT id, x FROM t",
        "DELETE FROM t",
    ),
    "2 becomes 2.0": (
        "CREATE TABLE t (k, x); INSERT INTO t VALUES (2, 'x')",
        "SELECT 'k' || k AS id, x FROM t",
        "UPDATE t SET k = 2.0",
    ),
    "a copy of rows that predate their link column": (
        DOC + "INSERT INTO doc (id) VALUES (1); CREATE TABLE draft (t); CREATE TABLE part (t);"
        "INSERT INTO draft VALUES ('x'); ALTER TABLE draft ADD doc_id INT DEFAULT 1;"
        "ALTER TABLE part ADD doc_id INT DEFAULT 1",
        "SELECT id, (SELECT max(t) FROM part WHERE doc_id = doc.id) AS x FROM doc",
        "INSERT INTO part SELECT * FROM draft",
    ),
    "recursion over a table of edges": (
        DOC + "CREATE TABLE e (src INT, dst INT); INSERT INTO doc (id) VALUES (1);"
        "INSERT INTO e VALUES (1, 2), (2, 3)",
        "WITH RECURSIVE r(id) AS (SELECT id FROM doc UNION SELECT dst FROM r JOIN e ON src = id) "
        "SELECT id, 'x' AS x FROM r",
        "DELETE FROM e WHERE src = 1",
    ),
    **{
        f"the greatest and the least of one table, {test}": (
            "CREATE TABLE a (k INT, y INT); CREATE TABLE b (x INT, y INT, v);"
            "INSERT INTO a VALUES (1, 1), (1, 3); INSERT INTO b VALUES (3, 1, 'p'), (2, 0, 'p')",
            "SELECT k AS id, v FROM (SELECT k, max(y) AS hi, min(y) AS lo FROM a GROUP BY k) "
            f"JOIN b ON {test}",
            "UPDATE b SET v = 'q'",
        )
        for test in ("x = hi AND y = lo", "x = hi - lo")
    },
    **{
        f"no link in {test}": (
            "CREATE TABLE d (id INTEGER PRIMARY KEY, x INT, y INT); CREATE TABLE b (x INT, v);"
            "INSERT INTO d VALUES (1, 1, 2); INSERT INTO b VALUES (2, 'p')",
            f"SELECT id, v FROM d JOIN b ON {test}",
            "UPDATE b SET v = 'q'",
        )
        for test in ("b.x IN (VALUES (d.x), (d.y))", "b.x = d.x LIKE '0' ESCAPE '!'")
    },
    "2 and 2.0 merged into a link": (
        "CREATE TABLE a (u); INSERT INTO a VALUES (2);"
        "CREATE TABLE d (id INTEGER PRIMARY KEY, t TEXT); INSERT INTO d VALUES (1, '2')",
        "SELECT id, n FROM d JOIN (SELECT u + 0 AS e, count(*) AS n FROM a GROUP BY 1) ON t = e",
        "INSERT INTO a VALUES (2.0)",
    ),
    "query_only before the commit": (
        DOC,
        "SELECT id, tags FROM doc",
        "BEGIN; INSERT INTO doc VALUES (1, 1, 'x'); PRAGMA query_only = 1; COMMIT",
    ),
} | {
    f"a row that predates its key's column, {column}": (
        f"CREATE TABLE t (x); INSERT INTO t VALUES ('x'); ALTER TABLE t ADD k {column}",
        "SELECT 'k' || k AS id, x FROM t",
        "DELETE FROM t",
    )
    for column in ("TEXT DEFAULT 1.50", "INT DEFAULT (-(7))", "TEXT DEFAULT current_x")
}


@pytest.mark.parametrize("name", CASES)
def test_the_index_equals_its_query_before_and_after_the_write(make, name):
    schema, query, write = CASES[name]
    project = make(schema, indexes={"docs": fts(query)})
    try:
        project.rows(query)
    except sqlite3.OperationalError as error:
        assert "ambiguous column name: oid" in str(error)
        pytest.skip("this SQLite refuses the query")
    project.apply().assert_exact()
    project.connect().executescript(write)
    project.sync()
    project.assert_exact()
