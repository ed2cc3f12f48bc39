"""The order of hits: as SQL within a shard, and the very same in Python across shards."""

import heapq
import sqlite3
from collections.abc import Container, Sequence
from dataclasses import dataclass
from functools import cmp_to_key
from itertools import islice
from typing import Any, Literal, NamedTuple

from ftsync.errors import QueryError, SearchError
from ftsync.indexes.catalog import Generation
from ftsync.plan.names import find_column
from ftsync.search.results import Hit, Request, ShardPage
from ftsync_producers.shared.values import Value, public_key, to_value

_TYPE_ORDER = {int: 0, float: 0, str: 1, bytes: 2}


class Select(NamedTuple):
    sql: str
    values: Sequence[object] = ()


@dataclass(frozen=True)
class Ranked:
    """A shard's page, before its hits have their text."""

    total: int
    rows: list[tuple[Any, ...]]
    """The entity's number, its score, what else the search selected, and then the sort values."""
    directions: list[tuple[bool, bool]]

    def only(self, ids: Container[int]) -> "Ranked":
        """Drop the rows that something other than ftsync has put in the FTS5 table."""
        return Ranked(self.total, [row for row in self.rows if row[0] in ids], self.directions)

    def page(self, hits: list[Hit]) -> ShardPage:
        return ShardPage(self.total, hits, [row[3:] for row in self.rows], self.directions)


def named(choices: Sequence[str], name: str, setting: str, what: str) -> str:
    try:
        return find_column(choices, name, setting, what)
    except QueryError as error:
        raise SearchError(str(error)) from None


def searched_fields(generation: Generation, request: Request) -> list[str]:
    searched = generation.definition.searched
    chosen = [named(searched, name, "fields", "a searched column") for name in request.fields]
    return chosen or searched


def filter_sql(generation: Generation, request: Request) -> tuple[list[str], list[Value]]:
    """Tests on the entities table, aliased `e`. Text from a command line or URL also finds a number."""
    tests, values = [], []
    unindexed, what = generation.definition.unindexed, f"an unindexed column of {generation.name}"
    for name, wanted in request.filters:
        column = generation.entities.columns[named(unindexed, name, "filters", what)]
        try:
            value = to_value(wanted)
        except ValueError as error:
            raise SearchError(f"filters: {name}: {error}.") from None
        tests.append(f"(e.{column} IS ? OR e.{column} = ?)")
        values += [value, _as_number(value) if isinstance(value, str) else None]
    return tests, values


def _as_number(text: str) -> Value:
    for kind in (int, float):
        try:
            return to_value(kind(text))
        except ValueError:
            continue
    return None


def _on(tests: Sequence[str]) -> str:
    return f" ON {' AND '.join(['e.id = m.id', *tests])}"


def count(db: sqlite3.Connection, generation: Generation, request: Request, ids: Select) -> int:
    """How many of the entities that `ids` selects pass the filters."""
    tests, wanted = filter_sql(generation, request)
    join = f"CROSS JOIN {generation.entities.table} e{_on(tests)}"
    sql = f"SELECT count(*) FROM ({ids.sql}) m {join if tests else ''}"
    total: int = db.execute(sql, [*ids.values, *wanted]).fetchone()[0]
    return total


def rank(
    db: sqlite3.Connection,
    generation: Generation,
    request: Request,
    matches: Select,
    total: int | Select,
    score: Literal["first", "last", "unused"],
    walk: bool = False,
) -> Ranked:
    """Filter, order and page `matches`, a SELECT of (id, score, extra) with one row an entity.

    `total` is their number, or a cheaper SELECT of their ids to count. `score` says where that goes
    in relation to `order_by`. With `walk`, entities are tried in order until the page is full.
    """
    entities, definition = generation.entities, generation.definition
    order = [(f"e.{o.column}", o.descending, o.nulls_first) for o in entities.ordering()]
    if entities.keyed_by_rowid and definition.key[0].affinity == "INTEGER":
        order[-1] = "m.id", False, True  # which spares a join
    position = {"first": 0, "last": len(order) - len(definition.key), "unused": None}[score]
    if position is not None:
        order.insert(position, ("m.score", True, False))
    tests, wanted = filter_sql(generation, request)
    tables = [f"({matches.sql}) m", f"{entities.table} e"]
    joined = " CROSS JOIN ".join(tables[::-1] if walk else tables) + _on(tests)
    needs_entities = tests or any(column.startswith("e.") for column, *_ in order)
    terms = [
        f"{n} {'DESC' if descending else 'ASC'} NULLS {'FIRST' if nulls_first else 'LAST'}"
        for n, (_, descending, nulls_first) in enumerate(order, 3)
    ]
    rows = db.execute(
        f"SELECT m.id, m.extra, {', '.join(f'{column} COLLATE BINARY' for column, *_ in order)} "
        f"FROM {joined if needs_entities else tables[0]} ORDER BY {', '.join(terms)} LIMIT ? OFFSET ?",
        [*matches.values, *wanted, request.limit, request.offset],
    ).fetchall()
    if isinstance(total, Select):
        is_last_page = len(rows) < request.limit and (rows or not request.offset)
        total = (
            request.offset + len(rows) if is_last_page else count(db, generation, request, total)
        )
    scored = [(row[0], 1.0 if position is None else row[2 + position], *row[1:]) for row in rows]
    return Ranked(
        total, scored, [(descending, nulls_first) for _, descending, nulls_first in order]
    )


def keys_and_attributes(
    generation: Generation, ids: Sequence[int]
) -> dict[int, tuple[Value | list[Value], dict[str, Value]]]:
    names = generation.definition.unindexed
    return {
        entity.id: (public_key(key), dict(zip(names, entity.attributes, strict=True)))
        for key, entity in generation.entities.by_id(ids).items()
    }


def merge(pages: Sequence[ShardPage], offset: int, limit: int) -> list[Hit]:
    """Ties that remain go to the lower shard, so that pages never skip or repeat."""
    directions = next((page.directions for page in pages if page.hits), [])

    def compare(one: tuple[Any, Hit], other: tuple[Any, Hit]) -> int:
        for a, b, (descending, nulls_first) in zip(one[0], other[0], directions, strict=False):
            if a != b:
                if a is None or b is None:
                    return -1 if (a is None) == nulls_first else 1
                smaller = (_TYPE_ORDER[type(a)], a) < (_TYPE_ORDER[type(b)], b)
                return -1 if smaller != descending else 1
        return one[1].shard - other[1].shard

    runs = [zip(page.sort_values, page.hits, strict=True) for page in pages]
    merged = heapq.merge(*runs, key=cmp_to_key(compare))
    return [hit for _, hit in islice(merged, offset, offset + limit)]
