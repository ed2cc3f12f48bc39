"""What a search asks for and what it gives back."""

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
    """One entity that matched: its `key` (a list if composite), its `shard`, and its columns in
    `fields`, as plain text or for a list column a list.
    """

    key: Value | list[Value]
    score: float
    """Higher is better."""
    shard: int
    fields: dict[str, Field]
    snippet: str
    """Escaped HTML, with each match inside <mark>."""
    locale: str | None = None
    field: str | None = None
    text: str | None = None
    """For a localized index: the locale, field and whole text that matched."""
    key_text: str = dataclasses.field(default="", compare=False)
    """The key as text, or as JSON if it is not text. JavaScript rounds a number past 2^53."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "key_text", key_text(self.key))


@dataclass(frozen=True)
class Page:
    """Some `hits`, and the `total` of all that match. It is `partial` if a shard is left out."""

    total: int
    hits: list[Hit]
    partial: bool = False
    unavailable: list[dict[str, Any]] = field(default_factory=list)
    """The `shard` and `error` of each shard that is left out."""
    degraded: bool = False
    """The index may be behind its source."""
    problems: list[dict[str, Any]] = field(default_factory=list)
    """Why it is degraded: the `shard`, `cause` and `message` of each problem."""
    facets: dict[str, Counts] = field(default_factory=dict)
    """For each column that was asked for: its values among all the matches, commonest first."""
    corrected: str | None = None
    """The query as it was searched for, where `best` has corrected a word."""
    approximate: bool = False
    """`best` has bounded its ranking. The total and the facets are exact all the same."""


class NoShardError(StorageError):
    """Every shard was left out. `unavailable` is as in a `Page`."""

    def __init__(self, message: str, unavailable: Sequence[dict[str, Any]] = ()) -> None:
        super().__init__(message)
        self.unavailable = list(unavailable)


@dataclass(frozen=True)
class Request:
    index: str
    query: str | None
    """None lists."""
    locale: str | None = None
    match: str | None = None
    limit: int = 20
    offset: int = 0
    fields: tuple[str, ...] = ()
    filters: Filters = ()
    order_by: str | None = None
    facets: tuple[str, ...] = ()
    keys: dict[int, list[list[Any]]] | None = None
    """Only these entities, by shard."""
    check_spelling: bool = False
    """A shard that lacks one of the words answers with its `unknown` alone."""
    corrections: dict[str, list[str]] = field(default_factory=dict)
    """For each word that no shard has: those to search for instead, best first."""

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
"""A word, its distance from the one that was typed, and how many entities have it."""


@dataclass(frozen=True)
class ShardPage:
    """One shard's answer, with what it takes to merge it exactly."""

    total: int
    hits: list[Hit]
    sort_values: list[tuple[Any, ...]]
    directions: list[tuple[bool, bool]]
    """For each sort value: whether it descends, and whether NULL comes first."""
    problems: list[dict[str, Any]] = field(default_factory=list)
    facets: dict[str, Counts] = field(default_factory=dict)
    """Every value, in any order."""
    approximate: bool = False
    unknown: dict[str, list[Suggestion]] = field(default_factory=dict)


Answers = dict[int, ShardPage | str]
"""By shard: its page, or why it has none."""
