"""One request on one generation, and what the steps of a search pass to each other."""

import sqlite3
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from ftsync.indexes.generation import Generation
from ftsync.search import filter_sql
from ftsync.search.results import Request
from ftsync.search.sql import Sql, named
from ftsync_producers.shared.values import Value

if TYPE_CHECKING:
    from ftsync.search.id_sets import Ids


class Cache:
    """What the searches of one index on one shard keep in memory, such as the columns of facets."""

    def __init__(self) -> None:
        self.values: dict[object, Any] = {}
        self.lock = threading.Lock()
        """A search with an embedder takes it before its snapshot, so cached vectors never go back."""
        self.inode = 0
        """That of the index file which the holder of the lock is reading."""


class Scope:
    """Raises SearchError for a request that names a column which is not there."""

    def __init__(
        self,
        db: sqlite3.Connection,
        shard: int,
        generation: Generation,
        request: Request,
        cache: Cache,
        query_vector: bytes = b"",
    ) -> None:
        self.cache = cache
        self.query_vector = query_vector
        self.db = db
        self.shard = shard
        self.generation = generation
        self.definition = generation.definition
        self.request = request
        searched = self.definition.searched
        chosen = {
            named(searched, name[:200], "fields", "a searched column") for name in request.fields
        }
        self.fields = [field for field in searched if field in chosen or not chosen]
        """Those to match in."""
        self.filter = filter_sql.condition(generation, request, shard)

    def with_entities(self, ids: Sql, *, filtered: bool = True) -> Sql:
        """What follows FROM: a SELECT of entity numbers as `m`, joined to their entities as `e`."""
        test = self.filter if self.filter and filtered else Sql("1")
        joined = f"({ids.text}) m CROSS JOIN {self.generation.entities.table} e"
        return Sql(f"{joined} ON e.id = m.id AND {test.text}", [*ids.values, *test.values])

    def passing(self, ids: Sql) -> Sql:
        """Those that the filters let through."""
        if self.filter is None:
            return ids
        joined = self.with_entities(ids)
        return Sql(f"SELECT m.id FROM {joined.text}", joined.values)

    def count(self, ids: Sql, at_most: int = -1) -> int:
        """How many pass the filters."""
        passing = self.passing(ids)
        limit = f" LIMIT {at_most}" if at_most >= 0 else ""
        sql = f"SELECT count(*) FROM ({passing.text}{limit})"
        count: int = self.db.execute(sql, passing.values).fetchone()[0]
        return count

    def everything(self) -> Sql:
        return Sql(f"SELECT id FROM {self.generation.entities.table}")


class Shown(NamedTuple):
    """The part of a hit that only its kind of index knows."""

    fields: Mapping[str, Value]
    snippet: str
    locale: str | None = None
    field: str | None = None
    text: str | None = None


Show = Callable[[Mapping[int, int | None]], Mapping[int, Shown]]
"""Given the `extra` of each entity of a page."""


@dataclass(frozen=True)
class Matches:
    """Each SELECT has one row for an entity."""

    ids: Sql
    """`id`, for all that match."""
    scored: Sql
    """`id`, `extra` and, if it is used, `score`, for at least those that can reach the page."""
    score: Literal["first", "last", "unused"]
    """Where that goes in relation to the index's own `order_by`."""
    show: Show
    total: int | None = None
    """After the filters, where that is known already."""
    is_filtered: bool = False
    numbers: "Ids | None" = None
    """The filtered `ids`, where they are at hand as an array."""
    walk: bool = False
    """So many match that it is cheaper to try the entities in order until the page is full."""
    approximate: bool = False


NOTHING = Matches(
    ids=Sql("SELECT 0 AS id WHERE 0"),
    scored=Sql("SELECT 0 AS id, NULL AS extra WHERE 0"),
    score="unused",
    show=lambda _: {},
    total=0,
)
