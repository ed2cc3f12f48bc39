import pytest

from tests.helpers.d1 import localized

PEOPLE = """
    CREATE TABLE people (id TEXT PRIMARY KEY NOT NULL, name TEXT, born INTEGER, password TEXT);
    INSERT INTO people VALUES ('a', '{"en": "Ann", "pt": "Ana"}', 1990, 'hush'), ('b', 'Bob', 1980, 'hush');
"""
RENAME = "UPDATE people SET name = 'Zed' WHERE id = 'a'"
PERSON = localized("SELECT id, name, born FROM people", unindexed=["born"], order_by="born")


@pytest.fixture
def make_people(make_d1):
    return lambda extra="", **settings: make_d1(
        PEOPLE + extra, **{"indexes": {"person": PERSON}} | settings
    )


@pytest.fixture
def people(make_people):
    return make_people().apply()
