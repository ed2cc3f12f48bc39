"""What `init` makes of tables and columns."""

import json
import re

import pytest

import ftsync

DJANGO = """
    CREATE TABLE django_migrations (id INTEGER PRIMARY KEY, app TEXT, name TEXT);
    CREATE TABLE django_content_type (id INTEGER PRIMARY KEY, app_label TEXT, model TEXT);
    CREATE TABLE auth_user (id INTEGER PRIMARY KEY, username TEXT, password TEXT);
    CREATE TABLE shop_auditlog (id INTEGER PRIMARY KEY, message TEXT);
    CREATE TABLE taggit_tag (id INTEGER PRIMARY KEY, name TEXT, slug TEXT);
    CREATE TABLE taggit_taggeditem (id INTEGER PRIMARY KEY, object_id INTEGER,
        content_type_id INTEGER REFERENCES django_content_type, tag_id INTEGER REFERENCES taggit_tag);
    CREATE TABLE blog_post (id INTEGER PRIMARY KEY, postTitle TEXT, body TEXT, status TEXT,
        live bool, deletedAt datetime, created_at datetime, owner_id INTEGER REFERENCES auth_user);
    CREATE TABLE blog_review (post_ptr_id INTEGER PRIMARY KEY REFERENCES blog_post, verdict TEXT);
    INSERT INTO django_migrations VALUES (1, 'blog', 'first of all');
    INSERT INTO django_content_type VALUES (1, 'blog', 'post'), (2, 'auth', 'user');
    INSERT INTO auth_user VALUES (7, 'quill', 'x');
    INSERT INTO shop_auditlog VALUES (1, 'something was changed by somebody at some time');
    INSERT INTO taggit_tag VALUES (1, 'winter', 'winter'), (2, 'staff', 'staff');
    INSERT INTO taggit_taggeditem VALUES (1, 1, 1, 1), (2, 2, 2, 2);
    INSERT INTO blog_post VALUES
        (1, 'Soup', '<p class="intro">caf&eacute; kettle</p>', 'open', 1, NULL, '2024-01-05', 7),
        (2, 'Kettle', '<p>Copper</p>', 'closed', 1, NULL, '2025-01-05', NULL),
        (3, 'Kettle draft', '<p>x</p>', 'open', 0, NULL, '2024-01-05', 7),
        (4, 'Kettle gone', '<p>x</p>', 'open', 1, '2024-02-01', '2024-01-05', 7);
    INSERT INTO blog_review VALUES (2, 'splendid');
"""


def test_a_django_site_gets_the_index_that_its_owner_would_write(init):
    project = init(DJANGO)
    assert (project.settings["capture"], list(project.indexes)) == ("wal", ["blog_post"])
    assert project.search("ketle") == [
        2,
        1,
    ]  # a typo; the title first; no draft and nothing deleted
    assert [project.search(q) for q in ("café", "intro", "splendid", "quill")] == [[1], [], [2], []]
    for filters, expected in [
        ({"owner_id": 7}, [1]),
        ({"status": "closed"}, [2]),
        ({"created_at": {"$gte": "2025-01-01"}}, [2]),
        ({"tags": "winter"}, [1]),
        ({"tags": "staff"}, []),  # which is on the user with that id
    ]:
        assert project.search(None, filters=filters) == expected
    assert "postTitle" in project.searcher.search("blog_post", "soup").hits[0].fields
    assert "django_migrations, shop_auditlog." in " ".join(project.said.split())
    assert "reconcile" not in project.cli("explain").output


def test_each_choice_has_a_comment(init):
    lines = init(DJANGO).path.read_text().splitlines()
    chosen = [n for n, line in enumerate(lines) if re.match(r"(?!name|databases|key)\w+ = ", line)]
    assert len(chosen) == 7
    assert all(lines[n - 1].startswith("# ") for n in chosen)


def test_the_index_follows_plain_writes(init):
    project = init(DJANGO)
    project.bypass("UPDATE taggit_tag SET name = 'frost'; UPDATE blog_post SET live = 1 - live")
    project.bypass("INSERT INTO taggit_taggeditem VALUES (3, 3, 1, 1)")
    ftsync.catch_up(project.path)
    assert project.search("frost") == [3]


def test_table_picks_others(init):
    project = init(DJANGO, "--table", "SHOP_auditlog", "--table", "auth_user")
    assert list(project.indexes) == ["shop_auditlog", "auth_user"]
    assert project.search("quill", "auth_user") == [7]
    assert 'Did you mean "blog_post"?' in init(DJANGO, "--table", "blog_posts", status=2).said


def test_a_text_key_is_searched(init):
    project = init(
        "CREATE TABLE part (sku TEXT PRIMARY KEY, name); INSERT INTO part VALUES ('KX-204', 'Lamp')"
    )
    assert project.search("KX-204") == project.search("lamp") == ["KX-204"]


def test_json_is_searched_by_its_values(init):
    blocks = [{"type": "paragraph", "id": "b1", "value": "<p>Low <b>tide</b></p>"}]
    project = init(
        f"""CREATE TABLE t (id INTEGER PRIMARY KEY, name TEXT, facts TEXT, body JSON, labels, tags);
            INSERT INTO t VALUES (1, 'Vase', '{json.dumps({"colour": "grün"})}',
                                  '{json.dumps(blocks)}', '["new glass"]', ',tall,"odd",')"""
    )
    project.bypass("INSERT INTO t VALUES (2, 'Pot', 'not JSON', NULL, NULL, '')")
    assert ftsync.catch_up(project.path) == 0
    found = {q: project.search(q) for q in ("grün", "colour", "tide", "paragraph", "json")}
    assert found == {"grün": [1], "colour": [], "tide": [1], "paragraph": [], "json": [2]}
    assert project.searcher.search("t", None, facets=["labels", "tags"]).facets == {
        "labels": [("new glass", 1)],
        "tags": [('"odd"', 1), ("tall", 1)],
    }


@pytest.mark.parametrize(
    "schema",
    [
        """CREATE TABLE goods (id INTEGER PRIMARY KEY, price REAL);
           CREATE TABLE goods_translation (id INTEGER PRIMARY KEY, language_code TEXT, name TEXT,
                                           master_id INTEGER REFERENCES goods);
           INSERT INTO goods VALUES (1, 2.5);
           INSERT INTO goods_translation VALUES (1, 'en', 'Kettle', 1), (2, 'pt-br', 'Chaleira', 1)""",
        """CREATE TABLE goods (id INTEGER PRIMARY KEY, name TEXT);
           CREATE TABLE languages (id INTEGER PRIMARY KEY, code TEXT);
           CREATE TABLE wording (goods_id INTEGER, language_id INTEGER, name TEXT,
                                 PRIMARY KEY (goods_id, language_id));
           INSERT INTO goods VALUES (1, 'Kettle'); INSERT INTO languages VALUES (1, 'pt');
           INSERT INTO wording VALUES (1, 1, 'Chaleira')""",
        """CREATE TABLE goods (id INTEGER PRIMARY KEY, name TEXT);
           INSERT INTO goods VALUES (1, '{"en": "Kettle", "pt": "Chaleira"}')""",
    ],
    ids=["a table", "a table beside the base text", "JSON"],
)
def test_translations_make_a_localized_index(init, schema):
    project = init(schema)
    assert {name: index["kind"] for name, index in project.indexes.items()} == {
        "goods": "localized"
    }
    assert project.search("chaleira", locale="pt-BR") == project.search("kettle") == [1]
    assert project.search("chaleira") == []


def test_translations_with_no_english_set_the_default_locale(init):
    project = init(
        """CREATE TABLE goods (id INTEGER PRIMARY KEY);
           CREATE TABLE goods_i18n (goods_id INTEGER, locale TEXT, name TEXT);
           INSERT INTO goods VALUES (1), (2);
           INSERT INTO goods_i18n VALUES (1, 'de', 'Kessel'), (2, 'de', 'Topf'), (1, 'fr', 'Pot')"""
    )
    assert (project.settings["default_locale"], project.search("kessel")) == ("de", [1])


def test_rails_spells_flags_and_tags_in_its_own_way(init):
    project = init(
        """CREATE TABLE blog_posts (id INTEGER PRIMARY KEY, title varchar, published boolean);
           CREATE TABLE tags (id INTEGER PRIMARY KEY, name varchar);
           CREATE TABLE taggings (id INTEGER PRIMARY KEY, tag_id integer, taggable_type varchar,
                                  taggable_id integer);
           INSERT INTO blog_posts VALUES (1, 'Soup', 't'), (2, 'Soup', 'f'), (3, 'Pie', 't');
           INSERT INTO tags VALUES (1, 'winter');
           INSERT INTO taggings VALUES (1, 1, 'BlogPost', 1), (2, 1, 'Photo', 3)"""
    )
    assert list(project.indexes) == ["blog_posts"]
    assert project.search("soup") == project.search("winter") == [1]


def test_a_table_with_no_primary_key_is_keyed_by_a_unique_column(init):
    project = init(
        """CREATE TABLE frame ("index" INTEGER, "Product name" TEXT);
           INSERT INTO frame VALUES (0, 'Tall vase'), (1, 'Tall vase')"""
    )
    assert project.search("vase") == [0, 1]
    assert 'CREATE UNIQUE INDEX "frame_key" ON "frame" ("index");' in project.said


def test_a_table_with_no_unique_column_is_told_how_to_get_a_key(init):
    project = init(
        """CREATE TABLE sales (id TEXT, "Product name" TEXT DEFAULT 'none');
           CREATE INDEX by_name ON sales ("Product name"); CREATE VIEW everything AS SELECT * FROM sales;
           INSERT INTO sales VALUES ('a', 'Tall vase'), ('a', 'Tall vase')""",
        status=2,
    )
    assert not project.path.exists()
    project.bypass("\n".join(line for line in project.said.splitlines() if line[:4] == "    "))
    assert project.rows("SELECT count(*) FROM everything") == [(2,)]
    project.cli("init", project.sources[0])
    assert project.apply().search("vase", "sales") == [1, 2]
    assert project.rows("SELECT name FROM sqlite_master WHERE type = 'index'") == [("by_name",)]


def test_odd_names_stay_names_and_nothing_is_overwritten(init):
    project = init(
        """CREATE TABLE "order" ("the id" TEXT PRIMARY KEY, rank TEXT, "it's '''" TEXT, "a
           b" TEXT, password TEXT, "\x1b[2J]\nx = 1" JSON);
           CREATE TABLE line ("order" REFERENCES "order", text);
           INSERT INTO "order" VALUES ('a', 'high', 'x', 'wide', 'hunter2', '{"a": "b"}'),
                                      (NULL, 'x', 'x', 'x', 'x', NULL);
           INSERT INTO line VALUES ('a', 'nails')"""
    )
    assert project.search("high nails wide", match="words") == ["a"]
    assert project.search("hunter2") == []
    assert "exists already" in project.cli("init", project.sources[0], status=2).stderr


def test_a_database_with_no_text_says_so(init):
    assert "no text to search: t" in init("CREATE TABLE t (a INTEGER PRIMARY KEY)", status=2).said


def test_one_title_that_quotes_a_tag_is_not_markup(init):
    project = init(
        """CREATE TABLE issues (id INTEGER PRIMARY KEY, title TEXT);
           INSERT INTO issues (title)
           VALUES ('<br> is dropped'), ('Vec<String> panics'), ('Slow start'), ('Wrong colour')"""
    )
    assert project.search("string") == [2]


def test_prisma_links_tags_through_a_table_of_its_own(init):
    project = init(
        """CREATE TABLE Post (id INTEGER PRIMARY KEY, title TEXT);
           CREATE TABLE Tag (id INTEGER PRIMARY KEY, name TEXT);
           CREATE TABLE _PostToTag (A INTEGER NOT NULL REFERENCES Post, B INTEGER NOT NULL REFERENCES Tag);
           INSERT INTO Post VALUES (1, 'Tides'); INSERT INTO Tag VALUES (2, 'sailing');
           INSERT INTO _PostToTag VALUES (1, 2)"""
    )
    assert project.search("sailing") == [1]


def test_rails_rich_text_is_searched_with_its_record(init):
    project = init(
        """CREATE TABLE blog_posts (id INTEGER PRIMARY KEY, title TEXT);
           CREATE TABLE action_text_rich_texts (id INTEGER PRIMARY KEY, name TEXT, body TEXT,
                                                record_type TEXT, record_id INTEGER);
           INSERT INTO blog_posts VALUES (4, 'Tides');
           INSERT INTO action_text_rich_texts VALUES (1, 'content', '<div>Low water</div>', 'BlogPost', 4),
                                                     (2, 'content', '<div>Dry land</div>', 'Note', 4)"""
    )
    assert list(project.indexes) == ["blog_posts"]
    assert [project.search(word) for word in ("water", "land", "div")] == [[4], [], []]


def test_json_translations_with_no_english_set_the_default_locale(init):
    project = init(
        """CREATE TABLE posts (id INTEGER PRIMARY KEY, title TEXT);
           INSERT INTO posts VALUES (1, '{"fr": "Salut", "de": "Hallo"}'), (2, '{"de": "Welt"}')"""
    )
    assert project.search("hallo") == [1]


def test_a_collation_of_the_applications_own_costs_only_its_table(init):
    project = init(
        """CREATE TABLE posts (id INTEGER PRIMARY KEY, title TEXT);
           CREATE TABLE decks (id INTEGER PRIMARY KEY, title TEXT COLLATE NOCASE);
           PRAGMA writable_schema = ON;
           UPDATE sqlite_master SET sql = replace(sql, 'NOCASE', 'unicase')"""
    )
    assert list(project.indexes) == ["posts"]
    assert "decks is left out" in project.said
