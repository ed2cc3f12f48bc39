"""Writing one file's rows. Nothing here mentions search: the connection captures it all.

A symbol's id begins with its file's, and its chunk, references and calls begin with its own.
"""

import hashlib
import sqlite3
import time
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import orjson

from ftsync_producers.codeindex.resolve import MODULE, SYMBOL
from ftsync_producers.codeindex.symbols import Parsed, Symbol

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
_STATE = "id", "source_hash", "start_line"
# ";" is the character after the ":" that follows an owner's id.
LIVE_OF_OWNER = "id >= :owner AND id < :owner || ';' AND deleted_at IS NULL"


def store_file(db: sqlite3.Connection, file: File, parsed: Parsed, resolves: bool) -> None:
    """Write only what differs. All that can fail on odd source comes before the first write.

    `resolves` says that the database has a place for references' targets.
    """
    stored = {row[0]: row[1:] for row in _live(db, "symbols", _STATE, [file.id])}
    wanted: dict[str, list[Row]] = {table: [] for table in _COLUMNS} | {"files": [file]}
    ids, outdated, moved = dict(_with_ids(file.id, parsed.symbols)), set(stored), []
    for symbol, own in ids.items():
        source_hash = symbol.source_hash(salt=str(resolves))
        if own not in stored or stored[own][0] != source_hash:
            for table, row in _describe(file.id, own, symbol, source_hash, resolves):
                wanted[table].append(row)
            continue
        outdated.remove(own)
        if stored[own][1] != symbol.start_line:
            moved.append((symbol.start_line, symbol.end_line, own))
    for table, rows in wanted.items():
        has_reference = resolves and table in ("xrefs", "calls")
        _replace(db, table, outdated, rows, ("reference",) if has_reference else ())
    db.executemany("UPDATE symbols SET start_line = ?, end_line = ? WHERE id = ?", moved)
    if resolves:
        db.executemany(
            "UPDATE symbols SET created_at = ? WHERE id = ? AND created_at IS NULL",
            [(int(time.time()), row[0]) for row in wanted["symbols"]],
        )
        bindings = {
            name: SYMBOL + ids[value] if isinstance(value, Symbol) else value
            for name, value in {**parsed.bindings, MODULE: parsed.symbols[0]}.items()
        }
        row = file.id, file.content_hash, orjson.dumps(bindings).decode()
        db.execute("REPLACE INTO namespaces VALUES (?, ?, ?, NULL)", row)


def delete_file(db: sqlite3.Connection, file_id: str) -> None:
    for table in _COLUMNS:
        _replace(db, table, [file_id], [], ())


def _with_ids(file_id: str, symbols: Sequence[Symbol]) -> Iterator[tuple[Symbol, str]]:
    """Ids follow names and not lines, so that an edit leaves the file's other rows as they are."""
    seen = Counter[str]()
    for symbol in symbols:
        seen[name := symbol.qualified_name] += 1
        digest = hashlib.blake2b(f"{name} {seen[name]}".encode(), digest_size=6).hexdigest()
        yield symbol, f"{file_id}:{digest}"


def _describe(
    file_id: str, own: str, symbol: Symbol, source_hash: str, resolves: bool
) -> Iterator[tuple[str, Row]]:
    documentation, content = symbol.documentation(), symbol.content()
    about = symbol.name, symbol.qualified_name, symbol.type, symbol.signature(), documentation
    place = symbol.start_line, symbol.end_line
    yield "symbols", (own, file_id, *about, *place, source_hash)
    if content or documentation:
        yield "chunks", (own, own, content)
    mentions = {
        mention if resolves else mention._replace(reference=None) for mention in symbol.mentions()
    }
    for name, kind, line, reference in mentions:
        offset, last = line - symbol.start_line, (reference,) if resolves else ()
        # A row never changes its reference, so one with none never has a target.
        row = f"{own}:{kind[0]}{offset}{name}{_tag(reference)}", own, name
        yield (
            ("calls", (*row, offset, *last))
            if kind == "call"
            else ("xrefs", (*row, kind, offset, *last))
        )


def _tag(reference: str | None) -> str:
    return f" {zlib.crc32(reference.encode()):x}" if reference else ""


def _live(
    db: sqlite3.Connection, table: str, columns: Sequence[str], owners: Iterable[str]
) -> set[Row]:
    select = f"SELECT {', '.join(columns)} FROM {table} WHERE {LIVE_OF_OWNER}"
    return {row for owner in owners for row in db.execute(select, {"owner": owner}).fetchall()}


def _replace(
    db: sqlite3.Connection,
    table: str,
    owners: Iterable[str],
    wanted: Sequence[Row],
    more: Sequence[str],
) -> None:
    """Write the rows that differ, and soft-delete the others of these owners.

    Each row ends with the columns `more`.
    """
    columns = (*_COLUMNS[table], *more)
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
