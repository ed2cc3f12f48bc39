"""What one would write without ftsync: triggers, or an RQ job for each event."""

import sqlite3
from functools import cache

from benchmarks.workload import COLUMNS, CREATE_FTS, FILL_FTS, tuned


def _joined(column, rows, order):
    return (
        f"coalesce((SELECT group_concat({column}, ' ') FROM (SELECT {column} "
        f"FROM {rows} ORDER BY {order})), '')"
    )


def _of_recipe(column, table, test=""):
    return _joined(column, f"{table} WHERE recipe_id = recipes_fts.rowid {test}", "position")


ITEMS = "ingredient_item = " + _of_recipe("item", "ingredients")
NOTES = "ingredient_notes = " + _of_recipe("notes", "ingredients", "AND notes <> ''")
STEPS = "step_instruction = " + _of_recipe("instruction", "steps")
TAGS = "tag_name = " + _joined(
    "name", "recipe_tags JOIN tags ON id = tag_id WHERE recipe_id = recipes_fts.rowid", "tag_id"
)


def _refresh(columns, which):
    return f"UPDATE recipes_fts SET {columns} WHERE rowid {which}"


# Each trigger refreshes only the columns that its change can affect.
TRIGGERS = {
    "INSERT ON recipes": f"INSERT INTO recipes_fts (rowid, {COLUMNS}) "
    "VALUES (new.id, new.title, coalesce(new.description, ''), '', '', '', '')",
    "UPDATE OF title, description ON recipes": _refresh(
        "title = new.title, description = coalesce(new.description, '')", "= new.id"
    ),
    "DELETE ON recipes": "DELETE FROM recipes_fts WHERE rowid = old.id",
    "UPDATE OF item ON ingredients": _refresh(ITEMS, "= new.recipe_id"),
    "UPDATE OF notes ON ingredients": _refresh(NOTES, "= new.recipe_id"),
    "UPDATE OF instruction ON steps": _refresh(STEPS, "= new.recipe_id"),
    "UPDATE OF name ON tags": _refresh(
        TAGS, "IN (SELECT recipe_id FROM recipe_tags WHERE tag_id = new.id)"
    ),
}
for table, columns, order in [
    ("ingredients", f"{ITEMS}, {NOTES}", "position"),
    ("steps", STEPS, "position"),
    ("recipe_tags", TAGS, "tag_id"),
]:
    TRIGGERS[f"INSERT ON {table}"] = _refresh(columns, "= new.recipe_id")
    TRIGGERS[f"DELETE ON {table}"] = _refresh(columns, "= old.recipe_id")
    TRIGGERS[f"UPDATE OF recipe_id, {order} ON {table}"] = _refresh(
        columns, "IN (old.recipe_id, new.recipe_id)"
    )


def add_index(db, triggers):
    db.executescript(f"{CREATE_FTS}; {FILL_FTS}")
    for number, (event, action) in enumerate(TRIGGERS.items() if triggers else ()):
        db.execute(f"CREATE TRIGGER t{number} AFTER {event} BEGIN {action}; END")


@cache
def _connection(path):
    return tuned(sqlite3.connect(path))


def refresh_one(path, ingredient):
    """Refresh one recipe, as the rival with an RQ job for each event does. Its worker does not fork."""
    with _connection(path) as db:
        db.execute(
            _refresh(ITEMS, "= (SELECT recipe_id FROM ingredients WHERE id = ?)"), (ingredient,)
        )
