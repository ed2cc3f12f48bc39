"""`init` makes no credential a key or a column."""

import json

import pytest

import ftsync
from ftsync_producers.shared.sqlite.sqltext import quote_text

NOTES = """CREATE TABLE notes (id INTEGER PRIMARY KEY, title TEXT);
           INSERT INTO notes VALUES (1, 'Kettle');"""
RANDOM = "k3x9q7m2v8z1p4w6r5t0y2u8i1o3a7s9"


def index_bytes(project):
    project.index_rows("PRAGMA wal_checkpoint(TRUNCATE)")
    return project.index_files[0].read_bytes()


@pytest.mark.parametrize(
    "table",
    [
        "django_session (session_key varchar(40) PRIMARY KEY, session_data text, expire_date)",
        "authtoken_token (key varchar(40) PRIMARY KEY, name text, user_id integer)",
        "Session (id TEXT PRIMARY KEY, description TEXT, userId TEXT)",
        "api_keys (value TEXT PRIMARY KEY, name TEXT, owner TEXT)",
        "password_resets (code TEXT PRIMARY KEY, message TEXT, sent TEXT)",
    ],
)
def test_a_table_of_credentials_is_left_out_even_when_it_is_named(init, table):
    name = table.split()[0]
    schema = f"{NOTES} CREATE TABLE {table}; INSERT INTO {name} VALUES ('plainword', 'a b', 'c')"
    project = init(schema)
    assert list(project.indexes) == ["notes"]
    assert f"Left out as credentials: {name}." in project.said
    assert "its only key is a credential" in init(schema, "--table", name, status=2).said


@pytest.mark.parametrize(
    ("column", "value"),
    [
        ("otp_backup_codes", "plainword otherword"),
        ("resetCode", "plainword"),
        ("APIKey", "plainword"),
        ("encrypted_password", "plainword"),
        ("stripeSecret", "plainword"),
        ("pin", "73519046"),
        ("misc", RANDOM),
        ("legacy", "$2b$12$plainword"),
        ("upstream", "postgres://app:plainword@db.example.invalid/app"),
        ("sundries", json.dumps({"bio": "hello", "mail": {"smtpPassword": "plainword"}})),
        ("sundries", json.dumps({"tokens": {"first": "plainword"}})),
        ("sundries", json.dumps([{"name": "DB_PASSWORD", "value": "plainword"}])),
        pytest.param("body", json.dumps({"password": "plainword", "a": "b " * 30_000}), id="long"),
        ("sundries", "---\nsmtp_password: plainword"),
        ("sundries", 'a:1:{s:8:"password";s:9:"plainword";}'),
        ("upstream", "Server=db;Password=plainword"),
        ("upstream", "https://example.invalid/feed?api_key=plainword"),
        *[(name, "plainword") for name in ("secret1", "pwd2", "dbpass", "ssh_key", "wifi_psk")],
    ],
)
def test_a_column_of_credentials_is_left_out_and_listed(init, column, value):
    project = init(
        f"""CREATE TABLE shops (id INTEGER PRIMARY KEY, name TEXT, {column} TEXT);
            INSERT INTO shops VALUES (1, 'Harbour', {quote_text(value)})"""
    )
    assert project.search("harbour") == [1]
    assert f"Left out as credentials: shops.{column}." in project.said
    assert column not in project.path.read_text()


def test_no_credential_comes_in_through_another_table(init):
    project = init(
        f"""CREATE TABLE users (id INTEGER PRIMARY KEY, name TEXT, email TEXT, password TEXT);
            CREATE TABLE posts (id INTEGER PRIMARY KEY, title TEXT, author_id REFERENCES users,
                                session_id TEXT REFERENCES sessions);
            CREATE TABLE sessions (id TEXT PRIMARY KEY, name TEXT);
            CREATE TABLE post_tokens (post_id INTEGER REFERENCES posts, value TEXT);
            CREATE TABLE post_extras (post_id INTEGER PRIMARY KEY REFERENCES posts, blurb, edit_token);
            INSERT INTO users VALUES (1, 'Quill', 'plainword@example.invalid', 'plainword');
            INSERT INTO sessions VALUES ('{RANDOM}', 'plainword');
            INSERT INTO posts VALUES (1, 'Tides', 1, '{RANDOM}');
            INSERT INTO post_tokens VALUES (1, 'plainword');
            INSERT INTO post_extras VALUES (1, 'moonlit', 'plainword')"""
    )
    assert project.search("quill") == project.search("moonlit") == [1]
    stored = index_bytes(project)
    assert b"moonlit" in stored
    assert b"plainword" not in stored
    assert RANDOM.encode() not in stored


def test_a_value_beside_the_name_of_a_credential_is_left_out(init):
    project = init(
        """CREATE TABLE knobs (id INTEGER PRIMARY KEY, name TEXT, value TEXT);
           INSERT INTO knobs VALUES (1, 'smtp_password', 'plainword')"""
    )
    assert "Left out as credentials: knobs.value." in project.said
    assert b"plainword" not in index_bytes(project)


def test_a_credential_that_json_gains_later_is_not_searched(init):
    project = init(
        """CREATE TABLE shops (id INTEGER PRIMARY KEY, name TEXT, sundries TEXT);
           INSERT INTO shops VALUES (1, 'Harbour', '{"motto": "fresh daily"}')"""
    )
    project.bypass(
        """UPDATE shops SET sundries = '{"motto": "salted", "dbPassword": "plainword"}'"""
    )
    ftsync.catch_up(project.path)
    assert (project.search("salted"), project.search("plainword")) == ([1], [])


@pytest.mark.parametrize("columns", ["email, password", "email, password, bio DEFAULT 'I sail'"])
def test_a_user_is_not_found_by_email(init, columns):
    project = init(
        f"""CREATE TABLE users (id INTEGER PRIMARY KEY, {columns});
            CREATE TABLE posts (id INTEGER PRIMARY KEY, title TEXT, author_id REFERENCES users);
            INSERT INTO users (id, email) VALUES (1, 'plainword@example.invalid');
            INSERT INTO posts VALUES (1, 'Tides', 1)"""
    )
    assert project.search("tides", "posts") == [1]
    assert b"plainword" not in index_bytes(project)


def test_a_secret_primary_key_gives_way_to_another_unique_column(init):
    project = init(
        f"""CREATE TABLE links (token TEXT PRIMARY KEY, number INTEGER NOT NULL UNIQUE, title TEXT);
            INSERT INTO links VALUES ('{RANDOM}', 7, 'Tides')"""
    )
    assert project.search("tides") == [7]


def test_a_conference_session_and_a_random_id_are_no_credentials(init):
    project = init(
        f"""CREATE TABLE sessions (id TEXT PRIMARY KEY, title TEXT, input_tokens INTEGER);
            INSERT INTO sessions VALUES ('{RANDOM}', 'Keynote', 3)"""
    )
    assert project.search("keynote") == [RANDOM]
    assert "credentials" not in project.said
