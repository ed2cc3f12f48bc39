"""Reading the workers' progress on a shard, and the faults that they have recorded."""

import os
import sqlite3
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

import msgspec

from ftsync_producers.shared.changes import outbox
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.sqlite.database import has_table, inode, schema_version
from ftsync_producers.shared.sqlite.file_stats import FileStats
from ftsync_producers.shared.sqlite.sqltext import quote
from ftsync_producers.shared.sqlite.wal_index import Position

Fault = Literal["stalled", "damaged"]
FAULTS: tuple[Fault, ...] = get_args(Fault)

_READ = """SELECT watermark, token, stream_cursor, direct_events, source_schema, source_inode,
                  blind_checked_at, layout, (SELECT value FROM meta WHERE key = 'wal'),
                  (SELECT value FROM meta WHERE key = 'idle'),
                  (SELECT json_extract(value, '$') FROM meta WHERE key = 'capture') FROM sync_state"""


class Idle(msgspec.Struct, frozen=True):
    """The source's file stats at the moment when a worker had seen every commit and closed it.

    While the files still have these stats, nothing is new, and nobody needs to open the source.
    """

    stats: FileStats = msgspec.field(name="stamps")
    is_copied: bool
    """The WAL was fully checkpointed, so deleting or truncating the WAL changes no data."""
    outbox_head: int
    outbox_rows: int

    def matches(self, now: FileStats) -> bool:
        return now == self.stats or (self.is_copied and now == FileStats(self.stats.main))


_decode_position = msgspec.json.Decoder(Position).decode
_decode_idle = msgspec.json.Decoder(Idle).decode


def now_ms() -> int:
    return time.time_ns() // 1_000_000


@dataclass
class SyncState:
    """The one row of `sync_state`, whose columns are described where it is created."""

    watermark: int
    token: int
    stream_cursor: str
    direct_events: bool
    source_schema: int | None
    source_inode: int | None
    polled_at: int | None
    """While an index is unwatched: when the source was last polled for commits."""
    catalog_version: int
    """Increases with every change to the generations."""
    wal: Position | None
    """The workers' position in the WAL, if changes are captured from the WAL."""
    idle: Idle | None
    capture: str
    """The `capture` setting that was last applied."""

    @classmethod
    def read(cls, index: sqlite3.Connection) -> "SyncState":
        *row, wal, idle, capture = index.execute(_READ).fetchone()
        # WAL capture is recorded only by its position. Index files from earlier releases do not
        # record outbox capture at all.
        position, capture = (_decode_position(wal), "wal") if wal else (None, capture or "outbox")
        return cls(*row, position, idle and _decode_idle(idle), capture)  # type: ignore[call-arg]

    @property
    def writers_report(self) -> bool:
        """The same as `Project.writers_report`, but for the config that was last applied."""
        return self.capture == "outbox"

    def is_unchanged(self, stats: FileStats) -> bool:
        """Whether the file stats prove that a worker has seen the source as it is now."""
        return self.source_schema is not None and self.idle is not None and self.idle.matches(stats)

    def is_caught_up(self, stats: FileStats) -> bool:
        """Whether the source is unchanged, and every row of its outbox has been applied."""
        has_taken_all = self.idle is not None and self.watermark >= self.idle.outbox_head
        return has_taken_all and self.is_unchanged(stats)

    @property
    def position(self) -> outbox.Position:
        return outbox.Position(self.watermark, self.token)

    def matches(self, source: sqlite3.Connection, shard: Shard) -> bool:
        """Whether the source is still the file, schema and history that this state describes."""
        return (
            self.source_inode == inode(shard.source)
            and self.source_schema == schema_version(source)
            and (not has_table(source, outbox.TABLE) or outbox.contains(source, self.position))
            and (
                not self.writers_report
                or bool(self.polled_at)
                or outbox.watch_list(source) is not None
            )
        )


class Backlog(NamedTuple):
    """The commit times of the oldest and the newest change that the live indexes have deferred."""

    oldest: int | None
    newest: int | None

    @classmethod
    def read(cls, index: sqlite3.Connection) -> "Backlog":
        return cls(*index.execute("SELECT * FROM backlog_span").fetchone())


class Horizon:
    """Decides when deferred work has caught up, for `wait` and for the commands that sync.

    Only the work that exists at the first call counts. Otherwise steady writing would never let a
    wait end.
    """

    _newest: int | None = None

    def is_passed(self, backlog: Backlog) -> bool:
        if self._newest is None:
            self._newest = backlog.newest
        return backlog.oldest is None or backlog.oldest > (self._newest or 0)


def unsent(index: sqlite3.Connection, queue: str = "*") -> tuple[int, int | None]:
    """Count the rows of a destination's `_ftsync_unsent_QUEUE` table, and give the least `since`.

    By default it covers every destination. A table that does not exist yet counts as empty.
    """
    sql = "SELECT name FROM sqlite_master WHERE type = 'table' AND name GLOB '_ftsync_unsent_' || ?"
    tables = [
        index.execute(f"SELECT count(*), min(since) FROM {quote(name)}").fetchone()
        for (name,) in index.execute(sql, (queue,)).fetchall()
    ]
    return sum(count for count, _ in tables), min((at for n, at in tables if n), default=None)


def failure_count(index: sqlite3.Connection) -> int:
    """Count the failed entities, paused indexes and malformed events."""
    return int(index.execute("SELECT * FROM failure_count").fetchone()[0])


def recorded_fault(shard: Shard, fault: Fault) -> str | None:
    """Return the fault's reason, if it is recorded for the current index file."""
    if not os.access(path := fault_file(shard, fault), os.R_OK):
        return None
    with suppress(OSError), open(path, encoding="utf-8", errors="replace") as file:  # noqa: PTH123
        number, _, text = file.read().partition(" ")
        if number == str(inode(shard.index_file)):
            return text
    return None


def fault_file(shard: Shard, fault: Fault) -> str:
    """Return the path of the file that records a fault.

    The fault is not stored in the index file, which may be locked, full or corrupt. The record
    includes the index file's inode, so it stops applying when that file is replaced. The path is a
    str because every transaction checks it, and building a Path costs more than the system call.
    """
    return f"{shard.index_file}-{fault}"
