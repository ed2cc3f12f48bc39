"""Uses EXPLAIN QUERY PLAN to tell whether recomputing a few documents scans a whole table."""

import re
import sqlite3
from collections.abc import Sequence

_SUBQUERY = re.compile(r"(?:CO-ROUTINE|MATERIALIZE) (.+)")
_SCAN = re.compile(r"(?:SCAN|SEARCH(?=.* AUTOMATIC)) (.+?)(?: USING .*| LEFT-JOIN)?")
_NO_TABLE = re.compile(r"CONSTANT ROW|VIRTUAL TABLE|VALUES CLAUSE| SUBQUERY | \(subquery")


def scans_a_table(db: sqlite3.Connection, sql: str, values: Sequence[object]) -> bool:
    """Return whether a statement reads a whole table, however few keys it is given.

    Scans inside correlated subqueries are not counted: they run once for each entity, so a larger
    batch would not share their cost.
    """
    rows = db.execute(f"EXPLAIN QUERY PLAN {sql}", values).fetchall()
    subqueries = {match[1] for *_, step in rows if (match := _SUBQUERY.fullmatch(step))}
    per_entity: set[int] = set()
    for node, parent, _, step in rows:
        if step.startswith("CORRELATED") or parent in per_entity:
            per_entity.add(node)
        elif (
            (scan := _SCAN.fullmatch(step))
            and scan[1] not in subqueries
            and not _NO_TABLE.search(step)
        ):
            return True
    return False
