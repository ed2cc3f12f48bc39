"""What a kind of text index provides to the pipeline."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Protocol

from ftsync.indexes.vocabulary import Vocabulary
from ftsync.search.query.terms import Term
from ftsync.search.scope import Matches, Shown
from ftsync.search.sql import Sql

# With a column weight this large, BM25 gives the highest score that a row's terms can reach.
# Dividing a score by that maximum cancels FTS5's own measure of the terms' rarity, which is almost
# zero for a term that half of the rows contain.
SATURATING = "1e12"


class Corpus(Protocol):
    """The text that one request may match: some fields and, in a localized index, some locales.

    `words`, `contains` and `raw` each implement the `match` mode of that name. The `best` mode is
    built on the other methods.
    """

    weights: dict[str, float]
    """The weight of each field that may match."""
    language: str | None
    """The query's language, if it is known."""
    vocabulary: Vocabulary | None
    keeps_identifiers: bool
    """An identifier such as `parse_line` is indexed whole, as well as in its parts."""

    def words(self, query: str) -> Matches: ...

    def contains(self, query: str) -> Matches: ...

    def raw(self, query: str) -> Matches: ...

    def can_find(self, term: Term) -> bool:
        """Whether the tokenizer keeps any part of the term."""

    def having(self, terms: Sequence[Term], fields: Sequence[str] = ()) -> Sql:
        """Return a SELECT of the `id` of each entity that contains any of the terms.

        If `fields` is not empty, only those fields count.
        """

    def strengths(
        self, terms: Sequence[Term], ids: Sequence[int]
    ) -> Iterable[tuple[int, float, float]]:
        """Return an entity's id, how well the terms match it (0 to 1), and the matching field's weight.

        Only entities in `ids` are returned. An entity may appear once for each of its fields.
        """

    def texts(self, ids: Sequence[int]) -> Mapping[int, Sequence[str]]: ...

    def show(self, extras: Mapping[int, int | None], terms: Sequence[Term]) -> Mapping[int, Shown]:
        """Return the fields of each entity in `extras`, and a snippet with the terms highlighted."""
