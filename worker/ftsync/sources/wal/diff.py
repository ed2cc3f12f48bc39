"""Comparing a shadow with a snapshot of the source, to find the changed rows and update the shadow.

First, the pages whose hashes differ from the shadow's are marked, along with their ancestors in the
old b-tree. Then one walk from the root visits only marked pages and new pages. Old pages that the
walk can no longer reach have been freed. So page splits, reused pages, auto_vacuum, VACUUM and DROP
TABLE need no special handling.

Rows are compared by hash. If a leaf with the rows A, B and C splits into one with A and B2 and one
with C, then B and C leave the old page, and B2 and C arrive. C has only moved, and cancels out. The
result is the join values of B and of B2.
"""

import sqlite3
from collections import defaultdict
from collections.abc import Collection
from itertools import islice
from typing import Any

from ftsync.sources.wal import btree
from ftsync.sources.wal.btree import UnreadableError
from ftsync.sources.wal.pages import Pages, page_hash
from ftsync.sources.wal.shadow import Node, Shadow
from ftsync.sources.wal.watched_table import WatchedTable

# A comparison cannot be split across turns, so these limit its memory and how long it holds the index
# file's lock.
MAX_CHANGED_ROWS = 200_000
MAX_CHANGED_PAGES = 50_000
MAX_CHANGED_BYTES = 24 * 1024**2

JoinValues = tuple[Any, ...]
Candidates = Collection[int] | None
"""The pages that may have been written. None means that any page may have been."""


class TooLargeError(Exception):
    """So much has changed that it is better to build the shadow again, in slices."""


class Comparison:
    """Compares one shadow with one snapshot. After an error, the shadow must be built again."""

    def __init__(
        self, shadow: Shadow, table: WatchedTable, source: sqlite3.Connection, pages: Pages
    ) -> None:
        self._shadow = shadow
        self._table = table
        self._source = source
        self._pages = pages
        self._removed: dict[int, JoinValues] = {}
        self._added: dict[int, JoinValues] = {}
        self._pages_changed = 0
        self._bytes_changed = 0.0

    def changed_join_values(self, candidates: Candidates) -> list[JoinValues]:
        """Update the shadow, and return the old and the new join values of each changed row.

        Raises UnreadableError or TooLargeError.
        """
        changed = self._pages.differing(self._shadow.hashes(candidates))
        differing = set(islice(changed, MAX_CHANGED_PAGES + 1))
        if len(differing) > MAX_CHANGED_PAGES:
            raise TooLargeError
        if differing or self._shadow.root != self._table.root:
            self._free(*self._walk(differing))
            self._shadow.root = self._table.root
            self._shadow.save()
        return [*self._removed.values(), *self._added.values()]

    def read_more(self, count: int) -> int:
        """Read up to `count` of the shadow's unread pages, and return how many were read."""
        unread = self._shadow.unread(count)
        read = [self._read(node) for node in unread]
        self._shadow.replace(list(zip(unread, read, strict=True)))
        self._shadow.add([node.child(child) for node in read for child in node.children])
        self._shadow.save()
        return len(unread)

    def _mark(self, differing: set[int]) -> tuple[set[int], dict[int, list[Node]]]:
        """Return the differing pages with their old ancestors, and the same pages grouped by parent."""
        marked, marked_children = set[int](), defaultdict(list)
        for number in differing:
            while number and number not in marked:
                if (node := self._shadow.location(number)) is None:
                    raise UnreadableError("the table's shadow is damaged")
                marked.add(number)
                marked_children[node.parent].append(node)
                number = node.parent
        return marked, marked_children

    def _walk(self, differing: set[int]) -> tuple[list[int], set[int]]:
        """Update the marked and new pages. Return those that lost their parent, and those reached."""
        shadow, (marked, marked_children) = self._shadow, self._mark(differing)
        is_partial = bool(shadow.unread(1))
        stack, orphans, reached = [Node(self._table.root, 0, False)], [shadow.root], set[int]()
        while stack:
            location = stack.pop()
            if location.number in reached:
                raise UnreadableError("a page occurs twice in the table's b-tree")
            reached.add(location.number)
            old = shadow.node(location.number)
            if old is None and is_partial:
                shadow.add([location])
            elif old and old.overflow == location.overflow and location.number not in differing:
                marked_below = marked_children.get(location.number, [])
                stack += marked_below
                # An overflow page can change while the page with the start of its row stays the same,
                # so read that page's rows again.
                if not location.overflow and any(child.overflow for child in marked_below):
                    self._exchange(old, self._read(location))
                elif old.parent != location.parent:
                    shadow.replace([(old, old._replace(parent=location.parent))])
            else:
                new, before = self._read(location), set(old.children if old else ())
                self._exchange(old, new)
                for child in (children := new.children):
                    if child in before and abs(child) not in marked:
                        reached.add(abs(child))
                    else:
                        stack.append(location.child(child))
                orphans += map(abs, before.difference(children))
        return orphans, reached

    def _free(self, orphans: list[int], reached: set[int]) -> None:
        """Remove the orphans and their descendants, except pages that the walk reached elsewhere."""
        while orphans:
            number = orphans.pop()
            if number not in reached and (old := self._shadow.node(number)):
                self._exchange(old, None)
                orphans += map(abs, old.children)

    def _read(self, location: Node) -> Node:
        raw = self._pages.raw(location.number)
        data = self._pages.usable(raw)
        has_rowid = self._table.select is not None
        page = btree.parse_overflow(data) if location.overflow else btree.parse(data, has_rowid)
        rows = self._table.rows(self._source, self._pages, page)
        return location.with_content(page_hash(raw), page.children, rows)

    def _exchange(self, old: Node | None, new: Node | None) -> None:
        """Store the new page in place of the old, and note the rows that differ. Moved rows cancel out."""
        if old and new:
            self._shadow.replace([(old, new)])
        elif new:
            self._shadow.add([new])
        elif old:
            self._shadow.remove(old)
        before, after = old.hashes if old else set(), new.hashes if new else set()
        for node, rows, others, this_side, other_side in (
            (old, before, after, self._removed, self._added),
            (new, after, before, self._added, self._removed),
        ):
            if node and (changed := rows - others):
                self._bytes_changed += node.size * len(changed) / len(rows)
                for row, values in node.join_values(changed).items():
                    if other_side.pop(row, None) is None:
                        this_side[row] = values
        self._pages_changed += 1
        if (
            len(self._removed) + len(self._added) > MAX_CHANGED_ROWS
            or self._pages_changed > MAX_CHANGED_PAGES
            or self._bytes_changed > MAX_CHANGED_BYTES
        ):
            raise TooLargeError
