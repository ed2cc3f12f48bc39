"""The clauses that keep a change from being traced, each with what to write in its place."""

from dataclasses import dataclass
from enum import StrEnum

from sqlglot import exp

from ftsync.plan.reading.syntax import excerpt

_CORRELATE = "Move it into a subquery whose WHERE names the entity"


class Cause(StrEnum):
    LIMIT = f"lets one row push out those of other entities. {_CORRELATE}, or limit the search"
    WINDOW = "spans several entities. Add the key to its PARTITION BY"
    GROUP = "merges the rows of several entities. Add the key to it, or the column that leads there"
    AGGREGATE = f"makes one value of many rows. {_CORRELATE}"
    PICK = f"picks one row of many. {_CORRELATE}"
    MIXED = "merges columns that differ in type or collation. Use UNION ALL, or EXISTS"
    SPELLING = (
        "is computed from one of several spellings that were merged. Group by this expression"
    )
    NULL_IN = "depends on every NULL on either side. Write it with EXISTS or NOT EXISTS"
    OUTER = "keeps the rows that match nothing. Use an inner join, or tie them to the key in WHERE"
    OR = "has a branch that is no equality between the two tables. Give that a subquery of its own"
    EXPRESSION = (
        "has a side that is not an expression of one existing row. "
        "Put each table's columns on a side of their own, or store the value in a column"
    )
    INEQUALITY = "is not an equality. Add one that ties the two tables, such as a shared parent"
    RECURSION = (
        "does not walk a parent column. Give it one first SELECT, and one more that joins a table "
        "to it by an equality of columns"
    )
    UNTIED = "has no equality that ties it to the key. Add one, or compute this outside the index"
    KEY = "gives a key that is not an expression of one row. Select one table's columns as the key"


@dataclass(frozen=True, eq=False)
class Obstacle:
    clause: exp.Expr
    cause: Cause

    def __str__(self) -> str:
        return f"`{excerpt(self.clause)}` {self.cause}"
