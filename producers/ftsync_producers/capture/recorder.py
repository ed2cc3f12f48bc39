"""Recording the changes that the pre-update hook reports, until they are written to the outbox."""

import sqlite3
from decimal import Decimal
from typing import TYPE_CHECKING

from msgspec import Struct

from ftsync_producers.capture.mode import INSERTED, OLD, UPDATED
from ftsync_producers.capture.tables import CapturedTable, Column
from ftsync_producers.shared.changes.events import TableChanges

if TYPE_CHECKING:
    from ftsync_producers.capture.native import Hooks

# With more rows than this, the outbox is written when the statement ends, and not at the commit.
SPILL_ROWS = 5000
# A statement with more distinct rows or bytes of join values than this publishes a reconcile.
MAX_ROWS = 50_000
MAX_JOIN_BYTES = 16 * 1024 * 1024

_INSERT, _UPDATE, _DELETE = sqlite3.SQLITE_INSERT, sqlite3.SQLITE_UPDATE, sqlite3.SQLITE_DELETE
_SIZED = str, bytes
# Stands for a value that cannot be read exactly. NaN equals nothing, so the column counts as
# changed. JSON rejects a Decimal, so as a join value it causes a reconcile.
_UNKNOWN = Decimal("NaN")


class _Pending(Struct):
    """One table's unpublished changes. `rows` and `changed` mean the same as in `TableChanges`."""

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
        self._join_bytes = 0
        self._pending: dict[bytes, _Pending] = {}

    def clear(self) -> None:
        self.touched.clear()
        self.other_schemas.clear()
        self._pending.clear()
        self.size = self._join_bytes = 0

    def record(
        self, operation: int, schema: bytes, table: bytes, old_rowid: int, new_rowid: int
    ) -> None:
        """Record one changed row. This runs for every row written, so it makes as few calls as it can."""
        if schema != b"main":
            if schema != b"temp" and not schema.startswith(b"vacuum_"):
                self.other_schemas.add(schema)
            return
        self.touched.add(table)
        if (captured := self.tables.get(table)) is None:
            return
        try:
            changed = None
            if operation == _UPDATE:
                changed = self._changed(captured, old_rowid, new_rowid)
                if not changed:
                    return
            if (pending := self._pending.get(table)) is None:
                pending = self._pending[table] = _Pending(
                    captured, None if captured.join_columns is None else set(), changed
                )
            elif pending.changed is not None:
                pending.changed = changed and changed | pending.changed
            if operation != _INSERT:
                self._add_row(pending, OLD, old_rowid)
            if operation != _DELETE:
                self._add_row(pending, UPDATED if changed else INSERTED, new_rowid)
        except IndexError:  # the table's columns have changed since `tables.load`
            self.lose_track_of(table)

    def lose_track_of(self, table: bytes) -> None:
        """Record that any row of the table may have changed."""
        self.touched.add(table)
        if table in self.tables:
            self._pending[table] = _Pending(self.tables[table], None, None)

    def changes(self) -> list[TableChanges]:
        return [
            TableChanges(
                pending.captured.name,
                pending.captured.join_names,
                None if pending.rows is None else list(pending.rows),
                None if pending.changed is None else list(pending.changed),
            )
            for pending in self._pending.values()
        ]

    def _add_row(self, pending: _Pending, side: int, rowid: int) -> None:
        if (rows := pending.rows) is None:
            return
        row: tuple[object, ...] = ()
        for column in pending.captured.join_columns or ():
            row += (self._read(column, side, rowid),)
        if row not in rows:
            rows.add(row)
            self.size += 1
            for value in row:
                if isinstance(value, _SIZED):
                    self._join_bytes += len(value)
            if self.size > MAX_ROWS or self._join_bytes > MAX_JOIN_BYTES:
                pending.rows = None

    def _changed(self, captured: CapturedTable, old_rowid: int, new_rowid: int) -> set[str]:
        """Return the names of columns that an update changed.

        Reading a column is slow, so the comparison stops at the first changed column of each index.
        """
        changed = set(captured.unreadable)
        for columns in captured.reads:
            for column in columns:
                if column.name in changed:
                    break
                old = self._read(column, OLD, old_rowid)
                new = self._read(column, UPDATED, new_rowid)
                if old != new or type(old) is not type(new):
                    changed.add(column.name)
                    break
        return changed

    def _read(self, column: Column, side: int, rowid: int) -> object:
        if column.positions is None:
            return rowid
        value = self._hooks.read(side != OLD, column.positions[side])
        if value is None and self._hooks.last_address == self._absent_value:
            return column.default
        if type(value) is float and column.affinity != "REAL" and value.is_integer():
            # This may be an integer that SQLite converted, by applying a neighbouring column's
            # affinity.
            return int(value) if column.affinity != "BLOB" and abs(value) < 2**53 else _UNKNOWN
        return value
