"""A public table costs about what a real one would, in steps of SQLite's virtual machine."""

import sqlite3

import pytest

from tests.helpers.harness import steps, tokenized

ENTITIES = 600
SCHEMA = f"""
    CREATE TABLE books (id INTEGER PRIMARY KEY, code TEXT UNIQUE, title TEXT, blurb TEXT);
    WITH RECURSIVE n(i) AS (VALUES (1) UNION ALL SELECT i + 1 FROM n WHERE i < {ENTITIES})
    INSERT INTO books SELECT i, 'b' || i, json_object('en', 'Tide ' || i, 'pt', 'Maré ' || i), 'x' FROM n;
"""
QUERY = "SELECT id, title, blurb FROM books"
VECTORS = {"kind": "vector", "dimensions": 8, "embedder": "tests.helpers.embedders:embed"}
INDEXES = {
    "books": {"kind": "localized", "query": QUERY, "key": "id"},
    "text": tokenized("SELECT code, title FROM books", "code"),
    "vectors": VECTORS | {"query": "SELECT code, title FROM books", "key": "code"},
    "numbered": VECTORS | {"query": QUERY, "key": "id"},
}
MORE = {
    "codes": {"kind": "localized", "query": "SELECT code, title FROM books", "key": "code"},
    "pairs": {
        "kind": "localized",
        "query": "SELECT id, code, title FROM books",
        "key": ["id", "code"],
    },
}
REAL_TABLES = """
    CREATE TABLE search_projections (entity_type, entity_id {type}, locale, field, content, updated_at,
                                     PRIMARY KEY (entity_type, entity_id, locale, field));
    CREATE TABLE text_keys (rowid INTEGER PRIMARY KEY, code UNIQUE);
    CREATE TABLE vectors_embeddings (entity_id PRIMARY KEY, embedding);
    CREATE TABLE numbered_embeddings (entity_id INT PRIMARY KEY, embedding);
    INSERT INTO numbered_embeddings SELECT * FROM search.numbered_embeddings;
    INSERT INTO search_projections SELECT * FROM search.search_projections;
    INSERT INTO text_keys SELECT * FROM search.text_keys;
    INSERT INTO vectors_embeddings SELECT * FROM search.vectors_embeddings;
"""
OF_BOOK = "search_projections sp ON sp.entity_type = 'books' AND sp.entity_id = b.id"
QUERIES = [
    "SELECT count(*) FROM search_projections WHERE locale = 'pt'",
    "SELECT count(*) FROM search_projections WHERE locale IN ('pt', 'en') AND field = 'title'",
    "SELECT entity_id FROM search_projections WHERE content = 'Tide 7'",
    "SELECT locale, count(*) FROM search_projections GROUP BY 1",
    "SELECT count(*) FROM search_projections WHERE updated_at = 0",
    "SELECT content FROM search_projections WHERE entity_type = 'books' AND entity_id = 7",
    "SELECT content FROM search_projections WHERE entity_type = 'codes' AND entity_id = 'b7'",
    f"""SELECT b.id FROM books b JOIN {OF_BOOK} AND sp.locale IN ('pt', 'en') AND sp.field = 'title'
        AND LOWER(sp.content) LIKE '%e 7%' GROUP BY b.id""",
    f"SELECT content FROM books b JOIN {OF_BOOK} AND sp.locale = 'pt' WHERE b.code = 'b7'",
    f"SELECT content FROM books b LEFT JOIN {OF_BOOK} AND sp.locale = 'pt'",
    """SELECT (SELECT content FROM search_projections WHERE entity_type = 'books'
               AND entity_id = b.id AND locale = 'pt') FROM books b""",
    "SELECT length(embedding) FROM books b JOIN numbered_embeddings ON entity_id = id WHERE code = 'b7'",
    "SELECT rowid FROM text_keys WHERE code = 'b7'",
    "SELECT b.id FROM text_fts('7') f JOIN text_keys k ON k.rowid = f.rowid JOIN books b USING (code)",
    "SELECT k.rowid FROM books b LEFT JOIN text_keys k USING (code)",
    "SELECT length(embedding) FROM vectors_embeddings WHERE entity_id = 'b7'",
    "SELECT length(embedding) FROM books b JOIN vectors_embeddings ON entity_id = b.code",
    "SELECT length(embedding) FROM books LEFT JOIN vectors_embeddings ON entity_id = code WHERE id < 20",
    "SELECT (SELECT length(embedding) FROM vectors_embeddings WHERE entity_id = b.code) FROM books b",
]


def rows_and_steps(db, query):
    rows = []
    cost = steps(db, lambda: rows.extend(db.execute(query)))
    return sorted(rows, key=repr), cost


def costly(project):
    """The queries that take over eight times the steps that they take on real tables."""
    views, real = project.plain(uri=True), sqlite3.connect(":memory:", uri=True)
    project.keep(real).execute("ATTACH ? AS source", [str(project.sources[0])])
    for db in (views, real):
        db.execute("ATTACH ? AS search", [f"{project.index_files[0].as_uri()}?mode=ro"])
    is_mixed = "codes" in project.settings["indexes"]
    real.executescript(REAL_TABLES.format(type="" if is_mixed else "INTEGER"))
    found = {}
    for query in QUERIES:
        (our_rows, ours), (their_rows, theirs) = (rows_and_steps(db, query) for db in (views, real))
        assert our_rows == their_rows
        if ours > 8 * theirs + 200:
            found[query] = ours, theirs
    return found


@pytest.mark.slow
@pytest.mark.parametrize("more", [{}, MORE], ids=["one localized index", "three"])
def test_after_apply_and_after_rebuild(make, more):
    project = make(SCHEMA, indexes=INDEXES | more).apply()
    assert costly(project) == {}
    for name in ("books", "numbered"):
        project.cli("rebuild", name)
    assert costly(project) == {}


def test_keys_keep_their_types_beside_integers(make):
    project = make(SCHEMA + "UPDATE books SET code = '007' WHERE id = 1", indexes=INDEXES).apply()
    project.configure(indexes=INDEXES | MORE)
    sql = "SELECT DISTINCT entity_id FROM search_projections WHERE content = 'Tide 1' ORDER BY 1"
    assert project.apply().index_rows(sql) == [(1,), ("007",), ('[1,"007"]',)]
