"""Counting a shard's facet values, and merging the counts of several shards."""

from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import chain

import orjson

from ftsync.search.ranking.order import in_sqlite_order
from ftsync.search.results import MAX_FACET_VALUES, Counts
from ftsync.search.scope import Matches, Scope
from ftsync.search.sql import Sql, filterable
from ftsync_producers.shared.values import Value

# With more matches than this, values are counted from a copy of the column in memory.
MANY = 5000


def columns(scope: Scope) -> dict[str, str]:
    """Map each facet's name in the request to the index's spelling of that column."""
    return {name: filterable(scope.generation, name, "facets") for name in scope.request.facets}


def count(
    scope: Scope, matches: Matches, named: Mapping[str, str], total: int
) -> dict[str, Counts]:
    passing = matches.ids if matches.is_filtered else scope.passing(matches.ids)
    if not (named and total > MANY and scope.generation.entities.changes):
        return {name: _in_sql(scope, passing, column) for name, column in named.items()}
    from ftsync.search import id_sets
    from ftsync.search.facets import facet_columns

    ids = id_sets.selected(scope.db, passing) if matches.numbers is None else matches.numbers
    return {name: facet_columns.count(scope, ids, column) for name, column in named.items()}


def _in_sql(scope: Scope, ids: Sql, name: str) -> Counts:
    rows = scope.with_entities(ids, filtered=False)
    column = f"e.{scope.generation.entities.columns[name]}"
    if name in scope.definition.spec.lists:
        # Parsing all the lists as one JSON array is faster than json_each with GROUP BY.
        sql = f"SELECT '[' || ifnull(group_concat({column}), '') || ']' FROM {rows.text}"
        lists = orjson.loads(scope.db.execute(sql, rows.values).fetchone()[0])
        return list(Counter(chain.from_iterable(lists)).items())
    value = f"+{column} COLLATE BINARY"
    sql = f"SELECT {value}, count(*) FROM {rows.text} WHERE {column} NOT NULL GROUP BY 1"
    return scope.db.execute(sql, rows.values).fetchall()


def merge(parts: Iterable[Mapping[str, Counts]]) -> dict[str, Counts]:
    totals: dict[str, Counter[Value]] = {}
    for part in parts:
        for name, counts in part.items():
            totals.setdefault(name, Counter()).update(dict(counts))
    return {name: list(counts.items()) for name, counts in totals.items()}


def commonest(facets: Mapping[str, Counts]) -> dict[str, Counts]:
    def rank(pair: tuple[Value, int]) -> tuple[int, object]:
        return -pair[1], in_sqlite_order(pair[0])

    return {name: sorted(counts, key=rank)[:MAX_FACET_VALUES] for name, counts in facets.items()}
