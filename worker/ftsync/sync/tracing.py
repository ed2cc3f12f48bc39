"""Traces a batch of events to the keys of the entities that they may have changed.

Suppose that an event says tag 7 was renamed. The plan has a route for tags, which starts from
`tags.id`. Tracing puts that column's values from the row's before and after images into the route's
temporary table. It then runs the route's SQL, which selects the recipes with tag 7.
"""

import re
import sqlite3
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from ftsync.plan.planner import Plan
from ftsync.plan.routing.cascades import Cascade
from ftsync.plan.routing.images import ImageTable
from ftsync.plan.routing.routes import Route
from ftsync.plan.schema import Column
from ftsync.storage.connections import source_errors
from ftsync.sync.documents import is_data_error
from ftsync.sync.turn import PlannedIndex, Plans, Turn
from ftsync_producers.shared.changes import events
from ftsync_producers.shared.changes.events import Image, RowChange, TableChanges, Touch
from ftsync_producers.shared.sqlite.sqltext import fold_name, marks
from ftsync_producers.shared.values import Key, Value, to_value

_BASE64 = re.compile(r"(?:[A-Za-z0-9+/]{4})*[A-Za-z0-9+/]{2}[A-Za-z0-9+/=]{2}")
_STORED_AS = {"INTEGER": int, "TEXT": str}


class NeedsReconcileError(Exception):
    """The changes cannot be traced to keys. The argument is the cause that metrics show."""


@dataclass
class Changes:
    """A batch of events: the changes to each table, and the keys named directly for each index."""

    tables: dict[str, list[RowChange | TableChanges]] = field(
        default_factory=lambda: defaultdict(list)
    )
    touched: dict[str, set[Key]] = field(default_factory=lambda: defaultdict(set))

    def add(self, event: bytes, plans: Plans) -> None:
        """Add an event.

        Raises EventError if it is malformed, or names an unknown table or index.
        """
        for change in events.decode(event):
            events.check_names(change, plans.tables, plans.names)
            if isinstance(change, Touch):
                self.touched[change.index].add(change.key)
            else:
                self.tables[fold_name(change.table)].append(change)

    def including(self, more: Iterable[TableChanges]) -> "Changes":
        tables = {change.table: [*self.tables.get(change.table, ()), change] for change in more}
        return Changes(self.tables | tables, self.touched)


def trace(turn: Turn, index: PlannedIndex, changes: Changes) -> Iterator[tuple[int, Iterator[Key]]]:
    """Yield, for each route, the number of changed rows and an iterator of the keys they lead to.

    Raises NeedsReconcileError if some change cannot be traced, possibly after yielding other keys.
    """
    plan = index.plan
    if touched := changes.touched.get(index.name):
        images = plan.key_images
        yield len(touched), _run(turn, images, touched, f"SELECT * FROM {images.name}")
        if len(plan.key_lists) > 1:  # the branches of a UNION need not share an affinity
            yield len(touched), iter(touched)
    cause = "coarse" if events.ANY_TABLE in changes.tables else None
    for table, table_changes in changes.tables.items():
        if table in plan.cascades and any(
            _cascades(c, plan.cascades[table]) for c in table_changes
        ):
            cause = "cascade"
        # An event for a view does not say which rows of the view's tables changed.
        if table in turn.plans.views:
            cause = "thin_event"
        relevant = [change for change in table_changes if _matters(change, plan.reads.get(table))]
        if relevant and table in plan.untraced:
            cause = "untraceable"
        # Yield whatever can be traced, so that those keys do not wait for the reconcile.
        for route in plan.routes.get(table, ()):
            rows, complete = _join_values(relevant, route.images)
            cause = cause if complete else "thin_event"
            if rows:
                yield len(rows), _follow(turn, plan, route, rows)
    if cause:
        raise NeedsReconcileError(cause)


def _matters(change: RowChange | TableChanges, reads: frozenset[str] | None) -> bool:
    """Return whether a change may affect a column in `reads`, which is None for an unread table."""
    if reads is None:
        return False
    if isinstance(change, RowChange) or change.changed is None:
        return True
    return not reads.isdisjoint(change.changed)


def _cascades(change: RowChange | TableChanges, cascade: Cascade) -> bool:
    """Return whether a change may have cascaded to rows that its event does not describe."""
    if isinstance(change, TableChanges) or change.before is None:
        return False
    if change.may_be_anything:
        return True
    before, after = change.before, change.after
    if not after:
        return cascade.on_delete or after is not None
    return any(
        c not in before or c not in after or before[c] != after[c] for c in cascade.on_update_of
    )


def _join_values(
    changes: Iterable[RowChange | TableChanges], wanted: ImageTable
) -> tuple[list[Key], bool]:
    """Return the join values before and after each change, and whether all of them are known."""
    rows: list[Key] = []
    complete = True
    for change in changes:
        try:
            if isinstance(change, RowChange):
                images = [image for image in (change.before, change.after) if image is not None]
                rows += [_image_values(i, wanted.stored, change.converted) for i in images]
            elif change.rows is None:
                complete = False
            else:
                positions = [change.columns.index(column) for column in wanted.columns]
                rows += [tuple([row[p] for p in positions]) for row in change.rows]
        except (KeyError, ValueError):
            complete = False
    # Remove duplicates by type as well as value: 2 and 2.0 are equal, but an expression can make
    # different keys of them.
    return list({(row, *map(type, row)): row for row in rows}.values()), complete


def _image_values(image: Image, columns: Sequence[Column], converted: bool) -> Key:
    """Return these columns' values from a before or after image.

    Raises KeyError if a column is absent, and ValueError if a value may differ from the stored one.
    """
    values = tuple([to_value(image[column.name]) for column in columns])
    for column, value in zip(columns, values, strict=True):
        if _cannot_store(column, value) or (converted and _may_be_converted(column, value)):
            raise ValueError(f"the event's value for {column.name} may not be the stored value")
    return values


def _cannot_store(column: Column, value: Value) -> bool:
    if value is None:
        return column.not_null
    return isinstance(value, str) and "BLOB" in column.declared


def _may_be_converted(column: Column, value: Value) -> bool:
    """Return whether a connector may have re-encoded the value.

    Connectors write bytes and decimals as base64, and dates and times in their own formats.
    """
    if value is None:
        return False
    if "DATE" in column.declared or "TIME" in column.declared:
        return True
    if isinstance(value, str):
        return column.affinity != "TEXT" and bool(_BASE64.fullmatch(value))
    return column.affinity == "TEXT"


def _follow(turn: Turn, plan: Plan, route: Route, rows: list[Key]) -> Iterator[Key]:
    """Return the keys that `rows` lead to, running no SQL if the rows are already those keys."""
    if route.direct and len(plan.key_lists) == 1:
        types = tuple(_STORED_AS.get(column.affinity) for column in plan.key)
        if all(tuple(map(type, row)) == types for row in rows):
            return iter(rows)
    return _run(turn, route.images, rows, route.sql)


def _run(turn: Turn, images: ImageTable, rows: Collection[Key], sql: str) -> Iterator[Key]:
    """Load `rows` into an image table, and yield the results of `sql`."""
    source = turn.source
    with source_errors(turn.shard):
        try:
            source.execute(images.create)
            source.execute(f"DELETE FROM {images.name}")
            insert = f"INSERT INTO {images.name} VALUES ({marks(len(images.columns))})"
            source.executemany(insert, rows)
            yield from source.execute(sql)
        except sqlite3.Error as error:
            if is_data_error(error):
                raise NeedsReconcileError("bad_link") from error
            raise
