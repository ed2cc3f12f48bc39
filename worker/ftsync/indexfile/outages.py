"""Records embedder outages, in which the embedder fails for any text, and when to try again."""

import sqlite3

import msgspec

from ftsync.indexfile import meta
from ftsync.indexfile.failures import shorten
from ftsync_producers.shared.state import now_ms

# The pause doubles with each failure.
FIRST_PAUSE_MS = 500
MAX_PAUSE_MS = 30_000


class Outage(msgspec.Struct, frozen=True):
    error: str
    failures: int
    retry_at: int

    @property
    def is_pausing(self) -> bool:
        # A longer wait than the longest pause means that the clock was stepped back.
        return 0 < self.retry_at - now_ms() <= MAX_PAUSE_MS


def current(db: sqlite3.Connection) -> dict[int, Outage]:
    """Return the outage of each generation that has one and still has texts to embed."""
    rows = db.execute(
        """SELECT g.id, key FROM generations g JOIN meta ON key = 'outage_' || g.id
           WHERE EXISTS (SELECT 1 FROM pending WHERE generation = g.id AND lane = 'embed')"""
    )
    return {number: outage for number, key in rows if (outage := meta.get(db, key, Outage))}


def pausing(db: sqlite3.Connection) -> list[int]:
    """Return the generations whose embedders must not be tried again yet."""
    return [generation for generation, outage in current(db).items() if outage.is_pausing]


def record(db: sqlite3.Connection, generation: int, error: str) -> None:
    before = earlier.failures if (earlier := current(db).get(generation)) else 0
    pause = min(FIRST_PAUSE_MS << min(before, 16), MAX_PAUSE_MS)
    meta.put(db, f"outage_{generation}", Outage(shorten(error), before + 1, now_ms() + pause))


def clear(db: sqlite3.Connection, generation: int) -> None:
    meta.delete(db, f"outage_{generation}")


def restart(db: sqlite3.Connection) -> None:
    """Make every embedder due for a retry now, and reset its pause to the shortest."""
    db.execute(
        "UPDATE meta SET value = json_set(value, '$.retry_at', 0, '$.failures', 0) "
        "WHERE key GLOB 'outage_[0-9]*'"
    )
