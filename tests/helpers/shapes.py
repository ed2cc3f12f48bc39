"""Query shapes over one schema, each with a hand-written account of what a row is linked to."""

from typing import NamedTuple

SCHEMA = """
    CREATE TABLE author (id INTEGER PRIMARY KEY, text TEXT, team_id INTEGER, code TEXT COLLATE NOCASE);
    CREATE TABLE team (team_id INTEGER PRIMARY KEY, text TEXT);
    CREATE TABLE doc (id INTEGER PRIMARY KEY, text TEXT, author_id INTEGER, editor_id INTEGER,
                      parent_id INTEGER, flag INTEGER, tag_ids TEXT, code TEXT, data TEXT);
    CREATE TABLE part (id INTEGER PRIMARY KEY, doc_id INTEGER, position INTEGER, text TEXT,
                       doc_text TEXT, target TEXT);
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


def filling(size):
    """SQL that gives each table `size` rows, each linked to a few others."""
    rows = {
        "team": "i, 'team ' || i",
        "author": "i, 'author ' || i, i, 'A' || i",
        "doc": f"i, 'doc ' || i, i, i % {size} + 1, nullif(i / 10, 0), i % 2, json_array(i), 'a' || i, "
        "json_object('by', i)",
        "part": "i, i, i % 5, 'part ' || i, i, 'doc:' || i",
        "tag": "i, 'a tag ' || i",
        "doc_tag": "i, i",
    }
    numbers = f"WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {size})"
    return "".join(f"{numbers} INSERT INTO {t} SELECT {row} FROM n;" for t, row in rows.items())


class Shape(NamedTuple):
    query: str
    linked: dict | None = None
    key: str | list = "id"
    sqlite: tuple = (3, 35)
    """The oldest version that can run it."""
    blamed: str = ""
    """For one that reconciles, the clause that `explain` names."""


def _with(expression):
    return f"SELECT d.id, {expression} AS body FROM doc d"


def _where(condition):
    return f"SELECT d.id, d.text FROM doc d WHERE {condition}"


def _author(condition):
    """The authors that meet a condition, which also says what each is linked to."""
    linked = condition.replace("a.", ":")
    return Shape(
        _with(f"(SELECT count(*) || max(a.text) FROM author a WHERE {condition})"),
        {"author": f"SELECT id FROM doc d WHERE {linked}"},
    )


_ITSELF_AND_BELOW = """WITH RECURSIVE below(id) AS (SELECT :id UNION
    SELECT doc.id FROM doc JOIN below ON parent_id = below.id) SELECT id FROM below"""
_LATEST = "SELECT :doc_id UNION SELECT doc_id FROM part WHERE id = :id"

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
    "latest revision": Shape(
        "SELECT d.id, p.text FROM doc d JOIN part p "
        "ON p.id = (SELECT max(id) FROM part WHERE doc_id = d.id)",
        {"part": _LATEST},
    ),
    "latest revision, joined": Shape(
        "SELECT d.id, p.text FROM doc d LEFT JOIN (SELECT doc_id, max(id) AS id FROM part "
        "GROUP BY doc_id) m ON m.doc_id = d.id LEFT JOIN part p ON p.id = m.id",
        {"part": _LATEST},
    ),
    "cast of the child": Shape(
        _with("(SELECT max(text) FROM part WHERE CAST(doc_text AS INTEGER) = d.id)"),
        {"part": "SELECT CAST(:doc_text AS INTEGER)"},
    ),
    "cast of the parent": Shape(
        _with("(SELECT max(text) FROM part WHERE doc_text = CAST(d.id AS TEXT))"),
        {"part": "SELECT id FROM doc WHERE id || '' = :doc_text"},
    ),
    "a type that the parser would rename": Shape(
        _with("(SELECT max(text) FROM part WHERE CAST(doc_text AS STRING) = d.id + 0)"),
        {"part": "SELECT CAST(:doc_text AS INTEGER)"},
    ),
    "concatenation": Shape(
        _with("(SELECT max(text) FROM part WHERE target = 'doc:' || d.id)"),
        {"part": "SELECT id FROM doc WHERE 'doc:' || id = :target"},
    ),
    "lower": _author("lower(a.code) = lower(d.code)"),
    "coalesce": _author("a.id = coalesce(d.editor_id, d.author_id, 1)"),
    "case": _author("a.id = CASE WHEN d.flag THEN d.editor_id ELSE d.author_id END"),
    "case by a collation": Shape(
        _with("(SELECT max(text) FROM author a WHERE iif(a.code = 'x', a.id, a.team_id) = d.id)"),
        {"author": "SELECT iif(lower(:code) = 'x', :id, :team_id)"},
    ),
    "json path": Shape(
        _with("(SELECT text FROM author a WHERE a.id = d.data ->> 'by')"),
        {"author": "SELECT id FROM doc WHERE CAST(data ->> 'by' AS INTEGER) = :id"},
        sqlite=(3, 38),
    ),
    "json_each of an expression": Shape(
        _with(
            "(SELECT max(t.text) FROM json_each(coalesce(d.tag_ids, '[1]')) j "
            "JOIN tag t ON t.id = CAST(j.value AS INTEGER))"
        ),
        {"tag": "SELECT d.id FROM doc d, json_each(coalesce(tag_ids, '[1]')) WHERE value = :id"},
    ),
    "coalesce in a left join's own condition": Shape(
        "SELECT d.id, max(p.text) AS body FROM doc d "
        "LEFT JOIN part p ON coalesce(p.doc_id, 1) = d.id GROUP BY d.id",
        {"part": "SELECT coalesce(:doc_id, 1)"},
    ),
    "a function of a left-joined row": Shape(
        "SELECT d.id, t.text FROM doc d LEFT JOIN author a ON a.id = d.author_id "
        "LEFT JOIN team t ON t.team_id = abs(a.team_id)"
    ),
    "an expression through a subquery": Shape(
        "SELECT d.id, a.text FROM (SELECT id, ifnull(editor_id, author_id) AS who FROM doc) d "
        "JOIN author a ON a.id = d.who % 5",
        {"author": "SELECT id FROM doc WHERE ifnull(editor_id, author_id) % 5 = :id"},
    ),
    "or": _author("a.id = d.author_id OR (a.id = d.editor_id AND d.id = d.id)"),
    "or beside a shared column": _author(
        "a.team_id = d.flag AND (a.id = d.author_id OR a.id = d.editor_id)"
    ),
    "or across tables": Shape(
        "SELECT d.id, max(a.text) AS body FROM doc d JOIN part p ON p.doc_id = d.id "
        "JOIN author a ON a.id = d.author_id OR a.id = p.position GROUP BY d.id",
        {
            "author": "SELECT id FROM doc WHERE author_id = :id "
            "UNION SELECT doc_id FROM part WHERE position = :id"
        },
    ),
    "in a list": _author("a.id IN (d.author_id, d.editor_id)"),
    "in a list, as text": Shape(
        _with("(SELECT max(text) FROM part WHERE doc_text IN (d.author_id, d.editor_id))"),
        {"part": "SELECT id FROM doc WHERE :doc_text IN (author_id || '', editor_id || '')"},
    ),
    "is": _author("a.team_id IS d.editor_id"),
    "right join": Shape(
        "SELECT d.id, t.text FROM team t JOIN author a ON a.team_id = t.team_id "
        "RIGHT JOIN doc d ON a.id = d.author_id",
        sqlite=(3, 39),
    ),
    "not in, guarded": Shape(
        _where("id NOT IN (SELECT doc_id FROM part WHERE doc_id IS NOT NULL AND position < 3)")
    ),
    "not in, guarded outside": Shape(
        _where("author_id NOT NULL AND author_id NOT IN (SELECT id FROM author WHERE text > 'c')")
    ),
    "key that is a cast": Shape(
        "SELECT CAST(id AS TEXT) AS id, (SELECT max(text) FROM part WHERE doc_id = doc.id) AS body FROM doc",
        {"doc": "SELECT :id || ''", "part": "SELECT :doc_id || ''"},
    ),
    "key that is a function": Shape(
        "SELECT printf('doc-%03d', id) AS id, text FROM doc",
        {"doc": "SELECT printf('doc-%03d', :id)"},
    ),
    "key that is made of a null": Shape(
        "SELECT ifnull(doc_id, 0) AS id, count(*) AS n FROM part GROUP BY 1",
        {"part": "SELECT ifnull(:doc_id, 0)"},
    ),
    "breadcrumbs": Shape(
        _with(
            """(WITH RECURSIVE up(id, parent_id, text) AS (
                    SELECT id, parent_id, text FROM doc WHERE id = d.parent_id UNION
                    SELECT p.id, p.parent_id, p.text FROM doc p JOIN up ON p.id = up.parent_id)
                SELECT group_concat(text) FROM up)"""
        ),
        {"doc": _ITSELF_AND_BELOW},
    ),
    "paths from the top": Shape(
        """WITH RECURSIVE tree AS (
               SELECT id, text AS path FROM doc WHERE parent_id IS NULL OR parent_id > 4 UNION ALL
               SELECT d.id, path || '/' || ifnull(d.text, '') || ifnull(a.text, '') FROM doc d
                   JOIN tree ON d.parent_id = tree.id AND d.parent_id <= 4
                   LEFT JOIN author a ON a.id = d.author_id)
           SELECT id, path FROM tree""",
        {
            "doc": _ITSELF_AND_BELOW,
            "author": _ITSELF_AND_BELOW.replace(":id", "id FROM doc WHERE author_id = :id"),
        },
    ),
    "ancestors of each": Shape(
        """WITH RECURSIVE up(id, ancestor) AS (
               SELECT id, parent_id FROM doc UNION SELECT up.id, parent_id FROM up
                   JOIN doc ON doc.id = ancestor)
           SELECT id, count(*) AS depth FROM up GROUP BY id""",
        {"doc": _ITSELF_AND_BELOW},
    ),
    "descendants, by a text column": Shape(
        """SELECT p.id, (WITH RECURSIVE down AS (
                   SELECT * FROM part WHERE doc_text = p.id UNION
                   SELECT c.* FROM down JOIN part c ON c.doc_text = down.id)
               SELECT count(*) || max(text) FROM down) AS body FROM part p""",
        {
            "part": """WITH RECURSIVE up(id) AS (SELECT CAST(:doc_text AS INTEGER) UNION
                           SELECT CAST(doc_text AS INTEGER) FROM part JOIN up USING (id))
                       SELECT id FROM up UNION SELECT :id"""
        },
    ),
    "except": Shape(
        "SELECT id, text FROM doc EXCEPT SELECT id, text FROM tag", {"tag": "SELECT :id"}
    ),
    "intersect": Shape(
        "SELECT id, text FROM doc JOIN (SELECT doc_id FROM part INTERSECT "
        "SELECT doc_id FROM doc_tag EXCEPT SELECT id FROM tag WHERE text > 'c') ON doc_id = id",
        {"tag": "SELECT :id"},
    ),
}

UNTRACED = {
    "window across entities": Shape(
        "SELECT id, row_number() OVER (ORDER BY text, id) AS n FROM doc",
        blamed="row_number() OVER (ORDER BY text, id)",
    ),
    "window by another column": Shape(
        "SELECT id, count(*) OVER (PARTITION BY author_id) AS n FROM doc",
        blamed="count(*) OVER (PARTITION BY author_id)",
    ),
    "limit": Shape("SELECT id, text FROM doc ORDER BY text, id LIMIT 3", blamed="LIMIT 3"),
    "limit in a joined subquery": Shape(
        "SELECT d.id, s.text FROM doc d JOIN (SELECT * FROM author "
        "ORDER BY text, id LIMIT 2) s ON s.id = d.author_id",
        blamed="LIMIT 2",
    ),
    "limit under in": Shape(
        _where("id IN (SELECT doc_id FROM part ORDER BY position, id LIMIT 2)"), blamed="LIMIT 2"
    ),
    "aggregate of everything": Shape(
        _with("(SELECT count(*) FROM part)"), blamed="SELECT count(*) FROM part"
    ),
    "the latest of everything": Shape(
        _where("id = (SELECT max(doc_id) FROM part)"), blamed="max(doc_id)"
    ),
    "key is an aggregate": Shape(
        "SELECT max(id) AS id, count(*) AS n FROM doc GROUP BY author_id", blamed="max(id)"
    ),
    "key beside an aggregate": Shape(
        "SELECT id, max(id) AS top FROM doc GROUP BY author_id", blamed="GROUP BY author_id"
    ),
    "key of two rows": Shape(
        "SELECT d.id * 10 + t.id AS id, t.text FROM doc d, tag t", blamed="d.id * 10 + t.id"
    ),
    "or with a constant": Shape(
        _with("(SELECT max(text) FROM author a WHERE a.id = d.author_id OR a.id = 1)"),
        blamed="a.id = d.author_id OR a.id = 1",
    ),
    "inequality": Shape(
        _with("(SELECT count(*) FROM part WHERE doc_id < d.id)"), blamed="doc_id < d.id"
    ),
    "a side of two rows": Shape(
        _with("(SELECT count(*) FROM part WHERE doc_id - d.id = 1)"), blamed="doc_id - d.id = 1"
    ),
    "coalesce of a missing row": Shape(
        "SELECT d.id, t.text FROM doc d LEFT JOIN author a ON a.id = d.author_id "
        "JOIN team t ON t.team_id = coalesce(a.team_id, 1)",
        blamed="t.team_id = coalesce(a.team_id, 1)",
    ),
    "is, against a missing row": Shape(
        "SELECT d.id, max(p.text) AS body FROM doc d LEFT JOIN author a ON a.id = d.author_id "
        "JOIN part p ON p.position IS a.team_id GROUP BY d.id",
        blamed="p.position IS a.team_id",
    ),
    "null under not in": Shape(
        _where("id NOT IN (SELECT doc_id FROM part WHERE position = 1)"), blamed="id NOT IN ("
    ),
    "null under a selected in": Shape(
        _with("id IN (SELECT doc_id FROM part WHERE position = 1)"), blamed="id IN (SELECT"
    ),
    "left side of a left join": Shape(
        _with(
            "(SELECT count(*) FROM tag t LEFT JOIN doc_tag l ON l.tag_id = t.id "
            "AND l.doc_id = d.id WHERE l.tag_id IS NULL)"
        ),
        blamed="l.tag_id = t.id",
    ),
    "full join": Shape(
        "SELECT d.id, max(a.text) AS body FROM doc d FULL JOIN author a ON a.id = d.author_id "
        "WHERE d.id NOT NULL GROUP BY d.id",
        sqlite=(3, 39),
        blamed="a.id = d.author_id",
    ),
    "in with a table's name": Shape(
        "WITH ids AS (SELECT doc_id FROM part) SELECT id, text FROM doc WHERE id IN ids",
        blamed="id IN ids",
    ),
    "spellings merged into a computed key": Shape(
        "SELECT 'k' || code AS id, count(*) AS n FROM author WHERE code NOT NULL GROUP BY code",
        blamed="GROUP BY code",
    ),
    "spellings merged into a link": Shape(
        _with(
            "(SELECT max(n) FROM (SELECT code, count(*) AS n, max(id) FROM author GROUP BY code) a "
            "WHERE hex(a.code) = hex(d.code))"
        ),
        blamed="hex(a.code)",
    ),
    "in with one value": Shape(
        _where("id IN ((SELECT doc_id FROM part))"), blamed="SELECT doc_id FROM part"
    ),
    "recursion that walks nowhere": Shape(
        """WITH RECURSIVE n AS (SELECT * FROM doc WHERE flag UNION SELECT doc.*
               FROM doc JOIN n ON doc.id = n.id + 1)
           SELECT id, text FROM n""",
        blamed="SELECT * FROM doc WHERE flag UNION",
    ),
    "recursion with two steps": Shape(
        """WITH RECURSIVE n(id) AS (SELECT id FROM doc WHERE flag
               UNION SELECT doc.id FROM doc JOIN n ON parent_id = n.id
               UNION SELECT doc.id FROM doc JOIN n ON editor_id = n.id)
           SELECT id, text FROM doc WHERE id IN (SELECT id FROM n)""",
        blamed="SELECT id FROM doc WHERE flag UNION",
    ),
}
