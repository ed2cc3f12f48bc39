"""What a search asks for and what it gives back."""

from dataclasses import dataclass, field
from typing import Any

from ftsync.errors import SearchError
from ftsync_producers.shared.values import Value

MAX_QUERY_CHARACTERS = 1000
MAX_OFFSET = 10**9
MATCHES = ("words", "contains", "raw")


@dataclass(frozen=True)
class Hit:
    """One entity that matched: its `key` (a list if composite), its `shard`, and its columns as
    plain text in `fields`.
    """

    key: Value | list[Value]
    score: float
    """Higher is better."""
    shard: int
    fields: dict[str, Value]
    snippet: str
    """Escaped HTML, with each match inside <mark>."""
    locale: str | None = None
    field: str | None = None
    text: str | None = None
    """For a localized index: the locale, field and whole text that matched."""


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


@dataclass(frozen=True)
class Request:
    index: str
    query: str
    locale: str | None = None
    match: str | None = None
    limit: int = 20
    offset: int = 0
    fields: tuple[str, ...] = ()
    filters: tuple[tuple[str, Any], ...] = ()

    def __post_init__(self) -> None:
        if len(self.query) > MAX_QUERY_CHARACTERS:
            raise SearchError(f"The query is longer than {MAX_QUERY_CHARACTERS:,} characters.")
        if self.match not in (None, *MATCHES):
            raise SearchError(f"match must be one of {', '.join(MATCHES)}.")
        if not all(isinstance(n, int) and 0 <= n <= MAX_OFFSET for n in (self.limit, self.offset)):
            raise SearchError(f"limit and offset must be whole numbers from 0 to {MAX_OFFSET:,}.")


@dataclass(frozen=True)
class ShardPage:
    """One shard's answer, with what it takes to merge it exactly."""

    total: int
    hits: list[Hit]
    sort_values: list[tuple[Any, ...]]
    directions: list[tuple[bool, bool]]
    """For each sort value: whether it descends, and whether NULL comes first."""
    problems: list[dict[str, Any]] = field(default_factory=list)


NO_HITS = ShardPage(0, [], [], [])

Answers = dict[int, ShardPage | str]
"""By shard: its page, or why it has none."""
