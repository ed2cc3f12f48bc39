"""Sets of entity numbers as sorted arrays, and their way into and out of SQL."""

import sqlite3
from collections.abc import Iterable

import numpy as np
import orjson
from numpy.typing import NDArray

from ftsync.search.sql import Sql

Ids = NDArray[np.int64]
Mask = NDArray[np.bool_]

# A binary search costs about this many times a step through a table.
LOPSIDED = 8


def selected(db: sqlite3.Connection, select: Sql) -> Ids:
    """As one string, which costs a fifth of what rows do."""
    (listed,) = db.execute(
        f"SELECT group_concat(id) FROM ({select.text})", select.values
    ).fetchone()
    return np.sort(np.fromstring(listed or "", np.int64, sep=","), kind="stable")


def as_select(ids: Ids) -> Sql:
    listed = orjson.dumps(ids, option=orjson.OPT_SERIALIZE_NUMPY).decode()
    return Sql("SELECT value AS id FROM json_each(?)", [listed])


def among(ids: Ids, members: Ids) -> Mask:
    """Which of `ids` are also `members`."""
    found = np.zeros(len(ids), bool)
    if len(members) < len(ids) // LOPSIDED:  # searching for the fewer in the more
        found[np.searchsorted(ids, members[among(members, ids)])] = True
    elif len(ids) and len(members):
        if int(members[-1]) - int(members[0]) < LOPSIDED * len(ids):
            return np.isin(ids, members, kind="table")
        found = members.take(np.searchsorted(members, ids), mode="clip") == ids
    return found


def union(arrays: Iterable[Ids]) -> Ids:
    merged: Ids = np.sort(np.concatenate([np.empty(0, np.int64), *arrays]), kind="stable")
    is_first: Mask = np.diff(merged, prepend=merged[:1] - 1) != 0
    return merged[is_first]
