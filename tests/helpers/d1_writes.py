"""A schema full of what D1 changes with no event, and random writes to it."""

import threading
from contextlib import contextmanager

from tests.helpers.d1 import WorkerError, changed, localized

BIG = 2**53

SCHEMA = """
    CREATE TABLE houses (id INTEGER PRIMARY KEY, code TEXT UNIQUE, secret TEXT);
    CREATE TABLE authors (
        id INTEGER PRIMARY KEY, name TEXT, email TEXT,
        house TEXT REFERENCES houses (code) ON DELETE CASCADE ON UPDATE CASCADE,
        mentor INTEGER REFERENCES authors ON DELETE SET NULL ON UPDATE CASCADE);
    CREATE UNIQUE INDEX authors_by_email ON authors (lower(email)) WHERE email NOT NULL;
    CREATE TABLE books (
        id TEXT COLLATE NOCASE PRIMARY KEY NOT NULL, title TEXT, year INTEGER,
        author INTEGER REFERENCES authors ON DELETE CASCADE ON UPDATE CASCADE);
    CREATE TABLE tags (name TEXT PRIMARY KEY NOT NULL) WITHOUT ROWID;
    CREATE TABLE book_tags (
        book TEXT COLLATE NOCASE NOT NULL REFERENCES books ON DELETE CASCADE ON UPDATE CASCADE,
        tag TEXT NOT NULL REFERENCES tags ON DELETE CASCADE ON UPDATE CASCADE,
        PRIMARY KEY (book, tag));
    CREATE TABLE remarks (
        id BLOB PRIMARY KEY NOT NULL, book TEXT COLLATE NOCASE, tag TEXT, body TEXT,
        FOREIGN KEY (book, tag) REFERENCES book_tags ON DELETE CASCADE ON UPDATE CASCADE);
"""
INDEXES = {
    "book": localized(
        """SELECT b.id, b.title, b.year, a.name AS author,
                  (SELECT group_concat(tag, ' ') FROM (
                       SELECT tag FROM book_tags WHERE book = b.id ORDER BY tag)) AS tags
           FROM books b LEFT JOIN authors a ON a.id = b.author""",
        unindexed=["year"],
        order_by="year DESC",
    ),
    "author": localized(
        "SELECT a.id, a.name, a.house, m.name AS mentor FROM authors a "
        "LEFT JOIN authors m ON m.id = a.mentor"
    ),
    "remark": localized("SELECT id, body, book || ' ' || tag AS about FROM remarks"),
    "tagging": localized("SELECT book, tag, upper(tag) AS text FROM book_tags", ["book", "tag"]),
}

AUTHORS = [1, 2, 3, BIG + 1, BIG + 2, -(2**63)]
BOOKS = ["a", "A", "b", "c", "it's", "本"]
TAGS = ["red", "green", "blue", "grey"]
CODES = ["north", "south", "east", "west"]
WORDS = ["água", "Straße", "土壌", "rain", "bees", '"quoted"', "100%"]


def _literal(value):
    if isinstance(value, bytes):
        return f"x'{value.hex()}'"
    return str(value) if isinstance(value, int) else "'" + value.replace("'", "''") + "'"


def random_write(rng, replacing):
    """A statement and the event for the rows that it names, as an application would send them.

    Without `replacing`, no house evicts another.
    """
    pick = rng.choice

    def some(column, table):
        return f"(SELECT {column} FROM {table} ORDER BY 1 LIMIT 1 OFFSET {rng.randrange(3)})"

    locales = rng.sample(["en", "pt", "de"], rng.randrange(3))
    title = _literal("{" + ",".join(f'"{tag}": "{pick(WORDS[:5])}"' for tag in locales) + "}")
    word, verb = _literal(pick(WORDS)), pick(["REPLACE", "INSERT OR IGNORE", "INSERT OR IGNORE"])
    email = _literal(pick(["x@", "X@", *(f"{n}@" for n in range(8))]))
    table, column, choices, columns, edit = pick(
        [
            (
                "houses",
                "id",
                [1, 2, 3],
                f"{_literal(pick(CODES))}, 'hush'",
                f"code = '{pick(CODES)}'",
            ),
            (
                "authors",
                "id",
                AUTHORS,
                f"{word}, {email}, {some('code', 'houses')}, {some('id', 'authors')}",
                pick([f"name = {word}", f"email = {email}"]),
            ),
            (
                "books",
                "id",
                BOOKS,
                f"{title}, {rng.randrange(3)}, {some('id', 'authors')}",
                f"title = {title}",
            ),
            ("tags", "name", TAGS, None, "name = name"),
        ]
    )
    conflict = "REPLACE" if replacing or table != "houses" else "IGNORE"
    verb = verb.replace("REPLACE", f"INSERT OR {conflict}")
    one, other, kind = pick(choices), pick(choices), rng.random()
    where = f"WHERE {column} = {_literal(one)}"
    if kind < 0.35:
        row = ", ".join(filter(None, (_literal(one), columns)))
        return f"{verb} INTO {table} VALUES ({row})", changed(table, {column: one})
    if kind < 0.5:
        book, tag = pick(BOOKS), pick(TAGS)
        sql = f"{verb} INTO book_tags VALUES ({_literal(book)}, '{tag}')"
        return sql, changed("book_tags", {"book": book, "tag": tag})
    if kind < 0.65:
        key = bytes([rng.randrange(6), 0, 255])
        tagged = f"FROM book_tags ORDER BY book, tag LIMIT 1 OFFSET {rng.randrange(3)}"
        sql = f"REPLACE INTO remarks SELECT {_literal(key)}, book, tag, {word} {tagged}"
        return sql, changed("remarks", {"id": key})
    if kind < 0.78:
        return f"UPDATE OR {conflict} {table} SET {edit} {where}", changed(table, {column: one})
    if kind < 0.95:
        conflict = pick(["IGNORE", conflict])
        sql = f"UPDATE OR {conflict} {table} SET {column} = {_literal(other)} {where}"
        return sql, changed(table, {column: one}, {column: other})
    return f"DELETE FROM {table} {where}", changed(table, {column: one})


def write_randomly(d1, rng, count, shard=0, replacing=True):
    for _ in range(count):
        try:
            d1.write(*random_write(rng, replacing), shard=shard)
        except WorkerError as error:
            if "constraint failed" not in str(error):
                raise


@contextmanager
def writing_meanwhile(d1, rng):
    stop, errors = threading.Event(), []

    def write():
        try:
            while not stop.is_set():
                write_randomly(d1, rng, 1, rng.randrange(len(d1.names)))
        except Exception as error:
            errors.append(error)

    thread = threading.Thread(target=write)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
    assert errors == []
