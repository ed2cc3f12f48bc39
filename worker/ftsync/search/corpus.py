"""What a kind of text index provides to the pipeline."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Protocol

from ftsync.indexes.vocabulary import Vocabulary
from ftsync.search.query.terms import Term
from ftsync.search.scope import Matches, Shown
from ftsync.search.sql import Sql

# BM25 with so large a weight gives the most that a row's terms can score. Dividing by that takes out
# FTS5's own idea of their rarity, which is nothing at all for a term that half of the rows have.
SATURATING = "1e12"


class Corpus(Protocol):
    """The text that one request may match: its fields and, in a localized index, its locales."""

    weights: dict[str, float]
    """Of those fields."""
    language: str | None
    """That of the query, where it is known."""
    vocabulary: Vocabulary | None
    keeps_identifiers: bool
    """An identifier such as `parse_line` is indexed whole, as well as in its parts."""

    def words(self, query: str) -> Matches: ...

    def contains(self, query: str) -> Matches: ...

    def raw(self, query: str) -> Matches: ...

    def can_find(self, term: Term) -> bool:
        """Whether anything of it is indexed."""

    def having(self, terms: Sequence[Term], fields: Sequence[str] = ()) -> Sql:
        """A SELECT of the `id` of each entity with any of these terms, in these fields or in any."""

    def strengths(
        self, terms: Sequence[Term], ids: Sequence[int]
    ) -> Iterable[tuple[int, float, float]]:
        """For these entities: how well the terms match, from 0 to 1, and the weight of the field.

        An entity may come once for each of its fields.
        """

    def texts(self, ids: Sequence[int]) -> Mapping[int, Sequence[str]]: ...

    def show(self, extras: Mapping[int, int | None], terms: Sequence[Term]) -> Mapping[int, Shown]:
        """The fields of a page's entities, and a snippet with these terms marked."""
