"""Finds the foreign key actions that change an index's tables without an event saying so.

A hand-written event describes one row, and not the rows that the change cascaded to. If tag 7 is
deleted and the delete cascades to recipe_tags, the rows that led from that tag to its recipes are
gone, so the index needs a reconcile. Deleting a recipe cascades to recipe_tags too, but needs no
reconcile, because those rows led only to the recipe that the event names.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from ftsync.plan.routing.routes import Route
from ftsync.plan.schema import ForeignKey, Schema

_ACTIONS = ("CASCADE", "SET NULL", "SET DEFAULT")


@dataclass(frozen=True)
class Cascade:
    """The changes to a table that cascade to rows which the table's own event does not cover."""

    on_delete: bool
    on_update_of: frozenset[str]


def find_cascades(
    schema: Schema,
    reads: Mapping[str, Collection[str]],
    routes: Sequence[Route],
    untraced: Collection[str],
) -> dict[str, Cascade]:
    """Return the Cascade of each table that has one."""
    children: dict[str, list[tuple[str, ForeignKey]]] = {}
    for child, keys in schema.foreign_keys.items():
        for key in keys:
            children.setdefault(key.parent, []).append((child, key))

    def escapes(child: str, key: ForeignKey, deleted: bool, seen: set[object]) -> bool:
        """Return whether deleting or updating a parent row has effects that its event misses."""
        action = key.on_delete if deleted else key.on_update
        if action not in _ACTIONS or (child, key, deleted) in seen:
            return False
        seen.add((child, key, deleted))
        removed = deleted and action == "CASCADE"
        columns = {column for column, _ in key.pairs}
        if child in reads and (removed or not columns.isdisjoint(reads[child])):
            is_covered = all(_follows(route, key) for route in routes if route.table == child)
            if child in untraced or action == "SET DEFAULT" or not is_covered:
                return True
        return any(
            escapes(grandchild, onward, removed, seen)
            for grandchild, onward in children.get(child, [])
            if removed or not columns.isdisjoint(column for _, column in onward.pairs)
        )

    cascades = {}
    for parent, references in children.items():
        on_delete = any(escapes(child, key, True, set()) for child, key in references)
        updated = [key for child, key in references if escapes(child, key, False, set())]
        on_update_of = frozenset(column for key in updated for _, column in key.pairs)
        if on_delete or on_update_of:
            cascades[parent] = Cascade(on_delete, on_update_of)
    return cascades


def _follows(route: Route, key: ForeignKey) -> bool:
    """Return whether a child's route starts along `key`, so that the parent's event covers it."""
    edges = route.hops[0] if route.hops else ()
    return key.pairs <= {
        (origin.column.name, target.column.name)
        for origin, target in filter(None, (edge.columns for edge in edges))
        if target.use.table.name == key.parent
    }
