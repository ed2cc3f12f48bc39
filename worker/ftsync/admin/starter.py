"""Guessing a useful first config from a database's tables and foreign keys."""

import json
import os
import re
import sqlite3
from collections.abc import Container, Iterator
from contextlib import closing, suppress
from itertools import count
from pathlib import Path

from ftsync.plan.schema import ForeignKey, Schema, Table
from ftsync.storage.connections import open_source, source_errors
from ftsync_producers.shared.errors import ConfigError
from ftsync_producers.shared.project import Shard
from ftsync_producers.shared.sqltext import fold_name, quote

_SECRET = re.compile(r"passw|secret|token|hash|salt|api_?key")
_LABEL = re.compile(r"name|title|label")
_RESERVED = ("rank", "rowid")


def starter_config(database: Path, folder: Path) -> tuple[str, list[str]]:
    """Return the config's text, and the names of its indexes."""
    shard, sections = Shard.at(0, database), dict[str, str]()
    with closing(open_source(shard)) as db, source_errors(shard):
        schema = Schema(db)
        virtual = db.execute(
            "SELECT name || '_' FROM sqlite_master WHERE type = 'table' AND NOT rootpage"
        ).fetchall()
        shadow = tuple(fold_name(name) for (name,) in virtual)
        for table in (
            schema.table(name) for name in sorted(schema.table_sql) if not name.startswith(shadow)
        ):
            if _key(table) and _text_columns(schema, table) and not _is_part(schema, table):
                name = _unused(_slug(table.name), sections)
                sections[name] = _section(schema, table, name)
    if not sections:
        raise ConfigError(
            f"{database}: has no table with both a primary key and a text column to index."
        )
    head = f"name = {_toml(_slug(database.stem))}\ndatabases = [{_toml(os.path.relpath(database, folder))}]\n"
    return "\n".join([head, *sections.values()]), list(sections)


def _section(schema: Schema, table: Table, index: str) -> str:
    outputs: dict[str, str] = {}

    def add(name: str, expression: str) -> str:
        name = _unused(name, {*outputs, *_RESERVED, f"{index}_fts"})
        outputs[name] = (
            expression if expression == f"t.{_name(name)}" else f"{expression} AS {_name(name)}"
        )
        return name

    key = [add(column, f"t.{_name(column)}") for column in _key(table)]
    own = [add(column, f"t.{_name(column)}") for column in _text_columns(schema, table)]
    for name, expression in _related(schema, table):
        add(name, expression)
    tests = [f"t.{_name(c)} IS NOT NULL" for c in _key(table) if not table.columns[c].not_null]
    if "deleted_at" in table.columns:
        tests.append("t.deleted_at IS NULL")
    query = (
        "SELECT "
        + ",\n       ".join(outputs.values())
        + f"\nFROM {_name(schema.spelling[table.name])} AS t\n"
    )
    query += f"WHERE {' AND '.join(tests)}\n" if tests else ""
    plain = "'''" not in query and query.replace("\n", "").isprintable()
    lines = [
        f"[indexes.{index if index.isascii() else _toml(index)}]",
        "query = " + (f"'''\n{query}'''" if plain else _toml(query)),
        f"key = {_toml(key[0] if len(key) == 1 else key)}",
        '# tokenizer = "porter unicode61"  # stems English; the default analysis suits any script',
        *[f"weights = {{ {_toml(name)} = 5.0 }}" for name in own if _LABEL.search(name)][:1],
    ]
    return "\n".join(lines) + "\n"


def _related(schema: Schema, table: Table) -> Iterator[tuple[str, str]]:
    """The labels of the rows that it points to or is linked with, and the text of its parts."""
    for key in schema.foreign_keys[table.name]:
        for label in _labels(schema, key.parent):
            yield (
                f"{key.parent}_{label}",
                f"(SELECT p.{_name(label)} FROM {_name(key.parent)} AS p WHERE {_join(key, 't', 'p')})",
            )
    for child, keys in schema.foreign_keys.items():
        texts = _text_columns(schema, schema.table(child))
        for key in (key for key in keys if key.parent == table.name and child != table.name):
            source, where = f"FROM {_name(child)} AS c", f"WHERE {_join(key, 'c', 't')}"
            if _is_part(schema, schema.table(child)):
                for column in texts:
                    yield (
                        f"{child}_{column}",
                        f"(SELECT group_concat(c.{_name(column)}, ' ') {source} {where})",
                    )
            is_link_table = len(keys) == 2 and not texts
            other = next(k for k in keys if k is not key) if is_link_table else None
            if other is None or _size(schema, other.parent) > _size(schema, table.name):
                continue
            for label in _labels(schema, other.parent):
                linked = f"JOIN {_name(other.parent)} AS p ON {_join(other, 'c', 'p')}"
                yield (
                    f"{other.parent}_{label}",
                    f"(SELECT group_concat(p.{_name(label)}, ' ') {source} {linked} {where})",
                )


def _key(table: Table) -> list[str]:
    declared = [sorted(u) for u in table.unique if u <= table.columns.keys()]
    return list(table.primary_key) or next(iter(declared), [])


def _text_columns(schema: Schema, table: Table) -> list[str]:
    links = {column for key in schema.foreign_keys[table.name] for column, _ in key.pairs}
    untyped = {
        fold_name(n)
        for (n,) in schema.db.execute(
            "SELECT name FROM pragma_table_xinfo(?) WHERE type = ''", (table.name,)
        )
    }
    return [
        name
        for name, column in table.columns.items()
        if (column.affinity == "TEXT" or name in untyped)
        and name not in (*_key(table), *links)
        and not _SECRET.search(name)
        and not name.endswith("_at")
    ]


def _is_part(schema: Schema, table: Table) -> bool:
    """Whether its rows, like a recipe's steps, have no life apart from one parent."""
    keys = schema.foreign_keys[table.name]
    if len(keys) != 1 or keys[0].parent == table.name:
        return False
    return (
        not table.primary_key
        or {c for c, _ in keys[0].pairs} < set(table.primary_key)
        or "position" in table.columns
    )


def _labels(schema: Schema, table: str) -> list[str]:
    columns = _text_columns(schema, schema.table(table))
    return [column for column in columns if _LABEL.search(column) or column == table]


def _size(schema: Schema, table: str) -> int:
    size: int = schema.db.execute(f"SELECT count(*) FROM {quote(table)}").fetchone()[0]
    return size


def _join(key: ForeignKey, child: str, parent: str) -> str:
    return " AND ".join(f"{parent}.{_name(p)} = {child}.{_name(c)}" for c, p in sorted(key.pairs))


def _name(name: str) -> str:
    """Quoted only where SQLite needs it."""
    if re.fullmatch(r"[A-Za-z_]\w*", name):
        with closing(sqlite3.connect(":memory:")) as db, suppress(sqlite3.Error):
            db.execute(f"WITH {name} AS (SELECT 1 AS {name}) SELECT t.{name} FROM {name} AS t")
            return name
    return quote(name)


def _slug(name: str) -> str:
    return re.sub(r"\W+", "_", name).strip("_")[:48] or "index"


def _unused(name: str, taken: Container[str]) -> str:
    return next(free for n in count(1) if (free := name if n == 1 else f"{name}_{n}") not in taken)


def _toml(value: str | list[str]) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
