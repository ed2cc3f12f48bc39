"""Columns cached in memory as arrays, to count their values over very many matches.

SQL takes a microsecond to count each value. NumPy is a hundred times faster.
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
    """A column's values as of one `change` to the entities. It is immutable, so threads can share it.

    `owners` and `codes` are parallel arrays, with an item for each value of each entity.
    """

    change: tuple[int, int]
    owners: Ids
    """The entity's id."""
    codes: Ids
    """The value's position in `values`."""
    values: Sequence[Value]


def count(scope: Scope, ids: Ids, name: str) -> Counts:
    """Count the column's values over `ids`.

    Entities that have changed since the column was cached are read from the index file.
    """
    entities = scope.generation.entities
    column = scope.cache.values.get(name)
    if column is None or not entities.remembers(column.change):
        with deadlines.exempt(scope.db):
            column = scope.cache.values[name] = _load(scope, name)
    since = Sql(f"SELECT DISTINCT id FROM {entities.changes} WHERE number > ?", column.change[:1])
    is_changed = among(ids, id_sets.selected(scope.db, since))
    codes = column.codes[np.isin(column.owners, ids[~is_changed])]
    counts = np.bincount(codes, minlength=len(column.values)).tolist()
    totals = Counter({value: n for value, n in zip(column.values, counts, strict=True) if n})
    _, changed = _read(scope, name, id_sets.as_select(ids[is_changed]))
    totals.update(chain.from_iterable(changed))
    return list(totals.items())


def _load(scope: Scope, name: str) -> Column:
    ids, lists = _read(scope, name, scope.everything())
    positions: dict[Value, int] = {}
    codes = [positions.setdefault(value, len(positions)) for values in lists for value in values]
    owners = np.repeat(np.array(ids, np.int64), list(map(len, lists)))
    change = scope.generation.entities.last_change()
    return Column(change, owners, np.array(codes, np.int64), list(positions))


def _read(scope: Scope, name: str, ids: Sql) -> tuple[list[int], list[Sequence[Value]]]:
    """Return the ids of the entities whose column is not null, and each entity's values."""
    joined, column = (
        scope.with_entities(ids, filtered=False),
        scope.generation.entities.columns[name],
    )
    sql = f"SELECT e.id, e.{column} FROM {joined.text} WHERE e.{column} NOT NULL"
    rows = scope.db.execute(sql, joined.values).fetchall()
    is_list = name in scope.definition.spec.lists
    values = [orjson.loads(row[1]) if is_list else row[1:] for row in rows]
    return [row[0] for row in rows], values
