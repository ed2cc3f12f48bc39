"""What workers record of a source in its index file, so that nobody else has to open the source."""

import sqlite3
from typing import Literal

import msgspec

from ftsync_producers.shared.changes import outbox
from ftsync_producers.shared.sqlite.database import has_table
from ftsync_producers.shared.sqlite.file_stats import Stamps
from ftsync_producers.shared.state import Idle, now_ms

Flag = Literal["missing_tables", "not_in_wal_mode"]


def set_flag(db: sqlite3.Connection, flag: Flag, is_set: bool) -> None:
    if is_set:
        db.execute("INSERT OR IGNORE INTO meta VALUES (?, '', ?)", (flag, now_ms()))
    else:
        db.execute("DELETE FROM meta WHERE key = ?", (flag,))


def has_flag(db: sqlite3.Connection, flag: Flag) -> bool:
    return bool(db.execute("SELECT 1 FROM meta WHERE key = ?", (flag,)).fetchone())


def record_idle(
    db: sqlite3.Connection, source: sqlite3.Connection, stamps: Stamps, is_copied: bool
) -> Idle:
    """`stamps` must be from before the source's snapshot began."""
    head = rows = 0
    if has_table(source, outbox.TABLE):
        head = outbox.head(source).id
        rows = head - outbox.first_id(source) + 1
    idle = Idle(stamps, is_copied, head, rows)
    encoded = msgspec.json.encode(idle).decode()
    db.execute("REPLACE INTO meta VALUES ('idle', ?, ?)", (encoded, now_ms()))
    return idle


def clear_idle(db: sqlite3.Connection) -> None:
    db.execute("DELETE FROM meta WHERE key = 'idle'")
