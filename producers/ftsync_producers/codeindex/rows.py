"""Writing one file's rows. Nothing here mentions search: the connection captures it all."""

import hashlib
import sqlite3
from collections import Counter
from collections.abc import Sequence

from ftsync_producers.codeindex.parse import Symbol

_COLUMNS = {
    "symbols": "id file_id name qualified_name type signature documentation start_line end_line",
    "chunks": "id symbol_id content",
    "xrefs": "id symbol_id name kind line",
    "calls": "id caller_id callee line",
}


def store_symbols(
    db: sqlite3.Connection, file_id: str, symbols: Sequence[Symbol], now: int
) -> None:
    """Ids follow names and not lines, so that an edit leaves the file's other rows as they are."""
    rows: dict[str, list[tuple[object, ...]]] = {table: [] for table in _COLUMNS}
    seen: Counter[str] = Counter()
    for s in symbols:
        seen[s.qualified_name] += 1
        own = f"{file_id}:{_digest(s.qualified_name, seen[s.qualified_name])}"
        rows["symbols"].append(
            (
                own,
                file_id,
                s.name,
                s.qualified_name,
                s.type,
                s.signature,
                s.documentation,
                s.start_line,
                s.end_line,
            )
        )
        if s.content or s.documentation:
            rows["chunks"].append((own, own, s.content))
        rows["xrefs"] += [
            (f"{own}:{kind[0]}{line - s.start_line}{name}", own, name, kind, line)
            for name, kind, line in s.references
        ]
        rows["calls"] += [
            (f"{own}:{line - s.start_line}{name}", own, name, line) for name, line in s.calls
        ]
    for table, wanted in rows.items():
        _replace(db, table, file_id, wanted, now)


def _replace(
    db: sqlite3.Connection, table: str, file_id: str, wanted: list[tuple[object, ...]], now: int
) -> None:
    """Write the rows that are new or differ, and soft-delete the file's others."""
    columns = _COLUMNS[table].split()
    listed = ", ".join(columns)
    # Every id begins with its file's and a colon, and ";" is the character after ":".
    live = set(
        db.execute(
            f"SELECT {listed} FROM {table} WHERE id > ? AND id < ? AND deleted_at IS NULL",
            (f"{file_id}:", f"{file_id};"),
        ).fetchall()
    )
    db.executemany(
        f"INSERT INTO {table} ({listed}) VALUES ({', '.join('?' * len(columns))}) ON CONFLICT (id) "
        f"DO UPDATE SET deleted_at = NULL, {', '.join(f'{c} = excluded.{c}' for c in columns[1:])}",
        [row for row in wanted if row not in live],
    )
    vanished = {row[0] for row in live} - {row[0] for row in wanted}
    db.executemany(
        f"UPDATE {table} SET deleted_at = ? WHERE id = ?", [(now, id_) for id_ in vanished]
    )


def _digest(*parts: object) -> str:
    return hashlib.blake2b(repr(parts).encode(), digest_size=6).hexdigest()
