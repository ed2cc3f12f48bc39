"""Combining ftsync's subclasses of `sqlite3`'s connection and cursor with the application's own."""

import sqlite3
from functools import cache
from typing import Any

from ftsync_producers.publish.publisher import Publisher


def bind(
    ours: type[sqlite3.Connection], publisher: Publisher, theirs: type[sqlite3.Connection]
) -> type[sqlite3.Connection]:
    """Return a subclass of both connection classes, whose connections publish through `publisher`."""
    bases: tuple[type, ...] = (ours,) if theirs is sqlite3.Connection else (theirs,)
    if not issubclass(bases[0], ours):
        bases += (ours,)
    return type(bases[0].__name__, bases, {"_ftsync_publisher": publisher})


def cursor_factory(ours: type[sqlite3.Cursor], theirs: Any) -> Any:
    """Combine the two cursor classes. A factory that is not a cursor class is returned unchanged."""
    is_class = isinstance(theirs, type) and issubclass(theirs, sqlite3.Cursor)
    return _combined(ours, theirs) if is_class else theirs


@cache
def _combined(ours: type[sqlite3.Cursor], theirs: type[sqlite3.Cursor]) -> type[sqlite3.Cursor]:
    """Subclass both. The application's class goes first, so that ours sees any SQL that it rewrites."""
    if theirs is sqlite3.Cursor:
        return ours
    if issubclass(theirs, ours):
        return theirs
    return type(theirs.__name__, (theirs, ours), {"__module__": theirs.__module__})
