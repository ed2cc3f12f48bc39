"""What the pre-update hook has seen since the outbox was last written."""

from typing import TYPE_CHECKING

from ftsync_producers.capture.tables import ROWID, Place, TableLayout
from ftsync_producers.events import TableChanges

if TYPE_CHECKING:
    from ftsync_producers.capture.native import Hooks

# Past this, rows go to the outbox as soon as the statement ends, without waiting for the commit.
SPILL_ROWS = 5000
# One statement with more distinct link values than this publishes a reconcile instead.
MAX_ROWS = 50_000
MAX_LINK_BYTES = 16 * 1024 * 1024

_INSERT, _UPDATE = 18, 23


class _Seen:
    __slots__ = ("changed", "rows")

    def __init__(self, layout: TableLayout) -> None:
        self.rows: set[tuple[object, ...]] | None = None if layout.links is None else set()
        self.changed: set[str] | None = set()


class Recorder:
    def __init__(self, hooks: "Hooks", absent_value: int | None) -> None:
        self._hooks = hooks
        self._absent_value = absent_value
        self.layouts: dict[bytes, TableLayout] = {}
        self.touched: set[bytes] = set()
        """Every table of the main database that was written, watched or not."""
        self.other_schemas: set[bytes] = set()
        self.size = 0
        self._link_bytes = 0
        self._seen: dict[bytes, _Seen] = {}

    def clear(self) -> None:
        self.touched.clear()
        self.other_schemas.clear()
        self._seen.clear()
        self.size = self._link_bytes = 0

    def record(
        self, operation: int, schema: bytes, table: bytes, old_rowid: int, new_rowid: int
    ) -> None:
        if schema != b"main":
            if schema != b"temp" and not schema.startswith(b"vacuum_"):
                self.other_schemas.add(schema)
            return
        self.touched.add(table)
        if (layout := self.layouts.get(table)) is None:
            return
        seen = self._seen.get(table)
        try:
            changed = self._changed(layout, old_rowid, new_rowid) if operation == _UPDATE else None
            if changed is not None and not changed:
                return
            if seen is None:
                seen = self._seen[table] = _Seen(layout)
            if changed is None:
                seen.changed = None
            elif seen.changed is not None:
                seen.changed |= changed
            if (rows := seen.rows) is not None and (links := layout.links) is not None:
                if operation != _INSERT:
                    self._keep(seen, rows, tuple([self._old(place, old_rowid) for place in links]))
                if operation == _INSERT or (changed and links):
                    self._keep(
                        seen,
                        rows,
                        tuple([self._new(place, operation, new_rowid) for place in links]),
                    )
        except IndexError:  # the table has changed shape since its layout was loaded
            self.lose_track_of(table)

    def lose_track_of(self, table: bytes) -> None:
        self.touched.add(table)
        if table in self.layouts:
            seen = self._seen[table] = _Seen(self.layouts[table])
            seen.rows = seen.changed = None

    def changes(self) -> list[TableChanges]:
        return [
            TableChanges(
                layout.name,
                [place.name for place in layout.links or ()],
                None if seen.rows is None else list(seen.rows),
                None if seen.changed is None else list(seen.changed),
            )
            for table, seen in self._seen.items()
            if (layout := self.layouts.get(table))
        ]

    def _keep(self, seen: _Seen, rows: set[tuple[object, ...]], row: tuple[object, ...]) -> None:
        if row not in rows:
            rows.add(row)
            self.size += 1
            for value in row:
                if isinstance(value, str | bytes):
                    self._link_bytes += len(value)
            if self.size > MAX_ROWS or self._link_bytes > MAX_LINK_BYTES:
                seen.rows = None

    def _changed(self, layout: TableLayout, old_rowid: int, new_rowid: int) -> set[str]:
        """Reading a column is what costs, so one changed column for each index is enough."""
        changed = set(layout.opaque)
        for places in layout.reads:
            for place in places:
                if place.name in changed:
                    break
                old, new = self._old(place, old_rowid), self._new(place, _UPDATE, new_rowid)
                if old != new or type(old) is not type(new):
                    changed.add(place.name)
                    break
        return changed

    def _old(self, place: Place, rowid: int) -> object:
        if place.old == ROWID:
            return rowid
        value = self._hooks.read(False, place.old)
        if value is None and self._hooks.last_address == self._absent_value:
            return place.default
        return value

    def _new(self, place: Place, operation: int, rowid: int) -> object:
        position = place.inserted if operation == _INSERT else place.updated
        return rowid if position == ROWID else self._hooks.read(True, position)
