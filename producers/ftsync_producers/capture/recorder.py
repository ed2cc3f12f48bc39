"""What the pre-update hook has seen since the outbox was last written."""

import sqlite3
from decimal import Decimal
from typing import TYPE_CHECKING

from msgspec import Struct

from ftsync_producers.capture.mode import INSERTED, OLD, UPDATED
from ftsync_producers.capture.tables import CapturedTable, Place
from ftsync_producers.shared.changes.events import TableChanges

if TYPE_CHECKING:
    from ftsync_producers.capture.native import Hooks

# Past this, rows go to the outbox as soon as the statement ends, without waiting for the commit.
SPILL_ROWS = 5000
# One statement with more distinct link values than this publishes a reconcile instead.
MAX_ROWS = 50_000
MAX_LINK_BYTES = 16 * 1024 * 1024

_INSERT, _UPDATE, _DELETE = sqlite3.SQLITE_INSERT, sqlite3.SQLITE_UPDATE, sqlite3.SQLITE_DELETE
_SIZED = str, bytes
# Equal to nothing, so its column counts as changed; and JSON refuses it, so as a link it reconciles.
_UNKNOWN = Decimal("NaN")


class _Seen(Struct):
    captured: CapturedTable
    rows: set[tuple[object, ...]] | None
    changed: set[str] | None


class Recorder:
    def __init__(self, hooks: "Hooks", absent_value: int | None) -> None:
        self._hooks = hooks
        self._absent_value = absent_value
        self.tables: dict[bytes, CapturedTable] = {}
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
        """Runs for every row that is written, so it makes as few calls as it can."""
        if schema != b"main":
            if schema != b"temp" and not schema.startswith(b"vacuum_"):
                self.other_schemas.add(schema)
            return
        self.touched.add(table)
        if (captured := self.tables.get(table)) is None:
            return
        try:
            changed = (
                self._changed(captured, old_rowid, new_rowid) if operation == _UPDATE else None
            )
            if changed is not None and not changed:
                return
            if (seen := self._seen.get(table)) is None:
                seen = self._seen[table] = _Seen(
                    captured, None if captured.links is None else set(), changed
                )
            elif seen.changed is not None:
                seen.changed = changed and changed | seen.changed
            if operation != _INSERT:
                self._keep(seen, OLD, old_rowid)
            if operation != _DELETE:
                self._keep(seen, UPDATED if changed else INSERTED, new_rowid)
        except IndexError:  # the table has changed shape since it was described
            self.lose_track_of(table)

    def lose_track_of(self, table: bytes) -> None:
        self.touched.add(table)
        if table in self.tables:
            self._seen[table] = _Seen(self.tables[table], None, None)

    def changes(self) -> list[TableChanges]:
        return [
            TableChanges(
                seen.captured.name,
                seen.captured.link_names,
                None if seen.rows is None else list(seen.rows),
                None if seen.changed is None else list(seen.changed),
            )
            for seen in self._seen.values()
        ]

    def _keep(self, seen: _Seen, side: int, rowid: int) -> None:
        if (rows := seen.rows) is None:
            return
        row: tuple[object, ...] = ()
        for place in seen.captured.links or ():
            row += (self._read(place, side, rowid),)
        if row not in rows:
            rows.add(row)
            self.size += 1
            for value in row:
                if isinstance(value, _SIZED):
                    self._link_bytes += len(value)
            if self.size > MAX_ROWS or self._link_bytes > MAX_LINK_BYTES:
                seen.rows = None

    def _changed(self, captured: CapturedTable, old_rowid: int, new_rowid: int) -> set[str]:
        """Reading a column is what costs, so one changed column for each index is enough."""
        changed = set(captured.opaque)
        for places in captured.reads:
            for place in places:
                if place.name in changed:
                    break
                old, new = self._read(place, OLD, old_rowid), self._read(place, UPDATED, new_rowid)
                if old != new or type(old) is not type(new):
                    changed.add(place.name)
                    break
        return changed

    def _read(self, place: Place, side: int, rowid: int) -> object:
        if place.positions is None:
            return rowid
        value = self._hooks.read(side != OLD, place.positions[side])
        if value is None and self._hooks.last_address == self._absent_value:
            return place.default
        if type(value) is float and place.affinity != "REAL" and value.is_integer():
            # SQLite may have made this of an integer, by the affinity of a neighbouring column.
            return int(value) if place.affinity != "BLOB" and abs(value) < 2**53 else _UNKNOWN
        return value
