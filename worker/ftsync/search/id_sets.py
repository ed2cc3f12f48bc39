"""Sets of entity ids as sorted arrays, and their conversion to and from SQL."""

import sqlite3
from collections.abc import Iterable

import numpy as np
import orjson
from numpy.typing import NDArray

from ftsync.search.sql import Sql

Ids = NDArray[np.int64]
Mask = NDArray[np.bool_]

# A binary search costs about this many times as much as one look-up in a table.
LOPSIDED = 8


def selected(db: sqlite3.Connection, select: Sql) -> Ids:
    """Return sorted ids. Fetching one `group_concat` string is five times faster than fetching rows."""
    sql = f"SELECT group_concat(id) FROM ({select.text})"
    (text,) = db.execute(sql, select.values).fetchone()
    return np.sort(np.fromstring(text or "", np.int64, sep=","), kind="stable")


def as_select(ids: Ids) -> Sql:
    array = orjson.dumps(ids, option=orjson.OPT_SERIALIZE_NUMPY).decode()
    return Sql("SELECT value AS id FROM json_each(?)", [array])


def among(ids: Ids, members: Ids) -> Mask:
    """Return a mask of the `ids` that are also in `members`."""
    mask = np.zeros(len(ids), bool)
    if len(members) < len(ids) // LOPSIDED:  # look up the smaller array in the larger
        mask[np.searchsorted(ids, members[among(members, ids)])] = True
    elif len(ids) and len(members):
        if int(members[-1]) - int(members[0]) < LOPSIDED * len(ids):
            return np.isin(ids, members, kind="table")
        mask = members.take(np.searchsorted(members, ids), mode="clip") == ids
    return mask


def union(arrays: Iterable[Ids]) -> Ids:
    merged: Ids = np.sort(np.concatenate([np.empty(0, np.int64), *arrays]), kind="stable")
    is_first: Mask = np.diff(merged, prepend=merged[:1] - 1) != 0
    return merged[is_first]
