"""The types of a search's request and of its results."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from ftsync.errors import SearchError
from ftsync.search.query import filters
from ftsync.search.query.filters import Filters
from ftsync_producers.shared.errors import StorageError
from ftsync_producers.shared.values import Value, key_text

MAX_QUERY_CHARACTERS = 1000
MAX_OFFSET = 10**9

MAX_FIELDS = 2000
MAX_FACETS = 16
MAX_FACET_VALUES = 1000
MATCHES = ("words", "best", "contains", "raw")

Counts = list[tuple[Value, int]]
Field = Value | list[Value]


@dataclass(frozen=True)
class Hit:
    """One entity that matched a search.

    `key` is the entity's key, as a list if the key is composite. `shard` is the number of its
    shard. `fields` maps column names to values. Text there is plain, with no highlighting, and a
    list column's value is a list.
    """

    key: Value | list[Value]
    score: float
    """How well the entity matched. Higher is better."""
    shard: int
    fields: dict[str, Field]
    snippet: str
    """An excerpt as escaped HTML, with each match inside <mark>."""
    locale: str | None = None
    """For a localized index: the locale of the text that matched."""
    field: str | None = None
    """For a localized index: the name of the field that matched."""
    text: str | None = None
    """For a localized index: the whole text that matched."""
    key_text: str = dataclasses.field(default="", compare=False)
    """The key as a string: a text key as it is, and any other key as JSON.

    Use this in JavaScript, which would round an integer `key` above 2^53.
    """

    def __post_init__(self) -> None:
        object.__setattr__(self, "key_text", key_text(self.key))


@dataclass(frozen=True)
class Page:
    """One page of search results.

    `hits` lists the matches on this page, and `total` counts the matches on all pages. `partial` is
    True if a shard could not be searched, so that its matches are missing from both.
    """

    total: int
    hits: list[Hit]
    partial: bool = False
    unavailable: list[dict[str, Any]] = field(default_factory=list)
    """The `shard` and the `error` of each shard that could not be searched."""
    degraded: bool = False
    """True if the index may be behind its source, so that the hits may be out of date."""
    problems: list[dict[str, Any]] = field(default_factory=list)
    """Why the page is degraded: the `shard`, `cause` and `message` of each problem."""
    facets: dict[str, Counts] = field(default_factory=dict)
    """For each requested column: (value, count) pairs over all matches, most common first."""
    corrected: str | None = None
    """The query that was searched for instead, if `match="best"` corrected a word's spelling."""
    approximate: bool = False
    """True if `match="best"` ranked only some of the matches. `total` and `facets` are still exact."""


class NoShardError(StorageError):
    """No shard could be searched. `unavailable` gives the reasons, as in a `Page`."""

    def __init__(self, message: str, unavailable: Sequence[dict[str, Any]] = ()) -> None:
        super().__init__(message)
        self.unavailable = list(unavailable)


@dataclass(frozen=True)
class Request:
    index: str
    query: str | None
    """If None, return every entity that passes the filters."""
    locale: str | None = None
    match: str | None = None
    limit: int = 20
    offset: int = 0
    fields: tuple[str, ...] = ()
    filters: Filters = ()
    order_by: str | None = None
    facets: tuple[str, ...] = ()
    keys: dict[int, list[list[Any]]] | None = None
    """If set, search only the entities with these keys, which are listed by shard."""
    check_spelling: bool = False
    """If True, a shard that lacks a word of the query returns only `ShardPage.unknown`."""
    corrections: dict[str, list[str]] = field(default_factory=dict)
    """For each word that no shard contains: the words to search for instead, best first."""

    def __post_init__(self) -> None:
        if max(len(self.query or ""), len(self.order_by or "")) > MAX_QUERY_CHARACTERS:
            what = "order_by" if len(self.order_by or "") > MAX_QUERY_CHARACTERS else "The query"
            raise SearchError(f"{what} is longer than {MAX_QUERY_CHARACTERS:,} characters.")
        if self.match not in (None, *MATCHES):
            raise SearchError(f"match must be one of {', '.join(MATCHES)}.")
        if not all(isinstance(n, int) and 0 <= n <= MAX_OFFSET for n in (self.limit, self.offset)):
            raise SearchError(f"limit and offset must be whole numbers from 0 to {MAX_OFFSET:,}.")
        for what, names, most in (
            ("fields", self.fields, MAX_FIELDS),
            ("facets", self.facets, MAX_FACETS),
        ):
            if len(names) > most or not all(isinstance(name, str) for name in names):
                raise SearchError(f"{what}: give the names of at most {most} columns.")
        object.__setattr__(self, "filters", filters.checked(self.filters))


Suggestion = tuple[str, int, int]
"""A word, its edit distance from the typed word, and how many entities contain it."""


@dataclass(frozen=True)
class ShardPage:
    """One shard's results, with the sort values needed to merge them with other shards' results."""

    total: int
    hits: list[Hit]
    sort_values: list[tuple[Any, ...]]
    directions: list[tuple[bool, bool]]
    """For each sort value: whether it descends, and whether NULL comes first."""
    problems: list[dict[str, Any]] = field(default_factory=list)
    facets: dict[str, Counts] = field(default_factory=dict)
    """The count of every value, in no particular order."""
    approximate: bool = False
    unknown: dict[str, list[Suggestion]] = field(default_factory=dict)
    """For each word of the query that this shard lacks: the possible corrections."""


Answers = dict[int, ShardPage | str]
"""For each shard: its results, or the error message if it could not be searched."""
