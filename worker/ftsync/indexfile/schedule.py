"""Periodic tasks. Their clocks are in the index file, so each runs once however many workers ask."""

import sqlite3

from ftsync_producers.shared.state import now_ms


def is_due(db: sqlite3.Connection, task: str, seconds: float | None) -> bool:
    if seconds is None:
        return False
    last = db.execute("SELECT updated_at FROM meta WHERE key = ?", (f"last_{task}",)).fetchone()
    return last is None or abs(now_ms() - last[0]) >= seconds * 1000


def claim(db: sqlite3.Connection, task: str, seconds: float | None) -> bool:
    """Return whether the task is due, and if so restart its clock."""
    if due := is_due(db, task, seconds):
        db.execute("REPLACE INTO meta VALUES (?, '', ?)", (f"last_{task}", now_ms()))
    return due
