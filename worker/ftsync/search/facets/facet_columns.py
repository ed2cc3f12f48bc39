"""Columns held in memory as arrays, to count their values over very many matches.

SQL takes a microsecond for each value that it counts, and an array a hundredth of that.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
import orjson

from ftsync.search import id_sets
from ftsync.search.concurrency import deadlines
from ftsync.search.id_sets import Ids, among
from ftsync.search.results import Counts
from ftsync.search.scope import Scope
from ftsync.search.sql import Sql
from ftsync_producers.shared.values import Value


@dataclass(frozen=True)
class Column:
    """As it was at one change. It is never altered, so threads can share it."""

    change: tuple[int, int]
    owners: Ids
    """For each value of each entity: the entity's number, and its value's position in `values`."""
    codes: Ids
    values: Sequence[Value]


def count(scope: Scope, ids: Ids, name: str) -> Counts:
    """The entities that have changed since the column was loaded are read from the file."""
    entities = scope.generation.entities
    column = scope.cache.values.get(name)
    if column is None or not entities.remembers(column.change):
        with deadlines.exempt(scope.db):
            column = scope.cache.values[name] = _load(scope, name)
    since = Sql(f"SELECT DISTINCT id FROM {entities.changes} WHERE number > ?", column.change[:1])
    is_changed = among(ids, id_sets.selected(scope.db, since))
    codes = column.codes[np.isin(column.owners, ids[~is_changed])]
    counts = np.bincount(codes, minlength=len(column.values)).tolist()
    found = Counter({value: n for value, n in zip(column.values, counts, strict=True) if n})
    _, changed = _read(scope, name, id_sets.as_select(ids[is_changed]))
    found.update(chain.from_iterable(changed))
    return list(found.items())


def _load(scope: Scope, name: str) -> Column:
    ids, lists = _read(scope, name, scope.everything())
    positions: dict[Value, int] = {}
    codes = [positions.setdefault(value, len(positions)) for own in lists for value in own]
    owners = np.repeat(np.array(ids, np.int64), list(map(len, lists)))
    return Column(
        scope.generation.entities.last_change(), owners, np.array(codes, np.int64), list(positions)
    )


def _read(scope: Scope, name: str, ids: Sql) -> tuple[list[int], list[Sequence[Value]]]:
    """Each entity's number, and its values."""
    rows, column = scope.with_entities(ids, filtered=False), scope.generation.entities.columns[name]
    sql = f"SELECT e.id, e.{column} FROM {rows.text} WHERE e.{column} NOT NULL"
    found = scope.db.execute(sql, rows.values).fetchall()
    is_list = name in scope.definition.spec.lists
    return [row[0] for row in found], [
        orjson.loads(row[1]) if is_list else row[1:] for row in found
    ]
