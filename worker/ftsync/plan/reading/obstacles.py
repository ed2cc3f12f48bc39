"""The clauses that keep a change from being traced, and the advice that the user gets for each."""

from dataclasses import dataclass
from enum import StrEnum

from sqlglot import exp

from ftsync.plan.reading.syntax import excerpt

_CORRELATE = "Move it into a subquery whose WHERE refers to the entity"


class Cause(StrEnum):
    """Why a clause is an obstacle. Each value completes a sentence that starts with the clause."""

    LIMIT = f"lets one row push out the rows of other entities. {_CORRELATE}, or limit the search"
    WINDOW = "spans several entities. Add the key to its PARTITION BY"
    GROUP = "merges the rows of several entities. Group by the key too, or by a column joined to it"
    AGGREGATE = f"makes one value of many rows. {_CORRELATE}"
    PICK = f"picks one row of many. {_CORRELATE}"
    MIXED = "merges columns that differ in type or collation. Use UNION ALL, or EXISTS"
    SPELLING = "is computed after differing values were merged as equal. Group by this expression"
    NULL_IN = "depends on every NULL on either side. Write it with EXISTS or NOT EXISTS"
    OUTER = "keeps the rows that match nothing. Use an inner join, or join them to the key in WHERE"
    OR = "has a branch that is not an equality between the two tables. Move that branch to a subquery"
    EXPRESSION = (
        "has a side that is not an expression of one existing row. "
        "Put each table's columns on a side of their own, or store the value in a column"
    )
    INEQUALITY = "is not an equality. Add one between the two tables, such as on a shared parent"
    RECURSION = (
        "does not walk a parent column. Write one initial SELECT, and one recursive SELECT that joins a "
        "table to the CTE by an equality of columns"
    )
    UNTIED = "has no equality that joins it to the key. Add one, or compute this outside the index"
    KEY = "gives a key that is not an expression of one row. Select one table's columns as the key"


@dataclass(frozen=True, eq=False)
class Obstacle:
    clause: exp.Expr
    cause: Cause

    def __str__(self) -> str:
        return f"`{excerpt(self.clause)}` {self.cause}"
