"""Finds the rows that an event in D1's outbox names."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field

from ftsync.sources.d1.client.values import packed
from ftsync.sources.d1.replica.database import Replica
from ftsync.sources.d1.replica.replica_schema import CopiedTable
from ftsync_producers.shared.changes import events
from ftsync_producers.shared.changes.events import Image, RowChange, TableChanges, Touch
from ftsync_producers.shared.errors import EventError
from ftsync_producers.shared.sqlite.sqltext import fold_name
from ftsync_producers.shared.values import Key, to_value

log = logging.getLogger("ftsync.d1")


@dataclass
class NamedRows:
    keys: dict[tuple[str, bytes], Key] = field(default_factory=dict)
    """Each row's primary key, by table and packed key."""
    tables: set[str] = field(default_factory=set)
    """The tables in which any row may have changed."""
    is_malformed: bool = False
    names_unknown_table: bool = False


def named_by(event: str, replica: Replica) -> NamedRows:
    """Return the rows that the event names. A vague event names every table that it could mean."""
    copied, named = replica.schema.tables, NamedRows()
    try:
        changes = events.decode(event)
    except EventError:
        return NamedRows(tables=set(copied), is_malformed=True)
    for change in changes:
        name = events.ANY_TABLE if isinstance(change, Touch) else fold_name(change.table)
        if isinstance(change, RowChange) and name not in replica.object_types:
            return NamedRows(tables=set(copied), is_malformed=True, names_unknown_table=True)
        if name in copied and not isinstance(change, Touch):
            try:
                named.keys |= {(name, packed(key)): key for key in _keys(change, copied[name])}
            except (KeyError, ValueError):
                if isinstance(change, RowChange) and (change.before or change.after):
                    log.warning(
                        "An event for %s lacks a usable primary key, so D1 bills for reading the whole "
                        "table. Give %s, by the names that SQL has.",
                        *(name, ", ".join(copied[name].key_columns)),
                    )
                named.tables.add(name)
        elif name == events.ANY_TABLE or replica.object_types.get(name) == "view":
            named.tables.update(copied)
    return named


def _keys(change: RowChange | TableChanges, table: CopiedTable) -> Iterator[Key]:
    """Yield each changed row's primary key. Raises KeyError or ValueError if one is not given."""
    images: list[Image]
    if isinstance(change, RowChange):
        if change.converted:
            raise ValueError("a connector has re-encoded the values")
        images = [image for image in (change.before, change.after) if image is not None]
    elif change.rows is None:
        raise ValueError("the rows are not known")
    else:
        images = [dict(zip(change.columns, row, strict=True)) for row in change.rows]
    for image in images:
        key = tuple(to_value(image[column]) for column in table.key_columns)
        if None in key:
            raise ValueError("a primary key is never null")
        yield key
