"""The SQL indexes that `explain` asks for are enough, and none is spare."""

import sqlite3
from contextlib import closing

import pytest

from ftsync.plan.planner import make_plan
from ftsync.plan.schema import Schema
from tests.helpers.harness import fts, steps
from tests.helpers.shapes import SCHEMA, TRACED, filling

INDEXABLE = [
    *("inner join", "explicit collation", "integer against text", "latest revision"),
    *("cast of the child", "cast of the parent", "concatenation", "lower", "coalesce", "case"),
    *("json path", "or", "in a list", "is", "key that is a cast", "key that is a function"),
    "breadcrumbs",
]


def cost(db, query):
    """The steps to trace one row of each table, and to recompute what that leads to."""
    plan = make_plan(Schema(db), query, ["id"])

    def follow():
        for route in (route for routes in plan.routes.values() for route in routes):
            images = route.images
            db.executescript(
                f"""{images.create}; DELETE FROM {images.name}; INSERT INTO {images.name}
                    SELECT {", ".join(images.columns)} FROM {route.table} WHERE rowid = 250"""
            )
            if keys := db.execute(route.sql).fetchall():
                db.execute(*plan.select(keys[:1])).fetchall()

    return steps(db, follow)


@pytest.mark.parametrize("name", INDEXABLE)
def test_each_is_needed_and_with_all_no_table_is_read_whole(name):
    shape, size = TRACED[name], 2000
    if sqlite3.sqlite_version_info < shape.sqlite:
        pytest.skip("this SQLite is too old for the query")
    with closing(sqlite3.connect(":memory:")) as db:
        db.executescript(SCHEMA + filling(size))
        wanted = make_plan(Schema(db), shape.query, ["id"]).missing_indexes
        db.executescript("".join(wanted))
        assert make_plan(Schema(db), shape.query, ["id"]).missing_indexes == []
        assert cost(db, shape.query) < size
        for create in wanted:
            db.execute(f"DROP INDEX {create.split()[2]}")
            assert cost(db, shape.query) > size, create
            db.execute(create)


def test_a_computed_key_is_listed_page_by_page_through_its_index():
    query = TRACED["key that is a function"].query
    with closing(sqlite3.connect(":memory:")) as db:
        db.executescript(SCHEMA + filling(2000))
        db.executescript("".join(make_plan(Schema(db), query, ["id"]).missing_indexes))
        (keys,) = make_plan(Schema(db), query, ["id"]).key_lists
        assert (
            steps(db, lambda: db.execute(keys.page(first=False), ("doc-500", 10)).fetchall()) < 500
        )


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("text against integer", "no SQL index can find part by doc_text, because SQLite converts"),
        ("json_each as a link", "no SQL index can find doc by tag_ids[], so a change to tag"),
    ],
)
def test_where_no_index_would_help_explain_says_why_and_asks_for_none(make, name, note):
    said = make(SCHEMA, indexes={"docs": fts(TRACED[name].query)}).cli("explain").output
    assert note in " ".join(said.split())
    assert "CREATE INDEX" not in said


def test_a_key_that_fails_on_a_row_which_the_query_leaves_out(make):
    query = "SELECT json_extract(data, '$.by') AS id, text FROM doc WHERE json_valid(data)"
    rows = """INSERT INTO doc (text, data) VALUES ('a', '{"by": 7}'), ('b', '{')"""
    project = make(SCHEMA + rows, indexes={"docs": fts(query)}).apply()
    project.write("""INSERT INTO doc (text, data) VALUES ('a', '{"by": 8}'), ('b', '[')""")
    project.sync()
    assert sorted(project.search("a")) == [7, 8]
