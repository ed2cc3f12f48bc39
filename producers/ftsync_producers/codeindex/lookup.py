"""Questions about the ingested code, answered from the source tables."""

import sqlite3
from contextlib import closing
from typing import Any

from ftsync_producers.shared.database import open_existing
from ftsync_producers.shared.project import Project

_NAMED = """s.name = :last AND s.deleted_at IS NULL
            AND substr('.' || s.qualified_name, -length(:name) - 1) = '.' || :name"""
_FILE = "JOIN files f ON f.id = s.file_id"

QUESTIONS = {
    "symbol": f"""SELECT f.path, s.start_line AS line, s.qualified_name AS name, s.type, s.signature
                  FROM symbols s {_FILE} WHERE {_NAMED}""",
    "references": f"""SELECT f.path, s.start_line + x.line_offset AS line, s.qualified_name AS name, x.kind
                      FROM xrefs x JOIN symbols s ON s.id = x.symbol_id {_FILE}
                      WHERE x.name = :last AND x.deleted_at IS NULL""",
    "callers": f"""SELECT f.path, s.start_line + c.line_offset AS line, s.qualified_name AS name
                   FROM calls c JOIN symbols s ON s.id = c.caller_id {_FILE}
                   WHERE c.callee = :last AND c.deleted_at IS NULL""",
    "callees": f"""SELECT f.path, s.start_line + c.line_offset AS line, c.callee AS name
                   FROM symbols s JOIN calls c ON c.caller_id = s.id {_FILE}
                   WHERE {_NAMED} AND c.deleted_at IS NULL""",
}


def ask(project: Project, question: str, name: str, limit: int) -> list[dict[str, Any]]:
    """`name` may be qualified, as in `Path.open`. References and callers go by its last part."""
    rows: list[dict[str, Any]] = []
    values = {"name": name, "last": name.rpartition(".")[2], "limit": limit}
    for shard in project.shards:
        with closing(open_existing(shard.source)) as db:
            db.row_factory = sqlite3.Row
            rows += map(dict, db.execute(f"{QUESTIONS[question]} LIMIT :limit", values))
    return sorted(rows, key=lambda row: (row["path"], row["line"], row["name"]))[:limit]
