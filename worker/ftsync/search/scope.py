"""The context of one request on one shard, and the values that the steps of a search exchange."""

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
        """A vector search locks this before its snapshot, so no snapshot is older than the cache."""
        self.inode = 0
        """The inode of the index file that the lock's holder is reading."""


class Scope:
    """One request on one generation. Raises SearchError if the request names an unknown column."""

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
        chosen = {named(searched, f[:200], "fields", "a searched column") for f in request.fields}
        self.fields = [field for field in searched if field in chosen or not chosen]
        """The fields in which the query may match."""
        self.filter = filter_sql.condition(generation, request, shard)

    def with_entities(self, ids: Sql, *, filtered: bool = True) -> Sql:
        """Return a FROM clause that joins the SELECT `ids`, as `m`, to the entities table, as `e`."""
        test = self.filter if self.filter and filtered else Sql("1")
        joined = f"({ids.text}) m CROSS JOIN {self.generation.entities.table} e"
        return Sql(f"{joined} ON e.id = m.id AND {test.text}", [*ids.values, *test.values])

    def passing(self, ids: Sql) -> Sql:
        """Return a SELECT of the `ids` that pass the filters."""
        if self.filter is None:
            return ids
        joined = self.with_entities(ids)
        return Sql(f"SELECT m.id FROM {joined.text}", joined.values)

    def count(self, ids: Sql, at_most: int = -1) -> int:
        """Count the `ids` that pass the filters, stopping at `at_most` unless that is negative."""
        passing = self.passing(ids)
        limit = f" LIMIT {at_most}" if at_most >= 0 else ""
        sql = f"SELECT count(*) FROM ({passing.text}{limit})"
        count: int = self.db.execute(sql, passing.values).fetchone()[0]
        return count

    def everything(self) -> Sql:
        return Sql(f"SELECT id FROM {self.generation.entities.table}")


class Shown(NamedTuple):
    """The part of a hit that depends on the kind of index."""

    fields: Mapping[str, Value]
    snippet: str
    locale: str | None = None
    field: str | None = None
    text: str | None = None


Show = Callable[[Mapping[int, int | None]], Mapping[int, Shown]]
"""Maps each entity id on a page to its `Shown`, given each id's `extra` from `Matches.scored`."""


@dataclass(frozen=True)
class Matches:
    """The entities that match a query, as SELECTs that return one row for each entity."""

    ids: Sql
    """Selects the `id` of every match."""
    scored: Sql
    """Selects `id`, `extra` and, unless unused, `score`, for every match that can be on the page.

    `extra` is a number or NULL that the kind of index wants passed to `show`.
    """
    score: Literal["first", "last", "unused"]
    """Whether hits are sorted by score before the index's `order_by`, after it, or not at all."""
    show: Show
    total: int | None = None
    """The number of matches that pass the filters, if it is already known."""
    is_filtered: bool = False
    numbers: "Ids | None" = None
    """The `ids` that pass the filters, if they are already available as an array."""
    walk: bool = False
    """True if so many entities match that it is cheaper to test them in order until the page is full."""
    approximate: bool = False


NOTHING = Matches(
    ids=Sql("SELECT 0 AS id WHERE 0"),
    scored=Sql("SELECT 0 AS id, NULL AS extra WHERE 0"),
    score="unused",
    show=lambda _: {},
    total=0,
)
