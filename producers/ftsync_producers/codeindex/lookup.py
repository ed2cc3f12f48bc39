"""Looking up definitions, references, callers and callees in the source's tables."""

import sqlite3
from contextlib import ExitStack, closing
from typing import Any

import orjson

from ftsync_producers.shared.config.project import Project
from ftsync_producers.shared.sqlite.database import has_table
from ftsync_producers.shared.sqlite.source import connect_source

_NAMED = """s.name = :last AND s.deleted_at IS NULL
            AND substr('.' || s.qualified_name, -length(:name) - 1) = '.' || :name"""
_FILE = "JOIN files f ON f.id = s.file_id"

QUESTIONS = {
    "symbol": f"""SELECT f.path, s.start_line AS line, s.qualified_name AS name, s.type, s.signature
                  FROM symbols s {_FILE} WHERE {_NAMED}""",
    "references": f"""SELECT DISTINCT f.path, s.start_line + x.line_offset AS line,
                             s.qualified_name AS name, x.kind {{columns}}
                      FROM xrefs x JOIN symbols s ON s.id = x.symbol_id {_FILE}
                      WHERE x.deleted_at IS NULL AND {{test}}""",
    "callers": f"""SELECT DISTINCT f.path, s.start_line + x.line_offset AS line,
                          s.qualified_name AS name {{columns}}
                   FROM calls x JOIN symbols s ON s.id = x.caller_id {_FILE}
                   WHERE x.deleted_at IS NULL AND {{test}}""",
    "callees": f"""SELECT DISTINCT f.path, s.start_line + c.line_offset AS line, c.callee AS name
                   FROM symbols s JOIN calls c ON c.caller_id = s.id {_FILE}
                   WHERE {_NAMED} AND c.deleted_at IS NULL""",
}
# The columns that store a mention's name and its target.
_MENTIONS = {
    "references": ("x.name", "x.target_symbol_id"),
    "callers": ("x.callee", "x.callee_symbol_id"),
}


def ask(project: Project, question: str, name: str, limit: int) -> list[dict[str, Any]]:
    """Answer one of the `QUESTIONS` about `name`.

    If `name` is qualified, as in `Path.open`, references and callers are those that resolve to that
    symbol. For a method or a variable, unresolved mentions of the same name are included too, with
    `certain` set to False.
    """
    values = {"name": name, "last": name.rpartition(".")[2], "limit": limit}
    with ExitStack() as stack:
        shards = [stack.enter_context(closing(connect_source(s.source))) for s in project.shards]

        def select(sql: str) -> list[dict[str, Any]]:
            return [dict(row) for db in shards for row in db.execute(sql, values)]

        for db in shards:
            db.row_factory = sqlite3.Row
        sql = QUESTIONS[question]
        if question in _MENTIONS:
            is_exact = "." in name and all(has_table(db, "namespaces") for db in shards)
            symbols = select(f"SELECT id, type FROM symbols s WHERE {_NAMED}") if is_exact else []
            values["ids"] = orjson.dumps([symbol["id"] for symbol in symbols]).decode()
            sql = _mentions_sql(sql, *_MENTIONS[question], {symbol["type"] for symbol in symbols})
        rows = select(f"{sql} LIMIT :limit")
    rows = [row | {"certain": bool(row["certain"])} if "certain" in row else row for row in rows]
    return sorted(rows, key=lambda row: (row["path"], row["line"], row["name"]))[:limit]


def _mentions_sql(sql: str, name: str, target: str, types: set[str]) -> str:
    """Fill in a query of mentions. `types` are the types of the symbols that the name matched.

    If `types` is empty, mentions are matched by name alone.
    """
    if not types:
        return sql.format(columns="", test=f"{name} = :last")
    is_target = f"{target} IN (SELECT value FROM json_each(:ids))"
    resolved = sql.format(columns=", 1 AS certain", test=is_target)
    unresolved = sql.format(columns=", 0", test=f"{name} = :last AND {target} IS NULL")
    return f"{resolved} UNION ALL {unresolved}" if types & {"method", "variable"} else resolved
