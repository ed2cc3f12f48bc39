"""Counting the values of some columns over all that match."""

from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import chain

import orjson

from ftsync.search.ranking import in_sqlite_order
from ftsync.search.results import MAX_FACET_VALUES, Counts
from ftsync.search.scope import Matches, Scope
from ftsync.search.sql import filterable
from ftsync_producers.shared.values import Value


def columns(scope: Scope) -> dict[str, str]:
    """The index's own name for each that the request has named."""
    return {name: filterable(scope.generation, name, "facets") for name in scope.request.facets}


def count(scope: Scope, matches: Matches, named: Mapping[str, str]) -> dict[str, Counts]:
    rows = scope.with_entities(matches.ids, filtered=not matches.is_filtered)
    found = {}
    for name, own in named.items():
        column = f"e.{scope.generation.entities.columns[own]}"
        if own in scope.definition.spec.lists:
            # Parsing them all at once takes a third of the time that json_each and GROUP BY do.
            sql = f"SELECT '[' || ifnull(group_concat({column}), '') || ']' FROM {rows.text}"
            lists = orjson.loads(scope.db.execute(sql, rows.values).fetchone()[0])
            found[name] = list(Counter(chain.from_iterable(lists)).items())
        else:
            sql = (
                f"SELECT {column}, count(*) FROM {rows.text} WHERE {column} NOT NULL "
                f"GROUP BY +{column} COLLATE BINARY"
            )
            found[name] = scope.db.execute(sql, rows.values).fetchall()
    return found


def merge(parts: Iterable[Mapping[str, Counts]]) -> dict[str, Counts]:
    totals: dict[str, Counter[Value]] = {}
    for part in parts:
        for name, counts in part.items():
            totals.setdefault(name, Counter()).update(dict(counts))
    return {name: list(counts.items()) for name, counts in totals.items()}


def commonest(facets: Mapping[str, Counts]) -> dict[str, Counts]:
    return {
        name: sorted(counts, key=lambda pair: (-pair[1], in_sqlite_order(pair[0])))[
            :MAX_FACET_VALUES
        ]
        for name, counts in facets.items()
    }
