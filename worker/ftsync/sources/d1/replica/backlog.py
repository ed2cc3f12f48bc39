"""The work that a replica still has to do in D1: rows to look up, and tables to compare.

A deferred comparison is a precaution for a table in which a change may have been missed. It waits
in the table `_ftsync_doubts` until it is due, and then becomes an ordinary comparison.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from sqlite3 import Connection

from ftsync.sources.d1.client.values import packed, unpacked
from ftsync_producers.shared.sqlite.sqltext import quote
from ftsync_producers.shared.state import now_ms
from ftsync_producers.shared.values import Key

BY_KEY = -1
"""The `via` of a lookup by primary key. Any other `via` is the position of a foreign key."""
# Delay deferred comparisons, so that they average at most this many billed rows a second.
DEFERRED_ROWS_PER_SECOND = 5


@dataclass(frozen=True)
class Lookup:
    """A row of `_ftsync_lookups`. `sql/d1/replica.sql` describes the columns."""

    table: str
    key: Key
    since: int
    via: int = BY_KEY
    reach: int = 0
    named: bool = False

    @property
    def identity(self) -> tuple[str, int, bytes]:
        return self.table, self.via, packed(self.key)


class Reason(IntEnum):
    """Why a table is compared, as stored in `_ftsync_compares.lags`. The higher of two reasons wins."""

    SCHEDULE = -1
    DEFERRED = 0
    CHANGE = 1


@dataclass(frozen=True)
class Comparison:
    table: str
    since: int
    cursor: Key | None
    reason: Reason


def add_lookups(db: Connection, lookups: Iterable[Lookup]) -> None:
    db.executemany(
        """INSERT INTO _ftsync_lookups (name, via, key, reach, named, since) VALUES (?, ?, ?, ?, ?, ?)
           ON CONFLICT (name, via, key) DO UPDATE
           SET reach = max(reach, excluded.reach), named = max(named, excluded.named),
               since = min(since, excluded.since)""",
        ((*lookup.identity, lookup.reach, lookup.named, lookup.since) for lookup in lookups),
    )


def look_up(db: Connection, table: str, keys: Iterable[Key], since: int, reach: int = 0) -> None:
    """Queue these rows to be fetched by primary key."""
    add_lookups(db, (Lookup(table, key, since, reach=reach) for key in keys))


def is_waiting(db: Connection, lookup: Lookup) -> bool:
    sql = "SELECT 1 FROM _ftsync_lookups WHERE name = ? AND via = ? AND key = ?"
    return db.execute(sql, lookup.identity).fetchone() is not None


def next_lookups(db: Connection, limit: int) -> list[Lookup]:
    sql = "SELECT name, key, since, via, reach, named FROM _ftsync_lookups ORDER BY id LIMIT ?"
    rows = db.execute(sql, (limit,))
    return [Lookup(table, unpacked(key), *rest) for table, key, *rest in rows]


def remove_lookups(db: Connection, lookups: Sequence[Lookup]) -> None:
    sql = "DELETE FROM _ftsync_lookups WHERE name = ? AND via = ? AND key = ?"
    db.executemany(sql, [lookup.identity for lookup in lookups])


def has_lookups(db: Connection, at_least: int = 1) -> bool:
    sql = "SELECT 1 FROM _ftsync_lookups LIMIT 1 OFFSET ?"
    return db.execute(sql, (at_least - 1,)).fetchone() is not None


def request_comparisons(db: Connection, tables: Iterable[str], since: int, reason: Reason) -> None:
    """Queue a comparison of each table.

    A comparison that has begun is followed by one more pass. If each request restarted it, it might
    never finish.
    """
    db.executemany(
        """INSERT INTO _ftsync_compares (name, since, lags) VALUES (:name, :since, :lags)
           ON CONFLICT (name) DO UPDATE
           SET lags = max(lags, :lags),
               since = iif(cursor IS NULL, min(since, :since), since),
               again = iif(cursor IS NULL, NULL, min(coalesce(again, :since), :since))""",
        [{"name": table, "since": since, "lags": int(reason)} for table in sorted(tables)],
    )


def next_comparison(db: Connection) -> Comparison | None:
    sql = "SELECT name, since, cursor, lags FROM _ftsync_compares ORDER BY failed_at, since, name LIMIT 1"
    row = db.execute(sql).fetchone()
    return row and Comparison(row[0], row[1], row[2] and unpacked(row[2]), Reason(row[3]))


def put_last(db: Connection, table: str) -> None:
    db.execute("UPDATE _ftsync_compares SET failed_at = ? WHERE name = ?", (now_ms(), table))


def advance_comparison(db: Connection, table: str, cursor: Key | None) -> None:
    """Save a comparison's progress. A `cursor` of None ends the pass."""
    if cursor is not None:
        db.execute("UPDATE _ftsync_compares SET cursor = ? WHERE name = ?", (packed(cursor), table))
        return
    db.execute("DELETE FROM _ftsync_compares WHERE name = ? AND again IS NULL", (table,))
    db.execute(
        "UPDATE _ftsync_compares SET since = again, again = NULL, cursor = NULL, failed_at = 0 "
        "WHERE name = ?",
        (table,),
    )


def is_comparing(db: Connection, horizon: int) -> bool:
    """Whether a comparison that was requested at or before `horizon` is unfinished."""
    sql = "SELECT 1 FROM _ftsync_compares WHERE since <= ?"
    return db.execute(sql, (horizon,)).fetchone() is not None


def defer_comparison(db: Connection, table: str, since: int, compared: Iterable[str]) -> None:
    """Schedule a comparison of `table`. The size of the tables in `compared` sets the delay."""
    sql = "UPDATE _ftsync_doubts SET since = min(since, ?) WHERE name = ?"
    if not db.execute(sql, (since, table)).rowcount:
        rows = sum(db.execute(f"SELECT count(*) FROM {quote(t)}").fetchone()[0] for t in compared)
        due_at = now_ms() + rows * 1000 // DEFERRED_ROWS_PER_SECOND
        db.execute("INSERT INTO _ftsync_doubts VALUES (?, ?, ?)", (table, since, due_at))


def due_deferred(db: Connection, asked_at: int) -> dict[str, int]:
    """Return the `since` of each table whose deferred comparison is due, or is being waited for."""
    sql = "SELECT name, since FROM _ftsync_doubts WHERE due_at <= ? OR since <= ?"
    return dict(db.execute(sql, (now_ms(), asked_at)))


def possibly_stale_tables(db: Connection) -> set[str]:
    """Return the tables that await a comparison for any reason other than the schedule."""
    sql = "SELECT name FROM _ftsync_compares WHERE lags > ? UNION SELECT name FROM _ftsync_doubts"
    return {name for (name,) in db.execute(sql, (int(Reason.SCHEDULE),))}


def remove_deferred(db: Connection, table: str) -> None:
    db.execute("DELETE FROM _ftsync_doubts WHERE name = ?", (table,))
