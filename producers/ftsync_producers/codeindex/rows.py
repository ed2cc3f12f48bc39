"""Writing one file's rows. No code here deals with search: the connection captures every change.

A symbol's id starts with its file's id, and the ids of its chunk, references and calls start with
the symbol's id. So a range of ids selects all the rows of one owner, which is a file or a symbol.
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


# Parent tables come first, in the order in which rows are inserted.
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
# An owner's id is followed by ":" in its rows' ids, and ";" is the next character in ASCII.
LIVE_OF_OWNER = "id >= :owner AND id < :owner || ';' AND deleted_at IS NULL"


def store_file(db: sqlite3.Connection, file: File, parsed: Parsed, resolves: bool) -> None:
    """Write the rows that differ. Whatever can fail on unusual source code runs before the first write.

    `resolves` says whether the schema has the table and columns for resolving references.
    """
    stored = {row[0]: row[1:] for row in _live(db, "symbols", _STATE, [file.id])}
    wanted: dict[str, list[Row]] = {table: [] for table in _COLUMNS} | {"files": [file]}
    ids, outdated, moved = dict(_with_ids(file.id, parsed.symbols)), set(stored), []
    for symbol, symbol_id in ids.items():
        source_hash = symbol.source_hash(salt=str(resolves))
        if symbol_id not in stored or stored[symbol_id][0] != source_hash:
            for table, row in _describe(file.id, symbol_id, symbol, source_hash, resolves):
                wanted[table].append(row)
            continue
        outdated.remove(symbol_id)
        if stored[symbol_id][1] != symbol.start_line:
            moved.append((symbol.start_line, symbol.end_line, symbol_id))
    for table, rows in wanted.items():
        _replace(db, table, outdated, rows, has_reference=resolves and table in ("xrefs", "calls"))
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
        _replace(db, table, [file_id], [], has_reference=False)


def _with_ids(file_id: str, symbols: Sequence[Symbol]) -> Iterator[tuple[Symbol, str]]:
    """Yield each symbol with its id.

    Ids depend on names and not on line numbers, so that an edit leaves the file's other rows
    unchanged.
    """
    seen = Counter[str]()
    for symbol in symbols:
        seen[name := symbol.qualified_name] += 1
        digest = hashlib.blake2b(f"{name} {seen[name]}".encode(), digest_size=6).hexdigest()
        yield symbol, f"{file_id}:{digest}"


def _describe(
    file_id: str, symbol_id: str, symbol: Symbol, source_hash: str, resolves: bool
) -> Iterator[tuple[str, Row]]:
    documentation, content = symbol.documentation(), symbol.content()
    about = symbol.name, symbol.qualified_name, symbol.type, symbol.signature(), documentation
    lines = symbol.start_line, symbol.end_line
    yield "symbols", (symbol_id, file_id, *about, *lines, source_hash)
    if content or documentation:
        yield "chunks", (symbol_id, symbol_id, content)
    mentions = {m if resolves else m._replace(reference=None) for m in symbol.mentions()}
    for name, kind, line, reference in mentions:
        offset, extra = line - symbol.start_line, (reference,) if resolves else ()
        # The id includes a hash of the reference, so a row's reference never changes, and a row
        # with no reference cannot be left with an old target.
        row = f"{symbol_id}:{kind[0]}{offset}{name}{_tag(reference)}", symbol_id, name
        if kind == "call":
            yield "calls", (*row, offset, *extra)
        else:
            yield "xrefs", (*row, kind, offset, *extra)


def _tag(reference: str | None) -> str:
    return f" {zlib.crc32(reference.encode()):x}" if reference else ""


def _live(
    db: sqlite3.Connection, table: str, columns: Sequence[str], owners: Iterable[str]
) -> set[Row]:
    select = f"SELECT {', '.join(columns)} FROM {table} WHERE {LIVE_OF_OWNER}"
    return {row for owner in owners for row in db.execute(select, {"owner": owner}).fetchall()}


def _replace(
    db: sqlite3.Connection, table: str, owners: Iterable[str], rows: list[Row], has_reference: bool
) -> None:
    """Write the `rows` that differ, and soft-delete the other rows of the owning files or symbols."""
    columns = (*_COLUMNS[table], "reference") if has_reference else _COLUMNS[table]
    live = _live(db, table, columns, owners)
    if changed := [row for row in rows if row not in live]:
        assignments = ", ".join(f"{column} = excluded.{column}" for column in columns[1:])
        db.executemany(
            f"""INSERT INTO {table} ({", ".join(columns)}) VALUES ({", ".join("?" * len(columns))})
                ON CONFLICT (id) DO UPDATE SET deleted_at = NULL, {assignments}""",
            changed,
        )
    if vanished := {row[0] for row in live} - {row[0] for row in rows}:
        now, update = int(time.time()), f"UPDATE {table} SET deleted_at = ? WHERE id = ?"
        db.executemany(update, [(now, row_id) for row_id in vanished])
