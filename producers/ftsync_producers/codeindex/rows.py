"""Writing one file's rows. Nothing here mentions search: the connection captures it all.

A symbol's id begins with its file's, and its chunk, references and calls begin with its own.
"""

import hashlib
import sqlite3
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from ftsync_producers.codeindex.parse import Symbol

Row = tuple[Any, ...]


class File(NamedTuple):
    id: str
    path: str
    content_hash: str
    language: str
    size: int
    modified_at: int


# Parents first.
_COLUMNS = {
    "files": File._fields,
    "symbols": (
        *("id", "file_id", "name", "qualified_name", "type", "signature", "documentation"),
        *("start_line", "end_line", "source_hash"),
    ),
    "chunks": ("id", "symbol_id", "content"),
    "xrefs": ("id", "symbol_id", "name", "kind", "line_offset"),
    "calls": ("id", "caller_id", "callee", "line_offset"),
}
# ";" is the character after the ":" that follows an owner's id.
_LIVE_OF_OWNER = "id >= :owner AND id < :owner || ';' AND deleted_at IS NULL"


def store_file(db: sqlite3.Connection, file: File, symbols: Sequence[Symbol]) -> None:
    """Write only what differs. All that can fail on odd source comes before the first write."""
    columns = "id", "source_hash", "start_line"
    stored = {row[0]: row[1:] for row in _live(db, "symbols", columns, [file.id])}
    wanted: dict[str, list[Row]] = {table: [] for table in _COLUMNS} | {"files": [file]}
    outdated, moved = set(stored), []
    for own, symbol in _with_ids(file.id, symbols):
        source_hash, start_line = stored.get(own, (None, None))
        if source_hash != symbol.source_hash():
            for table, row in _describe(file.id, own, symbol):
                wanted[table].append(row)
            continue
        outdated.remove(own)
        if start_line != symbol.start_line:
            moved.append((symbol.start_line, symbol.end_line, own))
    for table, rows in wanted.items():
        _replace(db, table, outdated, rows)
    db.executemany("UPDATE symbols SET start_line = ?, end_line = ? WHERE id = ?", moved)


def delete_file(db: sqlite3.Connection, file_id: str) -> None:
    for table in _COLUMNS:
        _replace(db, table, [file_id], [])


def _with_ids(file_id: str, symbols: Sequence[Symbol]) -> Iterator[tuple[str, Symbol]]:
    """Ids follow names and not lines, so that an edit leaves the file's other rows as they are."""
    seen = Counter[str]()
    for symbol in symbols:
        seen[symbol.qualified_name] += 1
        name = f"{symbol.qualified_name} {seen[symbol.qualified_name]}".encode()
        yield f"{file_id}:{hashlib.blake2b(name, digest_size=6).hexdigest()}", symbol


def _describe(file_id: str, own: str, symbol: Symbol) -> Iterator[tuple[str, Row]]:
    documentation, content = symbol.documentation(), symbol.content()
    about = symbol.name, symbol.qualified_name, symbol.type, symbol.signature(), documentation
    place = symbol.start_line, symbol.end_line
    yield "symbols", (own, file_id, *about, *place, symbol.source_hash())
    if content or documentation:
        yield "chunks", (own, own, content)
    for name, kind, line in symbol.mentions():
        mention = f"{own}:{kind[0]}{line}{name}", own, name
        yield ("calls", (*mention, line)) if kind == "call" else ("xrefs", (*mention, kind, line))


def _live(
    db: sqlite3.Connection, table: str, columns: Sequence[str], owners: Iterable[str]
) -> set[Row]:
    select = f"SELECT {', '.join(columns)} FROM {table} WHERE {_LIVE_OF_OWNER}"
    return {row for owner in owners for row in db.execute(select, {"owner": owner}).fetchall()}


def _replace(
    db: sqlite3.Connection, table: str, owners: Iterable[str], wanted: Sequence[Row]
) -> None:
    """Write the rows that differ, and soft-delete the others of these owners."""
    columns = _COLUMNS[table]
    live = _live(db, table, columns, owners)
    if changed := [row for row in wanted if row not in live]:
        assignments = ", ".join(f"{column} = excluded.{column}" for column in columns[1:])
        db.executemany(
            f"""INSERT INTO {table} ({", ".join(columns)}) VALUES ({", ".join("?" * len(columns))})
                ON CONFLICT (id) DO UPDATE SET deleted_at = NULL, {assignments}""",
            changed,
        )
    if vanished := {row[0] for row in live} - {row[0] for row in wanted}:
        now = int(time.time())
        db.executemany(
            f"UPDATE {table} SET deleted_at = ? WHERE id = ?", [(now, own) for own in vanished]
        )
