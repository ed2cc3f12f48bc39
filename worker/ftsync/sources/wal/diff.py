"""Bringing a shadow up to a snapshot, and finding the rows in which the two differed.

Pages whose hashes differ are marked, with their old ancestors. One walk from the root then enters only
marked and new pages, and old pages that it no longer reaches have been freed. So splits, reused pages,
auto_vacuum, VACUUM and DROP TABLE need no code of their own.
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

# A diff cannot be sliced, so these bound its memory and how long it holds the lock.
MAX_CHANGED_ROWS = 200_000
MAX_CHANGED_PAGES = 50_000
MAX_CHANGED_BYTES = 24 * 1024**2

Links = tuple[Any, ...]


class TooLargeError(Exception):
    """So much has changed that building the shadow again, in slices, is the better way."""


class Comparison:
    """Of one shadow with one snapshot. After an error, the shadow must be started again."""

    def __init__(
        self, shadow: Shadow, subject: WatchedTable, source: sqlite3.Connection, pages: Pages
    ) -> None:
        self._shadow = shadow
        self._subject = subject
        self._source = source
        self._pages = pages
        self._gone: dict[int, Links] = {}
        self._come: dict[int, Links] = {}
        self._pages_changed = 0
        self._bytes_changed = 0.0

    def changed_links(self, candidates: Collection[int] | None) -> list[Links]:
        """The old and new link values of each changed row. `candidates` are all pages that may have
        been written, or None for any.

        Raises UnreadableError or TooLargeError.
        """
        found = self._pages.differing(self._shadow.hashes(candidates))
        differing = set(islice(found, MAX_CHANGED_PAGES + 1))
        if len(differing) > MAX_CHANGED_PAGES:
            raise TooLargeError
        if differing or self._shadow.root != self._subject.root:
            self._free(*self._walk(differing))
            self._shadow.root = self._subject.root
            self._shadow.save()
        return [*self._gone.values(), *self._come.values()]

    def read_more(self, count: int) -> int:
        """Read up to `count` pages that are still unread, and return how many there were."""
        unread = self._shadow.unread(count)
        read = [self._read(node) for node in unread]
        self._shadow.replace(list(zip(unread, read, strict=True)))
        self._shadow.add([_child(node, child) for node in read for child in node.children])
        self._shadow.save()
        return len(unread)

    def _mark(self, differing: set[int]) -> tuple[set[int], dict[int, list[Node]]]:
        """Those pages and their old ancestors; and under each page, its marked children."""
        marked, below = set[int](), defaultdict(list)
        for number in differing:
            while number and number not in marked:
                if (node := self._shadow.place(number)) is None:
                    raise UnreadableError("its shadow is damaged")
                marked.add(number)
                below[node.parent].append(node)
                number = node.parent
        return marked, below

    def _walk(self, differing: set[int]) -> tuple[list[int], set[int]]:
        """Return the pages that have lost their parent, and those that were reached."""
        shadow, (marked, below) = self._shadow, self._mark(differing)
        is_partial = bool(shadow.unread(1))
        stack, loose, reached = [Node(self._subject.root, 0, False)], [shadow.root], set[int]()
        while stack:
            place = stack.pop()
            if place.number in reached:
                raise UnreadableError("a page is in its table twice")
            reached.add(place.number)
            old = shadow.node(place.number)
            if old is None and is_partial:
                shadow.add([place])
            elif old and old.overflow == place.overflow and place.number not in differing:
                inner = below.get(place.number, [])
                stack += inner
                # An overflow page can change while the page that holds its row's start does not.
                if not place.overflow and any(child.overflow for child in inner):
                    self._exchange(old, self._read(place))
                elif old.parent != place.parent:
                    shadow.replace([(old, old._replace(parent=place.parent))])
            else:
                new, before = self._read(place), set(old.children if old else ())
                self._exchange(old, new)
                for child in (children := new.children):
                    if child in before and abs(child) not in marked:
                        reached.add(abs(child))
                    else:
                        stack.append(_child(place, child))
                loose += map(abs, before.difference(children))
        return loose, reached

    def _free(self, loose: list[int], reached: set[int]) -> None:
        while loose:
            number = loose.pop()
            if number not in reached and (old := self._shadow.node(number)):
                self._exchange(old, None)
                loose += map(abs, old.children)

    def _read(self, place: Node) -> Node:
        raw = self._pages.raw(place.number)
        data = self._pages.usable(raw)
        has_rowid = self._subject.select is not None
        page = btree.parse_overflow(data) if place.overflow else btree.parse(data, has_rowid)
        rows = self._subject.rows(self._source, self._pages, page)
        return place.holding(page_hash(raw), page.children, rows)

    def _exchange(self, old: Node | None, new: Node | None) -> None:
        """Store the new page in place of the old. Rows that have only moved cancel out."""
        if old and new:
            self._shadow.replace([(old, new)])
        elif new:
            self._shadow.add([new])
        elif old:
            self._shadow.remove(old)
        before, after = old.hashes if old else set(), new.hashes if new else set()
        for node, rows, others, own_side, other_side in (
            (old, before, after, self._gone, self._come),
            (new, after, before, self._come, self._gone),
        ):
            if node and (changed := rows - others):
                self._bytes_changed += node.size * len(changed) / len(rows)
                for row, links in node.links(changed).items():
                    if other_side.pop(row, None) is None:
                        own_side[row] = links
        self._pages_changed += 1
        if (
            len(self._gone) + len(self._come) > MAX_CHANGED_ROWS
            or self._pages_changed > MAX_CHANGED_PAGES
            or self._bytes_changed > MAX_CHANGED_BYTES
        ):
            raise TooLargeError


def _child(parent: Node, child: int) -> Node:
    return Node(abs(child), parent.number, overflow=child < 0)
