"""Writing one file's rows. Nothing here mentions search: the connection captures it all."""

import hashlib
import sqlite3
from collections import Counter
from collections.abc import Sequence
from operator import attrgetter

from ftsync_producers.codeindex.parse import Symbol, mentions

Row = tuple[object, ...]

_OF_SYMBOL = "name qualified_name type signature documentation start_line end_line source_hash"
_COLUMNS = {
    "symbols": f"id file_id {_OF_SYMBOL}",
    "chunks": "id symbol_id content",
    "xrefs": "id symbol_id name kind line_offset",
    "calls": "id caller_id callee line_offset",
}
_describe = attrgetter(*_OF_SYMBOL.split())


def store_symbols(
    db: sqlite3.Connection, file_id: str, symbols: Sequence[Symbol], now: int
) -> None:
    """Ids follow names and not lines, so that an edit leaves the file's other rows as they are."""
    by_id, seen = {}, Counter[str]()
    for symbol in symbols:
        seen[symbol.qualified_name] += 1
        name = f"{symbol.qualified_name} {seen[symbol.qualified_name]}".encode(errors="replace")
        by_id[f"{file_id}:{hashlib.blake2b(name, digest_size=6).hexdigest()}"] = symbol
    before = _replace(
        db, "symbols", file_id, [(own, file_id, *_describe(s)) for own, s in by_id.items()], now
    )
    chunks: list[Row] = [
        (own, own, s.content) for own, s in by_id.items() if s.content or s.documentation
    ]
    _replace(db, "chunks", file_id, chunks, now)
    hashes = {str(row[0]): row[-1] for row in before}
    for own in hashes.keys() - by_id.keys():
        _store_mentions(db, own, set(), now)
    for own, symbol in by_id.items():
        if symbol.source_hash != hashes.get(own, ""):
            _store_mentions(db, own, mentions(symbol), now)


def _store_mentions(
    db: sqlite3.Connection, own: str, found: set[tuple[str, str, int]], now: int
) -> None:
    rows = [(f"{own}:{kind[0]}{line}{name}", own, name, kind, line) for name, kind, line in found]
    _replace(db, "xrefs", own, [row for row in rows if row[3] != "call"], now)
    _replace(db, "calls", own, [(*row[:3], row[4]) for row in rows if row[3] == "call"], now)


def _replace(
    db: sqlite3.Connection, table: str, owner: str, wanted: Sequence[Row], now: int
) -> set[Row]:
    """Write the rows that differ, and soft-delete the owner's others. Returns the earlier rows."""
    columns = _COLUMNS[table].split()
    listed = ", ".join(columns)
    # Every id begins with its owner's and a colon, and ";" is the character after ":".
    select = f"SELECT {listed} FROM {table} WHERE id > ? AND id < ? AND deleted_at IS NULL"
    live = set(db.execute(select, (f"{owner}:", f"{owner};")).fetchall())
    if changed := [row for row in wanted if row not in live]:
        db.executemany(
            f"INSERT INTO {table} ({listed}) VALUES ({', '.join('?' * len(columns))}) ON CONFLICT (id) "
            f"DO UPDATE SET deleted_at = NULL, {', '.join(f'{c} = excluded.{c}' for c in columns[1:])}",
            changed,
        )
    if vanished := {row[0] for row in live} - {row[0] for row in wanted}:
        db.executemany(
            f"UPDATE {table} SET deleted_at = ? WHERE id = ?", [(now, v) for v in vanished]
        )
    return live
