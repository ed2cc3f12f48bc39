"""Storing shadows in the index file.

When a page of the source is overwritten, its old rows are gone, but ftsync needs them to find the
entities that they belonged to. A shadow keeps just enough: for each page of one watched table, the
page's hash and its place in the b-tree, and for each row on the page, a hash and the join values.
It does not store the other columns.

A new shadow is built in slices. It starts with only the root page, marked as unread, and reading a
page adds its children as unread. The shadow is complete once no page is unread. All shadows share
the table `shadow_pages`, whose key is `shadow id << 32 | page number`.
"""

import sqlite3
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import msgspec

from ftsync.sources.wal.btree import UnreadableError
from ftsync.sources.wal.watched_table import Rows

# The approximate size of a stored page, not counting its children and its rows.
_OVERHEAD_BYTES = 32

T = TypeVar("T")

_encode = msgspec.msgpack.Encoder().encode
_decode_children = msgspec.msgpack.Decoder(list[int]).decode
_decode_hashes = msgspec.msgpack.Decoder(tuple[list[int], msgspec.Raw]).decode
_decode_rows = msgspec.msgpack.Decoder(tuple[list[int], list[tuple[Any, ...]]]).decode


class Node(NamedTuple):
    """One page of a shadow. Its hash is None until the page has been read."""

    number: int
    parent: int
    overflow: bool
    hash: int | None = None
    packed_children: bytes | None = None
    packed_rows: bytes | None = None

    def with_content(self, page_hash: int, children: list[int], rows: Rows) -> "Node":
        packed = _encode(children) if children else None, _encode(rows) if rows[0] else None
        return Node(self.number, self.parent, self.overflow, page_hash, *packed)

    @property
    def children(self) -> list[int]:
        return _unpack(_decode_children, self.packed_children) if self.packed_children else []

    @property
    def hashes(self) -> set[int]:
        """The hashes of the page's rows."""
        return set(_unpack(_decode_hashes, self.packed_rows)[0] if self.packed_rows else ())

    def join_values(self, wanted: Collection[int]) -> dict[int, tuple[Any, ...]]:
        """Return the join values of the rows whose hashes are in `wanted`, by hash."""
        hashes, values = _unpack(_decode_rows, self.packed_rows) if self.packed_rows else ([], [])
        if len(hashes) != len(values):
            raise UnreadableError("the table's shadow is damaged")
        return {row: joins for row, joins in zip(hashes, values, strict=True) if row in wanted}

    def child(self, number: int) -> "Node":
        """Return an unread node for one of the numbers in `children`."""
        return Node(abs(number), self.number, overflow=number < 0)

    @property
    def size(self) -> int:
        return len(self.packed_children or b"") + len(self.packed_rows or b"") + _OVERHEAD_BYTES


def _unpack(decode: Callable[[bytes], T], packed: bytes) -> T:
    try:
        return decode(packed)
    except (msgspec.DecodeError, TypeError):
        raise UnreadableError("the table's shadow is damaged") from None


@dataclass
class Shadow:
    """One row of `shadows`, and its pages. Call `save` after changing a field or a page."""

    db: sqlite3.Connection
    id: int
    root: int = 0
    """The number of the table's root page, or 0 if the shadow has not been started or has failed."""
    pages: int = 0
    size: int = 0
    """The approximate size in bytes."""
    failed_at: int | None = None
    """When building the shadow failed on an unreadable page, in Unix milliseconds."""

    @property
    def _ids(self) -> tuple[int, int]:
        return self.id << 32, (self.id + 1 << 32) - 1

    def node(self, number: int) -> Node | None:
        sql = "SELECT parent, overflow, hash, children, rows FROM shadow_pages WHERE id = ?"
        row = self.db.execute(sql, (self.id << 32 | number,)).fetchone()
        return Node(number, *row) if row else None

    def location(self, number: int) -> Node | None:
        """Like `node`, but without loading the page's hash, children and rows."""
        sql = "SELECT parent, overflow FROM shadow_pages WHERE id = ?"
        row = self.db.execute(sql, (self.id << 32 | number,)).fetchone()
        return Node(number, *row) if row else None

    def hashes(self, numbers: Collection[int] | None) -> Iterator[tuple[int, int]]:
        """Return the number and hash of each given page that has been read. None means all pages."""
        select = "SELECT id & 0xFFFFFFFF, hash FROM shadow_pages WHERE hash NOT NULL AND id"
        if numbers is None:
            return self.db.execute(f"{select} BETWEEN ? AND ?", self._ids)
        ids = "(SELECT ? + value FROM json_each(?))"
        return self.db.execute(f"{select} IN {ids}", (self.id << 32, str(list(numbers))))

    def unread(self, limit: int) -> list[Node]:
        rows = self.db.execute(
            "SELECT id & 0xFFFFFFFF, parent, overflow FROM shadow_pages INDEXED BY shadow_pages_unread "
            "WHERE hash IS NULL AND id BETWEEN ? AND ? LIMIT ?",
            (*self._ids, limit),
        )
        return [Node(*row) for row in rows]

    def add(self, nodes: Collection[Node]) -> None:
        rows = [(self.id << 32 | node.number, *node[1:]) for node in nodes]
        try:
            self.db.executemany("INSERT INTO shadow_pages VALUES (?, ?, ?, ?, ?, ?)", rows)
        except sqlite3.IntegrityError:
            raise UnreadableError("a page occurs twice in the table's b-tree") from None
        self.pages += len(nodes)
        self.size += sum(node.size for node in nodes)

    def replace(self, pairs: Collection[tuple[Node, Node]]) -> None:
        """Update pages. Each pair has the node that is stored, and the node to store in its place."""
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
        """Empty the shadow, leaving only an unread root page, and save it."""
        self.clear()
        self.root, self.failed_at = root, None
        self.add([Node(root, parent=0, overflow=False)])
        self.save()

    def save(self) -> None:
        sql = "UPDATE shadows SET (root, pages, bytes, failed_at) = (?, ?, ?, ?) WHERE id = ?"
        self.db.execute(sql, (self.root, self.pages, self.size, self.failed_at, self.id))


def shadows_for(db: sqlite3.Connection, signatures: Collection[bytes]) -> dict[bytes, Shadow]:
    """Return the shadows with these signatures. Create any that are missing, and drop all others."""
    rows = db.execute("SELECT signature, id, root, pages, bytes, failed_at FROM shadows").fetchall()
    shadows = {signature: Shadow(db, *row) for signature, *row in rows}
    for signature in shadows.keys() - signatures:
        shadows[signature].clear()
        db.execute("DELETE FROM shadows WHERE id = ?", (shadows.pop(signature).id,))
    for signature in signatures:
        if signature not in shadows:
            added = db.execute("INSERT INTO shadows (signature) VALUES (?)", (signature,))
            shadows[signature] = Shadow(db, added.lastrowid or 0)
    return shadows


def owners(db: sqlite3.Connection, pages: Collection[int]) -> set[int]:
    """Return the ids of the shadows that contain any of these pages."""
    sql = """SELECT id FROM shadows s WHERE EXISTS (
                 SELECT 1 FROM json_each(?) CROSS JOIN shadow_pages p ON p.id = s.id << 32 | value)"""
    return {number for (number,) in db.execute(sql, (str(list(pages)),))}


def total_size(db: sqlite3.Connection) -> int:
    """Return the size of all shadows in bytes."""
    return int(db.execute("SELECT total(bytes) FROM shadows").fetchone()[0])
