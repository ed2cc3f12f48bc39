"""Reducing a row that a writer passes to `Producer.publish` to the columns that tracing needs."""

import sqlite3
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ftsync_producers.shared.changes.events import Image, RowChange
from ftsync_producers.shared.changes.watch import WatchedColumns
from ftsync_producers.shared.errors import EventError
from ftsync_producers.shared.sqlite.sqltext import fold_name
from ftsync_producers.shared.values import to_value

Row = Mapping[str, Any] | sqlite3.Row


def to_image(row: Row | None) -> Image | None:
    if row is None:
        return None
    if not hasattr(row, "keys"):
        raise EventError(f"A row must be a mapping of column names, not a {type(row).__name__}.")
    return {fold_name(str(column)): row[column] for column in row.keys()}  # noqa: SIM118


def narrow(change: RowChange, watched: WatchedColumns) -> tuple[RowChange, list[str]]:
    """Return the change with only its join and referenced columns, and the join columns that it lacks."""
    missing: set[str] = set()

    def keep(image: Image | None) -> Image | None:
        if image is None:
            return None
        values = {}
        for column in (*watched.join_columns, *watched.referenced):
            with suppress(KeyError, ValueError):
                values[column] = to_value(image[column])
        missing.update(set(watched.join_columns) - set(values))
        return values

    return replace(change, before=keep(change.before), after=keep(change.after)), sorted(missing)
