"""Orders hits: with SQL within a shard, and in the same order with Python across shards."""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cmp_to_key
from itertools import islice
from typing import Any, NamedTuple

from ftsync.errors import QueryError, SearchError
from ftsync.indexes.definition import Ordering
from ftsync.search.results import Hit, ShardPage
from ftsync.search.scope import Matches, Scope
from ftsync.search.sql import Sql

_TYPE_ORDER = {int: 0, float: 0, str: 1, bytes: 2}
_SCORE = Ordering("m.score", descending=True, nulls_first=False)


class Row(NamedTuple):
    id: int
    score: float
    extra: int | None
    sort_values: tuple[Any, ...]


@dataclass(frozen=True)
class Ranked:
    """One shard's ranked rows, before their fields and snippets are read."""

    total: int
    rows: list[Row]
    directions: list[tuple[bool, bool]]
    """For each sort value: whether it is descending, and whether NULLs come first."""


def requested_order(scope: Scope) -> list[Ordering]:
    """Return the order that the request's `order_by` asks for, which may be empty."""
    try:
        requested = scope.definition.ordering(scope.request.order_by or "")
    except QueryError as error:
        raise SearchError(str(error)) from None
    columns = scope.generation.entities.columns
    return [ordering._replace(column=f"e.{columns[ordering.column]}") for ordering in requested]


def rank(scope: Scope, matches: Matches, requested: Sequence[Ordering]) -> Ranked:
    """Filter, order and page the matches. A `requested` order replaces the index's own."""
    entities, request = scope.generation.entities, scope.request
    order = _order(scope, matches, requested)
    test = scope.filter if scope.filter and not matches.is_filtered else None
    source = matches.scored
    if matches.walk:
        on = test or Sql("1")
        joined = f"{entities.table} e CROSS JOIN ({source.text}) m ON e.id = m.id AND {on.text}"
        source = Sql(joined, [*source.values, *on.values])
    elif test or any(ordering.column.startswith("e.") for ordering in order):
        source = scope.with_entities(source, filtered=test is not None)
    else:
        source = Sql(f"({source.text}) m", source.values)
    clauses = [
        f"{n} {'DESC' if descending else 'ASC'} NULLS {'FIRST' if nulls_first else 'LAST'}"
        for n, (_, descending, nulls_first) in enumerate(order, 3)
    ]
    fetched = scope.db.execute(
        f"SELECT m.id, m.extra, {', '.join(f'{ordering.column} COLLATE BINARY' for ordering in order)} "
        f"FROM {source.text} ORDER BY {', '.join(clauses)} LIMIT ? OFFSET ?",
        [*source.values, request.limit, request.offset],
    ).fetchall()
    if (total := matches.total) is None:
        is_last_page = len(fetched) < request.limit and (fetched or not request.offset)
        total = request.offset + len(fetched) if is_last_page else scope.count(matches.ids)
    scored = 2 + order.index(_SCORE) if _SCORE in order else None
    rows = [Row(row[0], 1.0 if scored is None else row[scored], row[1], row[2:]) for row in fetched]
    return Ranked(total, rows, [(ordering.descending, ordering.nulls_first) for ordering in order])


def _order(scope: Scope, matches: Matches, requested: Sequence[Ordering]) -> list[Ordering]:
    entities, key = scope.generation.entities, scope.definition.key
    stored = [ordering._replace(column=f"e.{ordering.column}") for ordering in entities.ordering()]
    configured, keys = stored[: -len(key)], stored[-len(key) :]
    if entities.keyed_by_rowid and key[0].affinity == "INTEGER":
        keys = [keys[0]._replace(column="m.id")]  # this avoids a join
    score = [] if matches.score == "unused" else [_SCORE]
    if requested:
        return [*requested, *score, *keys]
    return (
        [*score, *configured, *keys] if matches.score == "first" else [*configured, *score, *keys]
    )


def in_sqlite_order(value: Any) -> tuple[int, Any]:
    return _TYPE_ORDER[type(value)], value


def merge(pages: Sequence[ShardPage], offset: int, limit: int) -> list[Hit]:
    """Merge the shards' hits.

    Ties go to the lower shard, so that pages never skip or repeat a hit.
    """
    directions = next((page.directions for page in pages if page.hits), [])

    def compare(one: tuple[Any, Hit], other: tuple[Any, Hit]) -> int:
        for a, b, (descending, nulls_first) in zip(one[0], other[0], directions, strict=False):
            if a != b:
                if a is None or b is None:
                    return -1 if (a is None) == nulls_first else 1
                return -1 if (in_sqlite_order(a) < in_sqlite_order(b)) != descending else 1
        return one[1].shard - other[1].shard

    runs = [zip(page.sort_values, page.hits, strict=True) for page in pages]
    merged = heapq.merge(*runs, key=cmp_to_key(compare))
    return [hit for _, hit in islice(merged, offset, offset + limit)]
