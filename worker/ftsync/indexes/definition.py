"""An index as applied: its config, and the columns that its query turned out to have."""

import re
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import asdict, replace

from ftsync.errors import QueryError
from ftsync.indexes.spec import IndexSpec
from ftsync.plan.names import find_column
from ftsync_producers.shared.sqlite.sqltext import fold_name, tokens, unquote


class KeyColumn(Struct, frozen=True):
    name: str
    affinity: str
    collation: str


class Ordering(NamedTuple):
    column: str
    descending: bool
    nulls_first: bool


class Definition(Struct, frozen=True):
    name: str
    spec: IndexSpec
    key: tuple[KeyColumn, ...]
    fields: tuple[str, ...]
    """The query's other columns, in order."""
    default_locale: str | None = None
    analysis: str | None = None
    vocabulary: bool = False
    """The index stores a vocabulary and a log of changed entities.

    All text indexes do, except those that the first release built.
    """

    @property
    def unindexed(self) -> list[str]:
        return [field for field in self.fields if field in self.spec.unindexed]

    @property
    def stored(self) -> list[str]:
        """The fields that the entity table stores beside the key, for filters and facets."""
        return [field for field in self.fields if field in (*self.spec.unindexed, *self.spec.lists)]

    @property
    def default_match(self) -> str:
        return self.spec.match or self.spec.default_match

    @property
    def searched(self) -> list[str]:
        return [field for field in self.fields if field not in self.spec.unindexed]

    def stores_the_same_as(self, other: "Definition") -> bool:
        """Return whether the two differ only in search settings, or the query's comments and spacing."""

        def stored(definition: "Definition") -> dict[str, object]:
            return asdict(definition) | {"spec": _normal(definition.spec).stored_settings()}

        return stored(self) == stored(other)

    def follows(self, spec: IndexSpec, default_locale: str) -> bool:
        """Return whether applying this part of the config would change nothing."""
        return _normal(self.spec) == _normal(spec) and self.default_locale in (None, default_locale)

    def ordering(self, order_by: str | None = None) -> list[Ordering]:
        """Parse `order_by`, which defaults to the index's own setting.

        Raises QueryError unless it is a list of unindexed or key columns.
        """
        if not (order_by := self.spec.order_by if order_by is None else order_by):
            return []
        items: list[list[str]] = [[]]
        for token in tokens(order_by):
            if token[0] == ",":
                items.append([])
            else:
                items[-1].append(token[0])
        return [self._parse_ordering(item) for item in items]

    def _parse_ordering(self, words: list[str]) -> Ordering:
        options = re.fullmatch(r"(ASC|DESC)? ?(?:NULLS (FIRST|LAST))?", " ".join(words[1:]).upper())
        if not words or not options:
            raise QueryError(
                "order_by: write a list of `column [ASC | DESC] [NULLS FIRST | LAST]`."
            )
        single = [field for field in self.unindexed if field not in self.spec.lists]
        choices = [*single, *(column.name for column in self.key)]
        column = find_column(choices, unquote(words[0]), "order_by", "an unindexed or key column")
        descending = options[1] == "DESC"
        return Ordering(column, descending, options[2] == "FIRST" if options[2] else not descending)


def _normal(spec: IndexSpec) -> IndexSpec:
    """Remove the differences that mean nothing, such as spacing and the case of column names."""
    return replace(
        spec,
        query=" ".join(token[0] for token in tokens(spec.query) if token[0] != ";"),
        unindexed=tuple(map(fold_name, spec.unindexed)),
        lists=tuple(sorted(map(fold_name, spec.lists))),
        html=tuple(sorted(map(fold_name, spec.html))),
        weights={fold_name(column): weight for column, weight in spec.weights.items()},
    )
