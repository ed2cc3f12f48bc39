"""What a replica still has to ask of D1: rows to look up, tables to compare, and doubts to settle."""

import sqlite3
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum

from ftsync.sources.d1.client.values import packed, unpacked
from ftsync_producers.shared.sqlite.sqltext import quote
from ftsync_producers.shared.state import now_ms
from ftsync_producers.shared.values import Key

BY_KEY = -1
# A doubt waits for as long as keeps the comparisons that it causes to this many billed rows.
DEFERRED_ROWS_PER_SECOND = 5


@dataclass(frozen=True)
class Lookup:
    """A row of `_ftsync_lookups`, whose columns are described where it is created."""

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
    """Why a table is compared, as `_ftsync_compares.lags` holds it. Of two reasons, the higher stays."""

    SCHEDULE = -1
    DEFERRED = 0
    CHANGE = 1


@dataclass(frozen=True)
class Comparison:
    table: str
    since: int
    cursor: Key | None
    reason: Reason


def add_lookups(db: sqlite3.Connection, lookups: Iterable[Lookup]) -> None:
    db.executemany(
        """INSERT INTO _ftsync_lookups (name, via, key, reach, named, since) VALUES (?, ?, ?, ?, ?, ?)
           ON CONFLICT (name, via, key) DO UPDATE
           SET reach = max(reach, excluded.reach), named = max(named, excluded.named),
               since = min(since, excluded.since)""",
        ((*each.identity, each.reach, each.named, each.since) for each in lookups),
    )


def is_waiting(db: sqlite3.Connection, lookup: Lookup) -> bool:
    sql = "SELECT 1 FROM _ftsync_lookups WHERE name = ? AND via = ? AND key = ?"
    return db.execute(sql, lookup.identity).fetchone() is not None


def next_lookups(db: sqlite3.Connection, limit: int) -> list[Lookup]:
    rows = db.execute(
        "SELECT name, key, since, via, reach, named FROM _ftsync_lookups ORDER BY id LIMIT ?",
        (limit,),
    )
    return [Lookup(table, unpacked(key), *rest) for table, key, *rest in rows]


def remove_lookups(db: sqlite3.Connection, lookups: Sequence[Lookup]) -> None:
    sql = "DELETE FROM _ftsync_lookups WHERE name = ? AND via = ? AND key = ?"
    db.executemany(sql, [lookup.identity for lookup in lookups])


def count_lookups(db: sqlite3.Connection, at_most: int) -> int:
    sql = "SELECT count(*) FROM (SELECT 1 FROM _ftsync_lookups LIMIT ?)"
    count: int = db.execute(sql, (at_most,)).fetchone()[0]
    return count


def request_comparisons(
    db: sqlite3.Connection, tables: Iterable[str], since: int, reason: Reason = Reason.CHANGE
) -> None:
    """A comparison that has begun gets one more pass. Restarting it might never end."""
    db.executemany(
        """INSERT INTO _ftsync_compares (name, since, lags) VALUES (:name, :since, :lags)
           ON CONFLICT (name) DO UPDATE
           SET lags = max(lags, :lags),
               since = iif(cursor IS NULL, min(since, :since), since),
               again = iif(cursor IS NULL, NULL, min(coalesce(again, :since), :since))""",
        [{"name": table, "since": since, "lags": int(reason)} for table in sorted(tables)],
    )


def next_comparison(db: sqlite3.Connection) -> Comparison | None:
    sql = "SELECT name, since, cursor, lags FROM _ftsync_compares ORDER BY failed_at, since, name LIMIT 1"
    row = db.execute(sql).fetchone()
    return row and Comparison(row[0], row[1], row[2] and unpacked(row[2]), Reason(row[3]))


def put_last(db: sqlite3.Connection, table: str) -> None:
    db.execute("UPDATE _ftsync_compares SET failed_at = ? WHERE name = ?", (now_ms(), table))


def advance_comparison(db: sqlite3.Connection, table: str, cursor: Key | None) -> None:
    """With no cursor, the pass is over."""
    if cursor is not None:
        db.execute("UPDATE _ftsync_compares SET cursor = ? WHERE name = ?", (packed(cursor), table))
        return
    db.execute("DELETE FROM _ftsync_compares WHERE name = ? AND again IS NULL", (table,))
    db.execute(
        "UPDATE _ftsync_compares SET since = again, again = NULL, cursor = NULL, failed_at = 0 "
        "WHERE name = ?",
        (table,),
    )


def is_comparing(db: sqlite3.Connection, horizon: int) -> bool:
    """Whether a comparison that was asked for by then is unfinished."""
    return bool(
        db.execute("SELECT 1 FROM _ftsync_compares WHERE since <= ?", (horizon,)).fetchone()
    )


def defer_comparison(
    db: sqlite3.Connection, table: str, since: int, compared: Iterable[str]
) -> None:
    """`compared` are all the tables that settling it will take."""
    sql = "UPDATE _ftsync_doubts SET since = min(since, ?) WHERE name = ?"
    if not db.execute(sql, (since, table)).rowcount:
        rows = sum(db.execute(f"SELECT count(*) FROM {quote(t)}").fetchone()[0] for t in compared)
        due_at = now_ms() + rows * 1000 // DEFERRED_ROWS_PER_SECOND
        db.execute("INSERT INTO _ftsync_doubts VALUES (?, ?, ?)", (table, since, due_at))


def due_deferred(db: sqlite3.Connection, asked_at: int) -> dict[str, int]:
    """The `since` of those whose time has come, or that someone is waiting for."""
    sql = "SELECT name, since FROM _ftsync_doubts WHERE due_at <= ? OR since <= ?"
    return dict(db.execute(sql, (now_ms(), asked_at)))


def possibly_stale_tables(db: sqlite3.Connection) -> set[str]:
    """Those that are waiting to be compared for any reason but the schedule."""
    sql = "SELECT name FROM _ftsync_compares WHERE lags > ? UNION SELECT name FROM _ftsync_doubts"
    return {name for (name,) in db.execute(sql, (int(Reason.SCHEDULE),))}


def remove_deferred(db: sqlite3.Connection, table: str) -> None:
    db.execute("DELETE FROM _ftsync_doubts WHERE name = ?", (table,))
