"""Matching a name that a user typed to one of a query's columns."""

from collections.abc import Sequence

from ftsync.errors import QueryError
from ftsync_producers.shared.config.settings import suggestion
from ftsync_producers.shared.sqlite.sqltext import fold_name


def find_column(columns: Sequence[str], name: str, setting: str, what: str) -> str:
    """Return the query's own spelling of a column that the config or a search names.

    Raises QueryError if there is no such column. `setting` and `what` are for that error's message.
    """
    for column in columns:
        if fold_name(column) == fold_name(name):
            return column
    fix = suggestion(name, columns) or f" The choices are: {', '.join(columns) or 'none'}."
    raise QueryError(f'{setting}: "{name}" is not {what}.{fix}')
