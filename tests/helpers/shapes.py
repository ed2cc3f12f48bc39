"""Query shapes over one schema, each with a hand-written account of what a row is linked to."""

from typing import NamedTuple

SCHEMA = """
    CREATE TABLE author (id INTEGER PRIMARY KEY, text TEXT, team_id INTEGER, code TEXT COLLATE NOCASE);
    CREATE TABLE team (team_id INTEGER PRIMARY KEY, text TEXT);
    CREATE TABLE doc (id INTEGER PRIMARY KEY, text TEXT, author_id INTEGER, editor_id INTEGER,
                      parent_id INTEGER, flag INTEGER, tag_ids TEXT, code TEXT);
    CREATE TABLE part (id INTEGER PRIMARY KEY, doc_id INTEGER, position INTEGER, text TEXT, doc_text TEXT);
    CREATE TABLE note (id INTEGER PRIMARY KEY, part_id INTEGER, text TEXT);
    CREATE TABLE tag (id INTEGER PRIMARY KEY, text TEXT);
    CREATE TABLE doc_tag (doc_id INTEGER NOT NULL, tag_id INTEGER NOT NULL,
                          PRIMARY KEY (doc_id, tag_id)) WITHOUT ROWID;
    CREATE TABLE word (code TEXT PRIMARY KEY COLLATE NOCASE NOT NULL, text TEXT);
    CREATE TABLE "Odd ""Table\""; --" ("the key" INTEGER PRIMARY KEY, [Döc] INTEGER, `select` TEXT);
    CREATE INDEX part_by_doc ON part (doc_id);
    CREATE VIEW tagged (doc, name) AS SELECT doc_id, t.text FROM doc_tag JOIN tag t ON t.id = tag_id;
    CREATE VIEW shown AS SELECT * FROM doc WHERE flag;
"""
ODD = 'Odd "Table"; --'

# For each table: the keys that a row with these values is linked to, ignoring every filter.
LINKED = {
    "doc": "SELECT :id",
    "part": "SELECT :doc_id",
    "doc_tag": "SELECT :doc_id",
    "note": "SELECT doc_id FROM part WHERE id = :part_id",
    "tag": "SELECT doc_id FROM doc_tag WHERE tag_id = :id",
    "author": "SELECT id FROM doc WHERE author_id = :id",
    "team": "SELECT d.id FROM doc d JOIN author a ON a.id = author_id WHERE team_id = :team_id",
}


class Shape(NamedTuple):
    query: str
    linked: dict | None = None
    key: str | list = "id"


def _with(expression):
    return f"SELECT d.id, {expression} AS body FROM doc d"


def _where(condition):
    return f"SELECT d.id, d.text FROM doc d WHERE {condition}"


TRACED = {
    "one table": Shape("SELECT id, text FROM doc WHERE flag ORDER BY text"),
    "star": Shape("SELECT * FROM doc"),
    "inner join": Shape(
        "SELECT d.id, a.text FROM doc d JOIN author a ON a.id = d.author_id AND a.text > 'b'"
    ),
    "comma join": Shape("SELECT d.id, a.text FROM author a, doc d WHERE (d.author_id == a.id)"),
    "left join": Shape(
        "SELECT d.id, d.text, a.text AS who FROM doc d LEFT JOIN author a ON a.id = d.author_id"
    ),
    "anti-join": Shape(
        "SELECT d.id, d.text FROM doc d LEFT JOIN part p ON p.doc_id = d.id WHERE p.id IS NULL"
    ),
    "using": Shape(
        "SELECT d.id, t.text FROM doc d JOIN author a ON a.id = author_id LEFT JOIN team t USING (team_id)"
    ),
    "natural": Shape(
        "SELECT d.id, d.text FROM doc d JOIN author a ON a.id = author_id "
        "JOIN (SELECT team_id AS k FROM team) ON k = a.team_id NATURAL JOIN (SELECT team_id FROM team)"
    ),
    "joins in parentheses": Shape(
        "SELECT d.id, t.text FROM doc d LEFT JOIN (author a "
        "JOIN team t USING (team_id)) ON a.id = d.author_id"
    ),
    "ordered subquery": Shape(
        _with(
            "(SELECT group_concat(text) FROM (SELECT text FROM part WHERE doc_id = d.id "
            "ORDER BY position, id))"
        )
    ),
    "limit in a subquery": Shape(
        _with("(SELECT text FROM part WHERE doc_id = d.id ORDER BY position DESC, id LIMIT 1)")
    ),
    "nested subqueries": Shape(
        _with(
            "(SELECT max((SELECT count(*) || min(text) FROM note WHERE part_id = p.id)) "
            "FROM part p WHERE p.doc_id = d.id)"
        )
    ),
    "subquery as a link": Shape(
        _with(
            "(SELECT text FROM team WHERE team_id = (SELECT team_id FROM author WHERE id = d.author_id))"
        )
    ),
    "exists": Shape(_where("EXISTS (SELECT 1 FROM part WHERE doc_id = d.id AND position > 2)")),
    "not exists": Shape(_where("flag OR NOT EXISTS (SELECT 1 FROM doc_tag WHERE doc_id = d.id)")),
    "in": Shape(_where("d.id IN (SELECT doc_id FROM part WHERE position > 2)")),
    "in under or": Shape(_where("flag OR author_id IN (SELECT id FROM author WHERE text > 'c')")),
    "not in, with no null": Shape(_where("d.id NOT IN (SELECT doc_id FROM doc_tag)")),
    "in as a hop": Shape(
        _with(
            "(SELECT min(text) FROM tag WHERE id IN (SELECT tag_id FROM doc_tag WHERE doc_id = d.id))"
        )
    ),
    "exists as a hop": Shape(
        _with(
            "(SELECT max(text) FROM tag t WHERE EXISTS (SELECT 1 FROM doc_tag "
            "WHERE tag_id = t.id AND doc_id = d.id))"
        )
    ),
    "group by": Shape(
        "SELECT d.id, d.text, total(p.position) AS n, max(p.text) AS last FROM doc d "
        "LEFT JOIN part p ON p.doc_id = d.id GROUP BY d.id HAVING count(*) < 3"
    ),
    "group by position": Shape(
        "SELECT doc_id AS id, count(*) || max(text) AS body FROM part WHERE doc_id NOT NULL GROUP BY 1"
    ),
    "group by an equal column": Shape(
        "SELECT d.id, min(p.text) AS body FROM doc d JOIN part p ON p.doc_id = d.id GROUP BY p.doc_id"
    ),
    "joined aggregate": Shape(
        "SELECT d.id, s.n FROM doc d LEFT JOIN (SELECT doc_id, count(*) AS n FROM part "
        "GROUP BY doc_id) s ON s.doc_id = d.id"
    ),
    "window within an entity": Shape(
        "SELECT doc_id AS id, text FROM (SELECT *, row_number() OVER (PARTITION BY doc_id "
        "ORDER BY position, id) AS n FROM part) WHERE n = 1 AND doc_id NOT NULL"
    ),
    "distinct": Shape("SELECT DISTINCT d.id, d.text FROM doc d JOIN part p ON p.doc_id = d.id"),
    "many to many": Shape(
        "SELECT d.id, count(t.id) || max(t.text) AS body FROM doc d "
        "LEFT JOIN doc_tag l ON l.doc_id = d.id LEFT JOIN tag t ON t.id = l.tag_id GROUP BY d.id"
    ),
    "three hops": Shape(
        _with(
            "(SELECT max(t.text) FROM part p JOIN note n ON n.part_id = p.id "
            "JOIN tag t ON t.id = n.id WHERE p.doc_id = d.id)"
        ),
        {"tag": "SELECT doc_id FROM part p JOIN note n ON n.part_id = p.id WHERE n.id = :id"},
    ),
    "self-join": Shape(
        "SELECT d.id, up.text FROM doc d LEFT JOIN doc up ON up.id = d.parent_id",
        {"doc": "SELECT :id UNION SELECT id FROM doc WHERE parent_id = :id"},
    ),
    "one table twice": Shape(
        "SELECT d.id, a.text, e.text AS editor FROM doc d "
        "JOIN author a ON a.id = author_id LEFT JOIN author e ON e.id = editor_id",
        {"author": "SELECT id FROM doc WHERE :id IN (author_id, editor_id)"},
    ),
    "views": Shape(
        "SELECT id, (SELECT max(name) FROM tagged WHERE doc = shown.id) AS body FROM shown"
    ),
    "ctes": Shape(
        "WITH tag(doc, n) AS (SELECT doc_id, count(*) FROM part "
        "GROUP BY 1), more AS (SELECT * FROM tag) SELECT id, n FROM doc JOIN more ON doc = id"
    ),
    "union all of parts": Shape(
        _with(
            "(SELECT max(t) || count(*) FROM (SELECT doc_id AS k, text AS t FROM part "
            "UNION ALL SELECT doc, name FROM tagged) WHERE k = d.id)"
        )
    ),
    "union all with a kind": Shape(
        "SELECT 'doc' AS kind, id, text FROM doc UNION ALL SELECT 'tag', id, text FROM tag",
        {"doc": "SELECT 'doc', :id", "tag": "SELECT 'tag', :id"},
        ["kind", "id"],
    ),
    "union all with computed keys": Shape(
        "SELECT id * 2 AS id, text FROM doc UNION ALL SELECT 't' || id, text FROM tag "
        "UNION ALL SELECT -team_id, text FROM team",
        {"doc": "SELECT :id * 2", "tag": "SELECT 't' || :id", "team": "SELECT -:team_id"},
    ),
    "union all of integer and text ids": Shape(
        "SELECT 'part' AS kind, doc_text AS id, max(text) AS text FROM part "
        "WHERE doc_text NOT NULL GROUP BY 2 UNION ALL SELECT 'doc', id, text FROM doc",
        {"part": "SELECT 'part', :doc_text", "doc": "SELECT 'doc', :id"},
        ["kind", "id"],
    ),
    "arithmetic beside concatenation": Shape(
        "SELECT 'd:' || (id * 2) || -id AS id, text FROM doc UNION ALL SELECT 2 * id || 1, text FROM tag",
        {"doc": "SELECT 'd:' || (:id * 2) || -:id", "tag": "SELECT 2 * :id || 1"},
    ),
    "an alias that its own select list cannot see": Shape(
        _with(
            """(SELECT x FROM (SELECT d.editor_id AS author_id,
                   (SELECT y FROM (SELECT id AS k, text AS y FROM author) WHERE k = author_id) AS x))"""
        )
    ),
    "json_each": Shape(_with("(SELECT group_concat(value) FROM json_each(d.tag_ids))")),
    "json_each as a link": Shape(
        _with("(SELECT max(t.text) FROM json_each(d.tag_ids) j JOIN tag t ON t.id = j.value)"),
        {"tag": "SELECT d.id FROM doc d, json_each(tag_ids) WHERE value = :id"},
    ),
    "json_each towards the key": Shape(
        "SELECT t.id, max(d.text) AS body FROM doc d, json_each(d.tag_ids) j "
        "JOIN tag t ON t.id = j.value GROUP BY t.id",
        {"tag": "SELECT :id", "doc": "SELECT value FROM json_each(:tag_ids)"},
    ),
    "composite key": Shape(
        "SELECT d.id, t.id AS tag, d.text || t.text AS body FROM doc d "
        "JOIN doc_tag ON doc_id = d.id JOIN tag t ON t.id = tag_id",
        {
            "doc": "SELECT * FROM doc_tag WHERE doc_id = :id",
            "tag": "SELECT * FROM doc_tag WHERE tag_id = :id",
            "doc_tag": "SELECT :doc_id, :tag_id",
        },
        ["id", "tag"],
    ),
    "text key without case": Shape(
        "SELECT code, text, (SELECT count(*) FROM doc WHERE w.code = doc.code) AS n FROM word w",
        {"word": "SELECT :code", "doc": "SELECT code FROM word WHERE code = :code"},
        "code",
    ),
    "explicit collation": Shape(
        _with("(SELECT count(*) FROM author a WHERE d.code = a.code COLLATE NOCASE)"),
        {"author": "SELECT id FROM doc WHERE code = :code COLLATE NOCASE"},
    ),
    "text against integer": Shape(
        _with("(SELECT max(text) FROM part WHERE doc_text = d.id)"),
        {"part": "SELECT CAST(:doc_text AS INTEGER)"},
    ),
    "integer against text": Shape(
        "SELECT p.id, d.text FROM part p JOIN doc d ON d.id = p.doc_text",
        {"part": "SELECT :id", "doc": "SELECT id FROM part WHERE CAST(doc_text AS INTEGER) = :id"},
    ),
    "odd names": Shape(
        """/* ; */ SELECT D.RowId AS "I D", (SELECT max("SELECT")
            FROM main.[odd "table"; --] WHERE `döc` = [D].ID) AS 'a"b' FROM DOC AS d; -- end""",
        {ODD: "SELECT :Döc"},
        "i d",
    ),
}

UNTRACED = {
    "window across entities": Shape(
        "SELECT id, row_number() OVER (ORDER BY text, id) AS n FROM doc"
    ),
    "window by another column": Shape(
        "SELECT id, count(*) OVER (PARTITION BY author_id) AS n FROM doc"
    ),
    "limit": Shape("SELECT id, text FROM doc ORDER BY text, id LIMIT 3"),
    "limit in a joined subquery": Shape(
        "SELECT d.id, s.text FROM doc d JOIN (SELECT * FROM author "
        "ORDER BY text, id LIMIT 2) s ON s.id = d.author_id"
    ),
    "limit under in": Shape(
        _where("id IN (SELECT doc_id FROM part ORDER BY position, id LIMIT 2)")
    ),
    "aggregate of everything": Shape(_with("(SELECT count(*) FROM part)")),
    "key is an aggregate": Shape("SELECT max(id) AS id, count(*) AS n FROM doc GROUP BY author_id"),
    "key beside an aggregate": Shape("SELECT id, max(id) AS top FROM doc GROUP BY author_id"),
    "or": Shape(
        _with("(SELECT max(text) FROM author a WHERE a.id = d.author_id OR a.id = d.editor_id)")
    ),
    "inequality": Shape(_with("(SELECT count(*) FROM part WHERE doc_id < d.id)")),
    "null under not in": Shape(_where("id NOT IN (SELECT doc_id FROM part WHERE position = 1)")),
    "null under a selected in": Shape(_with("id IN (SELECT doc_id FROM part WHERE position = 1)")),
    "left side of a left join": Shape(
        _with(
            "(SELECT count(*) FROM tag t LEFT JOIN doc_tag l ON l.tag_id = t.id "
            "AND l.doc_id = d.id WHERE l.tag_id IS NULL)"
        )
    ),
    "in with a table's name": Shape(
        "WITH ids AS (SELECT doc_id FROM part) SELECT id, text FROM doc WHERE id IN ids"
    ),
    "spellings merged into a computed key": Shape(
        "SELECT 'k' || code AS id, count(*) AS n FROM author WHERE code NOT NULL GROUP BY code"
    ),
    "in with one value": Shape(_where("id IN ((SELECT doc_id FROM part))")),
    "recursion over a star": Shape(
        """WITH RECURSIVE n AS (SELECT * FROM doc WHERE flag UNION SELECT doc.*
               FROM doc JOIN n USING (parent_id))
           SELECT id, text FROM n"""
    ),
    "except": Shape("SELECT id, text FROM doc EXCEPT SELECT id, text FROM tag"),
    "function of the key": Shape("SELECT printf('%03d', id) AS id, text FROM doc"),
    "recursion": Shape(
        """WITH RECURSIVE up(id, ancestor) AS (
               SELECT id, parent_id FROM doc UNION SELECT up.id, parent_id FROM up
                   JOIN doc ON doc.id = ancestor)
           SELECT id, count(*) AS depth FROM up GROUP BY id"""
    ),
}
