"""`init` on a database that keeps an FTS5 table by triggers."""

import re

import pytest

import ftsync

POSTS = """
    CREATE TABLE posts (id INTEGER PRIMARY KEY, title TEXT, body TEXT, kind TEXT, shown DEFAULT 1);
    CREATE TABLE notes (id INTEGER PRIMARY KEY, post_id INTEGER REFERENCES posts, text TEXT);
    CREATE TABLE audit (what);
"""
ROWS = """
    INSERT INTO posts VALUES (1, 'Running', 'by the sea', 'a', 1), (2, 'Tides', 'they run', 'b', 0);
    INSERT INTO notes VALUES (1, 1, 'brisk');
"""
OWN_TEXT = (
    "CREATE VIRTUAL TABLE finder USING fts5(title, body, kind UNINDEXED, tokenize = 'porter');"
)
NOTES_OF = "(SELECT group_concat(t.text, ' ') FROM notes t WHERE t.post_id = {})"
SCHEMAS = {
    "external content": """
        CREATE VIRTUAL TABLE finder USING fts5(title, body, kind UNINDEXED,
            content = posts, content_rowid = 'id', tokenize = "porter unicode61");
        CREATE TRIGGER ai AFTER INSERT ON posts BEGIN
            INSERT INTO finder (rowid, title, body, kind) VALUES (new.id, new.title, new.body, new.kind);
        END;
        CREATE TRIGGER ad AFTER DELETE ON posts BEGIN
            INSERT INTO finder (finder, rowid, title, body, kind)
            VALUES ('delete', old.id, old.title, old.body, old.kind);
        END;""",
    "a condition and an expression": f"""{OWN_TEXT}
        CREATE TRIGGER ai AFTER INSERT ON posts WHEN NEW.shown BEGIN -- only these
            INSERT OR REPLACE INTO "finder" (rowid, kind, title, body)
            VALUES (NEW.rowid, NEW.kind, upper(NEW.title), NEW.body || ', new.; end');
        END;""",
    "a SELECT": f"""{OWN_TEXT}
        CREATE TRIGGER ai AFTER INSERT ON posts BEGIN
            INSERT INTO finder (rowid, title, body, kind)
            SELECT p.id, p.title, p.body AS b, p.kind FROM posts p WHERE p.id = new.id AND p.shown;
        END;""",
    "a column that a child's trigger fills": f"""{OWN_TEXT}
        CREATE TRIGGER ai AFTER INSERT ON posts BEGIN
            INSERT INTO finder (rowid, title, body, kind) VALUES (new.id, new.title, '', new.kind);
        END;
        CREATE TRIGGER ni AFTER INSERT ON notes BEGIN
            UPDATE finder SET body = {NOTES_OF.format("new.post_id")} WHERE rowid = new.post_id;
        END;""",
}


def printed_sql(project):
    return [line.strip() for line in project.said.splitlines() if re.match(r"    [A-Z-]", line)]


@pytest.mark.parametrize("schema", SCHEMAS.values(), ids=SCHEMAS)
def test_the_adopted_index_answers_the_same_sql_alike(init, schema):
    project = init(POSTS + schema + ROWS)
    query = "SELECT rowid, *, round(rank, 9) FROM finder WHERE finder MATCH 'runs' ORDER BY 1"
    before = project.rows(query)
    assert before
    assert "Check this query" not in project.said
    assert "rowids are new" not in project.said
    assert project.rows("SELECT count(*) FROM sqlite_master WHERE type = 'trigger'") != [(0,)]
    assert "reconcile" not in project.cli("explain").output

    attach, *retire = printed_sql(project)
    project.bypass("\n".join(retire))
    db = project.plain(uri=True)
    db.execute(attach)
    assert db.execute(query).fetchall() == before
    project.bypass("INSERT INTO posts VALUES (3, 'Ran and runs', '', 'c', 1)")
    ftsync.catch_up(project.path)
    assert db.execute(query).fetchall()[-1][0] == 3
    assert "shadows" not in project.cli("status").output


def test_an_old_table_is_warned_of_while_it_shadows_the_index(init):
    project = init(POSTS + SCHEMAS["external content"] + ROWS)
    for command in ("apply", "status", "verify"):
        assert "shadows" in project.cli(command).output
    project.bypass("DROP TRIGGER ai; DROP TRIGGER ad")
    (warning,) = project.json("status")["shards"][0]["warnings"]
    assert warning.endswith(
        'no trigger keeps it current. To retire it: BEGIN; DROP TABLE "finder"; COMMIT;'
    )


def test_a_trigger_that_does_other_work_is_never_dropped(init):
    trigger = SCHEMAS["a SELECT"].replace("END;", "INSERT INTO audit VALUES (1); END;")
    project = init(POSTS + trigger + ROWS)
    _, *retire = printed_sql(project)
    assert 'out of the trigger "ai"' in retire[0]
    project.bypass("\n".join(retire))
    project.bypass("INSERT INTO posts (id) VALUES (9)")
    assert project.rows("SELECT count(*) FROM audit") == [(3,)]


def test_an_old_table_that_differs_from_the_query_is_pointed_out(init):
    project = init(POSTS + SCHEMAS["a SELECT"] + ROWS + "UPDATE posts SET body = 'edited'")
    assert "Check this query: 1 of" in project.path.read_text()
    assert "Check this query: 1 of" in project.said
    project = init(POSTS + SCHEMAS["a SELECT"] + ROWS + "DELETE FROM finder")
    assert "Check this query: it gives 1 rows, and finder has 0" in project.said


def test_a_row_that_an_update_withdrew_stays_out(init):
    project = init(
        f"""{POSTS} {OWN_TEXT}
            CREATE TRIGGER ai AFTER INSERT ON posts BEGIN
                INSERT INTO finder (rowid, title) VALUES (new.id, new.title);
            END;
            CREATE TRIGGER au AFTER UPDATE ON posts BEGIN
                DELETE FROM finder WHERE rowid = old.id;
                INSERT INTO finder (rowid, title) SELECT new.id, new.title WHERE new.shown;
            END;
            {ROWS} UPDATE posts SET kind = 'c'"""
    )
    assert project.index_rows("SELECT rowid FROM finder") == [(1,)]


@pytest.mark.parametrize(("key", "rowid"), [("TEXT", "new.rowid"), ("INTEGER", "new.id * 2 + 1")])
def test_rowids_that_change_are_warned_of(init, key, rowid):
    project = init(
        f"""CREATE TABLE docs (id {key} PRIMARY KEY, body TEXT);
            CREATE VIRTUAL TABLE finder USING fts5(body);
            CREATE TRIGGER ai AFTER INSERT ON docs BEGIN
                INSERT INTO finder (rowid, body) VALUES ({rowid}, new.body);
            END"""
    )
    assert "The index's rowids are new" in project.said


def test_the_statements_that_add_a_key_keep_the_rowids(init):
    project = init(
        """CREATE TABLE docs (body TEXT);
           CREATE VIRTUAL TABLE finder USING fts5(body, content = docs);
           INSERT INTO docs (rowid, body) VALUES (5, 'low tide');
           INSERT INTO finder (finder) VALUES ('rebuild')""",
        status=2,
    )
    project.bypass("\n".join(printed_sql(project)))
    assert project.rows("SELECT id, d.body FROM finder('tide') f JOIN docs d ON id = f.rowid") == [
        (5, "low tide")
    ]


def test_a_text_key_and_a_credential(init):
    project = init(
        """CREATE TABLE docs (slug TEXT PRIMARY KEY, body TEXT, api_token TEXT);
           CREATE VIRTUAL TABLE docs_fts USING fts5(slug UNINDEXED, body, extra, tokenize = trigram);
           CREATE TRIGGER ai AFTER INSERT ON docs BEGIN
               INSERT INTO docs_fts VALUES (new.slug, new.body, new.api_token);
           END;
           INSERT INTO docs VALUES ('one', 'lighthouse', 'plainword')"""
    )
    assert project.index_rows("SELECT * FROM docs_fts('thous')") == [("one", "lighthouse")]


def test_a_table_that_the_application_fills_itself_is_mentioned(init):
    project = init(POSTS + OWN_TEXT + ROWS)
    assert "The FTS5 table finder is left alone" in project.said
    assert 'Its tokenizer is "porter"' in project.said
    assert "table" not in project.indexes["posts"]
