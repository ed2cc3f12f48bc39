"""A shadow as the index file stores it: a table's pages as they were, and a hash of each row."""

import sqlite3
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import msgspec

from ftsync.sources.wal.btree import UnreadableError
from ftsync.sources.wal.watched_table import Rows

# What a page costs besides its children and its rows.
_PAGE_OVERHEAD_BYTES = 32

_encode = msgspec.msgpack.Encoder().encode
_decode_children = msgspec.msgpack.Decoder(list[int]).decode
_decode_hashes = msgspec.msgpack.Decoder(tuple[list[int], msgspec.Raw]).decode
_decode_rows = msgspec.msgpack.Decoder(tuple[list[int], list[tuple[Any, ...]]]).decode


class Node(NamedTuple):
    """One page. Its hash is None until it has been read."""

    number: int
    parent: int
    overflow: bool
    hash: int | None = None
    packed_children: bytes | None = None
    packed_rows: bytes | None = None

    def holding(self, page_hash: int, children: list[int], rows: Rows) -> "Node":
        packed = _encode(children) if children else None, _encode(rows) if rows[0] else None
        return Node(self.number, self.parent, self.overflow, page_hash, *packed)

    @property
    def children(self) -> list[int]:
        try:
            return _decode_children(self.packed_children) if self.packed_children else []
        except (msgspec.DecodeError, TypeError):
            raise UnreadableError("its shadow is damaged") from None

    @property
    def hashes(self) -> set[int]:
        """Of its rows."""
        return set(self._decode(_decode_hashes)[0])

    def links(self, hashes: Collection[int]) -> dict[int, tuple[Any, ...]]:
        """The link values of the rows that have these hashes."""
        every, links = self._decode(_decode_rows)
        if len(every) != len(links):
            raise UnreadableError("its shadow is damaged")
        return {row: own for row, own in zip(every, links, strict=True) if row in hashes}

    def _decode(self, decode: Callable[[bytes], Any]) -> Any:
        try:
            return decode(self.packed_rows) if self.packed_rows else ([], [])
        except (msgspec.DecodeError, TypeError):
            raise UnreadableError("its shadow is damaged") from None

    @property
    def size(self) -> int:
        return (
            len(self.packed_children or b"") + len(self.packed_rows or b"") + _PAGE_OVERHEAD_BYTES
        )


@dataclass
class Shadow:
    """Call `save` after changing it."""

    db: sqlite3.Connection
    id: int
    root: int = 0
    pages: int = 0
    size: int = 0
    """In bytes."""
    failed_at: int | None = None

    @property
    def _ids(self) -> tuple[int, int]:
        return self.id << 32, (self.id + 1 << 32) - 1

    def node(self, number: int) -> Node | None:
        row = self.db.execute(
            "SELECT parent, overflow, hash, children, rows FROM shadow_pages WHERE id = ?",
            (self.id << 32 | number,),
        ).fetchone()
        return Node(number, *row) if row else None

    def place(self, number: int) -> Node | None:
        """Where a page is in the tree, without what it holds."""
        sql = "SELECT parent, overflow FROM shadow_pages WHERE id = ?"
        row = self.db.execute(sql, (self.id << 32 | number,)).fetchone()
        return Node(number, *row) if row else None

    def hashes(self, numbers: Collection[int] | None) -> Iterator[tuple[int, int]]:
        """Of those among these pages that have been read, or with None, of all."""
        select = "SELECT id & 0xFFFFFFFF, hash FROM shadow_pages WHERE hash NOT NULL AND id"
        if numbers is None:
            return self.db.execute(f"{select} BETWEEN ? AND ?", self._ids)
        listed = "(SELECT ? + value FROM json_each(?))"
        return self.db.execute(f"{select} IN {listed}", (self.id << 32, str(list(numbers))))

    def unread(self, limit: int) -> list[Node]:
        rows = self.db.execute(
            "SELECT id & 0xFFFFFFFF, parent, overflow FROM shadow_pages INDEXED BY shadow_pages_unread "
            "WHERE hash IS NULL AND id BETWEEN ? AND ? LIMIT ?",
            (*self._ids, limit),
        )
        return [Node(*row) for row in rows]

    def add(self, nodes: Collection[Node]) -> None:
        try:
            self.db.executemany(
                "INSERT INTO shadow_pages VALUES (?, ?, ?, ?, ?, ?)",
                [(self.id << 32 | node.number, *node[1:]) for node in nodes],
            )
        except sqlite3.IntegrityError:
            raise UnreadableError("a page is in its table twice") from None
        self.pages += len(nodes)
        self.size += sum(node.size for node in nodes)

    def replace(self, pairs: Collection[tuple[Node, Node]]) -> None:
        """Each pair is a page as it is stored, and as it is to be."""
        self.db.executemany(
            "UPDATE shadow_pages SET (parent, overflow, hash, children, rows) = (?, ?, ?, ?, ?) WHERE id = ?",
            [(*new[1:], self.id << 32 | new.number) for _, new in pairs],
        )
        self.size += sum(new.size - old.size for old, new in pairs)

    def remove(self, node: Node) -> None:
        self.db.execute("DELETE FROM shadow_pages WHERE id = ?", (self.id << 32 | node.number,))
        self.pages -= 1
        self.size -= node.size

    def clear(self) -> None:
        self.db.execute("DELETE FROM shadow_pages WHERE id BETWEEN ? AND ?", self._ids)
        self.root = self.pages = self.size = 0

    def start_again(self, root: int) -> None:
        self.clear()
        self.root, self.failed_at = root, None
        self.add([Node(root, parent=0, overflow=False)])

    def save(self) -> None:
        self.db.execute(
            """UPDATE shadows SET (root, pages, bytes, failed_at) = (:root, :pages, :size, :failed_at)
               WHERE id = :id""",
            vars(self),
        )


def shadows_for(db: sqlite3.Connection, signatures: Collection[bytes]) -> dict[bytes, Shadow]:
    """Drop all other shadows, and add those that are missing, with no root."""
    rows = db.execute("SELECT signature, id, root, pages, bytes, failed_at FROM shadows").fetchall()
    found = {signature: Shadow(db, *row) for signature, *row in rows}
    for signature in found.keys() - signatures:
        found[signature].clear()
        db.execute("DELETE FROM shadows WHERE id = ?", (found.pop(signature).id,))
    for signature in signatures:
        if signature not in found:
            added = db.execute("INSERT INTO shadows (signature) VALUES (?)", (signature,))
            found[signature] = Shadow(db, added.lastrowid or 0)
    return found


def owners(db: sqlite3.Connection, pages: Collection[int]) -> set[int]:
    """The ids of the shadows that hold any of these pages."""
    sql = """SELECT id FROM shadows s WHERE EXISTS (
                 SELECT 1 FROM json_each(?) CROSS JOIN shadow_pages p ON p.id = s.id << 32 | value)"""
    return {number for (number,) in db.execute(sql, (str(list(pages)),))}


def total_size(db: sqlite3.Connection) -> int:
    """In bytes."""
    return int(db.execute("SELECT total(bytes) FROM shadows").fetchone()[0])
