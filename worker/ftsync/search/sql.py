"""A fragment of SQL with its bound values, and checks of the column names in a request."""

from collections.abc import Sequence
from typing import NamedTuple

from ftsync.errors import QueryError, SearchError
from ftsync.indexes.generation import Generation
from ftsync.plan.names import find_column


class Sql(NamedTuple):
    text: str
    values: Sequence[object] = ()


def named(choices: Sequence[str], name: str, setting: str, what: str) -> str:
    try:
        return find_column(choices, name, setting, what)
    except QueryError as error:
        raise SearchError(str(error)) from None


def filterable(generation: Generation, name: str, setting: str) -> str:
    what = f"an unindexed column, a list or a key of {generation.name}"
    return named(list(generation.entities.columns), name[:200], setting, what)
