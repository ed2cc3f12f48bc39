"""The recipes example: one document gathered from five tables."""

import random
import sqlite3
from contextlib import closing
from pathlib import Path

from ftsync.admin.in_process import catch_up
from ftsync.config import Config
from ftsync.demo.narrator import Narrator, copy_example, running

RECIPES = 500
PANTRY = [
    "leek",
    "barley",
    "fennel",
    "lentil",
    "carrot",
    "walnut",
    "squash",
    "tomato",
    "mushroom",
    "chickpea",
    "spinach",
    "potato",
]
DISHES = ("soup", "stew", "salad", "pie", "gratin")
TAGS = ("weeknight", "festive", "picnic", "winter")


def show(folder: Path) -> None:
    config = copy_example("recipes", folder)
    with closing(sqlite3.connect(config.project.shards[0].source)) as db, db:
        _fill(db)
    heading = f"Recipes: {RECIPES} of them, each gathered from five tables by one SELECT"
    with running(config, heading) as narrator:
        narrator.search("recipes", "saffron", "title")
        narrator.edit(
            "Edit an ingredient",
            "UPDATE ingredients SET item = 'saffron' WHERE recipe_id = 1 AND position = 0",
        )
        narrator.search("recipes", "saffron", "title")
        narrator.edit("Rename a tag", "UPDATE tags SET name = 'speedy' WHERE name = 'weeknight'")
        narrator.search("recipes", "weeknight", "title")
        narrator.search("recipes", "spee*", "title")
        narrator.edit("Delete a recipe", "DELETE FROM recipes WHERE id = 1")
        narrator.search("recipes", "saffron", "title")
        _show_plain_writer(config, narrator)


def _show_plain_writer(config: Config, narrator: Narrator) -> None:
    path = config.project.path
    path.write_text(f'capture = "wal"\n{path.read_text(encoding="utf-8")}', encoding="utf-8")
    catch_up(path)
    with closing(sqlite3.connect(config.project.shards[0].source)) as db:
        with db:
            db.execute("UPDATE recipes SET title = 'Quince tart' WHERE id = 2")
        narrator.await_search('With capture = "wal", edit through a plain connection')
    narrator.search("recipes", "quince", "title")


def _fill(db: sqlite3.Connection) -> None:
    dice = random.Random(0)
    db.executemany("INSERT INTO tags VALUES (?, ?)", enumerate(TAGS, 1))
    for number in range(1, RECIPES + 1):
        items, dish = dice.sample(PANTRY, 4), dice.choice(DISHES)
        title = f"{items[1].title()} and {items[2]} {dish}"
        db.execute("INSERT INTO recipes VALUES (?, ?, ?)", (number, title, f"A simple {dish}."))
        for position, item in enumerate(items):
            db.execute(
                "INSERT INTO ingredients (recipe_id, position, item) VALUES (?, ?, ?)",
                (number, position, item),
            )
        steps = [(number, 0, f"Chop the {items[1]}."), (number, 1, "Cook gently until tender.")]
        db.executemany(
            "INSERT INTO steps (recipe_id, position, instruction) VALUES (?, ?, ?)", steps
        )
        db.execute("INSERT INTO recipe_tags VALUES (?, ?)", (number, dice.randint(1, len(TAGS))))
