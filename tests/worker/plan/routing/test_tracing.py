"""Random writes over every query shape: the index equals its query, and nothing else is touched."""

import json
import random
import sqlite3

import pytest

from ftsync.sync import documents
from tests.helpers.harness import fts
from tests.helpers.shapes import LINKED, SCHEMA, TRACED, UNTRACED


class Writer:
    """Changes one row at a time on a plain connection, and publishes it by hand."""

    def __init__(self, project, seed):
        self.project, self.dice, self.db = project, random.Random(seed), project.plain()
        self.db.row_factory = sqlite3.Row
        names = self.db.execute(
            "SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT GLOB '_ft*'"
        )
        self.columns = {
            name: [
                row["name"]
                for row in self.db.execute("SELECT * FROM pragma_table_info(?)", (name,))
            ]
            for (name,) in names.fetchall()
        }

    def value(self, column):
        dice = self.dice
        if dice.random() < 0.1:
            return None
        if column == "tag_ids":
            return json.dumps(dice.sample(range(1, 8), dice.randint(0, 3)))
        if column == "doc_text":
            return dice.choice(["{}", "0{}", "{}.0"]).format(dice.randint(1, 7))
        if column == "target":
            return f"{dice.choice(['doc', 'doc', 'tag'])}:{dice.randint(1, 7)}"
        if column == "data":
            return json.dumps({"by": dice.choice([int, str])(dice.randint(1, 7))})
        choices = {"text": "abcdef", "select": "abcdef", "code": "xyzXYZ", "flag": (0, 1)}
        return dice.choice(choices.get(column, range(1, 8)))

    def change(self, tables):
        """Return the table and the row's images."""
        while True:
            table = self.dice.choice(tables)
            name, columns = '"' + table.replace('"', '""') + '"', self.columns[table]
            rows = self.db.execute(f"SELECT * FROM {name}").fetchall()
            before = self.dice.choice(rows) if rows and self.dice.random() < 0.6 else None
            where = " AND ".join(f"[{column}] IS ?" for column in columns)
            if before is None:
                sql, values = (
                    f"INSERT INTO {name} VALUES ({','.join('?' * len(columns))})",
                    list(map(self.value, columns)),
                )
            elif deleting := self.dice.random() < 0.25:
                sql, values = f"DELETE FROM {name} WHERE {where}", before
            else:
                column = self.dice.choice(columns)
                sql, values = (
                    f"UPDATE {name} SET [{column}] = ? WHERE {where}",
                    [self.value(column), *before],
                )
            try:
                (after,) = self.db.execute(f"{sql} RETURNING *", values).fetchall()
            except sqlite3.IntegrityError:
                continue
            after = None if before and deleting else after
            self.project.producer.publish(self.db, table, before, after)
            return table, [dict(image) for image in (before, after) if image]


def prepare(make, shape, seed):
    if sqlite3.sqlite_version_info < shape.sqlite:
        pytest.skip("this SQLite is too old for the query")
    project = make(SCHEMA, indexes={"docs": fts(shape.query, shape.key)})
    writer = Writer(project, seed)
    read = project.json("explain")["indexes"]["docs"]["tables"]
    tables = [table for table in writer.columns if table.lower() in map(str.lower, read)]
    for _ in range(12 * len(tables)):
        writer.change(tables)
    writer.db.commit()
    project.apply().assert_exact()
    return project, writer, tables


def write_in_batches(project, writer, tables):
    assert_exact = project.exactness_check()
    for _ in range(25):
        for _ in range(writer.dice.randint(1, 8)):
            writer.change(tables)
        writer.db.commit()
        project.sync()
        assert_exact()
    assert project.count("entities", "written") > len(project.index_rows("SELECT * FROM docs_keys"))
    assert project.failures() == []


@pytest.mark.slow
@pytest.mark.parametrize("name", TRACED)
def test_a_traced_change_recomputes_only_the_entities_linked_to_it(make, monkeypatch, name):
    project, writer, tables = prepare(make, TRACED[name], name)
    linked, recomputed, fetch = LINKED | (TRACED[name].linked or {}), set(), documents.fetch

    def spy(source, plan, keys, *rest):
        recomputed.update(keys)
        return fetch(source, plan, keys, *rest)

    monkeypatch.setattr(documents, "fetch", spy)
    assert_exact = project.exactness_check()
    for _ in range(40):
        recomputed.clear()
        table, images = writer.change(tables)
        writer.db.commit()
        project.sync()
        assert_exact()
        assert recomputed <= {
            tuple(row) for image in images for row in writer.db.execute(linked[table], image)
        }
    write_in_batches(project, writer, tables)
    assert project.count("reconciles") == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", UNTRACED)
def test_an_untraceable_query_comes_out_right_through_reconciles(make, name):
    project, writer, tables = prepare(make, UNTRACED[name], name)
    assert f"means a reconcile, because `{UNTRACED[name].blamed}" in project.cli("explain").output
    assert "means a reconcile, because" in project.cli("apply").output
    write_in_batches(project, writer, tables)
    assert project.count("reconciles", "untraceable") > 0
