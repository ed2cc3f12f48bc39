"""The replica: a local source with a copy of D1's rows, and an outbox that reports their changes."""

import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import msgspec

from ftsync.sources.d1.client.remote_schema import RemoteSchema
from ftsync.sources.d1.client.values import Row, distinct
from ftsync.sources.d1.replica import backlog
from ftsync.sources.d1.replica.backlog import Reason
from ftsync.sources.d1.replica.replica_schema import CopiedTable, ReplicaSchema
from ftsync.storage import migrations
from ftsync.storage.connections import delete_database, write_transaction
from ftsync.storage.damage import decoding
from ftsync.storage.permissions import create_private
from ftsync_producers.shared.changes import events, outbox, watch
from ftsync_producers.shared.changes.outbox import Position
from ftsync_producers.shared.errors import StorageError
from ftsync_producers.shared.sqlite.database import has_table, open_existing
from ftsync_producers.shared.sqlite.sqltext import marks, quote
from ftsync_producers.shared.state import now_ms
from ftsync_producers.shared.values import Key

FORMAT = 1
PAGE_ROWS = 2000


class Change(NamedTuple):
    old: Row | None
    new: Row | None


@dataclass
class History:
    """Positions in D1's outbox. `sql/d1/replica.sql` describes them."""

    watermark: Position
    seen: Position
    trimmed: int


def create(path: Path, schema: ReplicaSchema, remote: RemoteSchema) -> None:
    """Create an empty replica, and queue a comparison of every table, which will fill it."""
    delete_database(path)
    create_private(path, path.parent)
    with closing(connect(path)) as db, write_transaction(db):
        create_schema(db, schema)
        migrations.run_script(db, "d1/replica.sql")
        now = now_ms()
        sql = (
            "INSERT INTO _ftsync_replica (shape, created_at, schema, kinds) VALUES (?, ?, '', '{}')"
        )
        db.execute(sql, (_json(schema), now))
        Replica(db).note_schema(remote)
        backlog.request_comparisons(db, schema.tables, now, Reason.CHANGE)


def create_schema(db: sqlite3.Connection, schema: ReplicaSchema) -> None:
    """Create the part of a replica that the workers read: the copied tables and the outbox."""
    for statement in (*schema.statements, outbox.CREATE):
        db.execute(statement)
    outbox.append(db.cursor(), [events.NOTHING_CHANGED])


def connect(path: Path) -> sqlite3.Connection:
    db = open_existing(path, write=True)
    try:
        is_empty = not db.execute("SELECT 1 FROM sqlite_master").fetchone()
        if not (is_empty or has_table(db, "_ftsync_replica")):
            raise StorageError(f"{path}: is not a replica of D1. Move it away, or set d1.folder.")
        db.execute("PRAGMA journal_mode = WAL")
        # A power cut may undo the last commits. That is safe, since the watermark is undone with
        # them.
        db.execute("PRAGMA synchronous = NORMAL")
    except BaseException:
        db.close()
        raise
    return db


class Replica:
    """An open replica. Use it only while holding the session's lock, which keeps other writers out."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self.db = db
        # The column `shape` stores the replica's schema, and `schema` stores the digest of D1's.
        version, schema, self.created_at, self.digest, object_types = db.execute(
            "SELECT format, shape, created_at, schema, kinds FROM _ftsync_replica"
        ).fetchone()
        if version > FORMAT:
            raise StorageError("The replica is from a newer ftsync. Upgrade ftsync.")
        with decoding("shape"):
            self.schema = msgspec.json.decode(schema, type=ReplicaSchema)
            self.object_types = msgspec.json.decode(object_types, type=dict[str, str])

    def note_schema(self, remote: RemoteSchema) -> None:
        sql = "UPDATE _ftsync_replica SET schema = ?, kinds = ?"
        self.db.execute(sql, (remote.digest, _json(remote.object_types)))
        self.digest, self.object_types = remote.digest, remote.object_types

    def history(self) -> History:
        *positions, trimmed = self.db.execute(
            "SELECT watermark, watermark_token, seen, seen_token, trimmed FROM _ftsync_replica"
        ).fetchone()
        return History(Position(*positions[:2]), Position(*positions[2:]), trimmed)

    def save(self, history: History) -> None:
        self.db.execute(
            "UPDATE _ftsync_replica "
            "SET watermark = ?, watermark_token = ?, seen = ?, seen_token = ?, trimmed = ?",
            (*history.watermark, *history.seen, history.trimmed),
        )

    def compare(self, tables: Iterable[str], since: int, reason: Reason = Reason.CHANGE) -> None:
        """Queue a comparison of these tables, and of every table that they can cascade to."""
        backlog.request_comparisons(self.db, self.schema.with_descendants(tables), since, reason)

    def defer_comparison(self, table: str, since: int) -> None:
        """Schedule a precautionary comparison of the table. The larger it is, the longer that waits."""
        backlog.defer_comparison(self.db, table, since, self.schema.with_descendants([table]))

    def find(self, table: CopiedTable, key: Key) -> Row | None:
        """Return the row with this key, matched with the affinity and collation that D1 uses."""
        sql = f"{select(table)} WHERE {key_test(table)}"
        row: Row | None = self.db.execute(sql, key).fetchone()
        return row

    def write(self, table: CopiedTable, changes: Sequence[Change], since: int) -> list[Change]:
        """Apply the changes and report them to the workers.

        Returns the changes, plus a deletion for each row that had to give up its rowid.
        """
        name, size = quote(table.name), len(table.key)
        delete = f"DELETE FROM {name} WHERE {key_test(table)}"
        self.db.executemany(delete, [old[:size] for old, _ in changes if old])
        rows, displaced = [new for _, new in changes if new], []
        if table.rowid:
            by_rowid = f"{select(table)} WHERE {table.rowid} = ?"
            displaced = [other for row in rows for other in self.db.execute(by_rowid, row[-1:])]
            self.db.executemany(delete, [row[:size] for row in displaced])
            # D1 has reused these rows' rowids, so they were deleted, and may have been inserted
            # again.
            backlog.look_up(self.db, table.name, (row[:size] for row in displaced), since)
        columns, places = ", ".join(map(quote, table.columns)), marks(len(table.columns))
        self.db.executemany(f"INSERT INTO {name} ({columns}) VALUES ({places})", rows)
        written = [*changes, *(Change(row, None) for row in displaced)]
        self._report(table, written, since)
        return written

    def _report(self, table: CopiedTable, changes: Sequence[Change], since: int) -> None:
        """Append the event that a capturing connection would write for these changes."""
        if changes and (watched := (watch.read_watch(self.db) or {}).get(table.name)):
            # A join column can be a rowid, which is not copied unless the query reads it.
            columns = [column for column in watched.join_columns if column in table.columns]
            positions = [table.columns.index(column) for column in columns]
            images = (tuple(row[p] for p in positions) for pair in changes for row in pair if row)
            batch = [events.TableChanges(table.name, columns, distinct(images))]
            self.append(events.encode_batch(batch), since)

    def append(self, encoded: Iterable[str], since: int) -> None:
        """Append events dated with D1's commit time, so that lag and latency include the pull."""
        insert = f"INSERT INTO {outbox.TABLE} (event, created_at) VALUES (?, ?)"
        self.db.executemany(insert, [(event, since) for event in encoded])

    def trim_outbox(self, index_file: Path) -> None:
        """Delete the events that the workers have applied, once there are enough of them."""
        sql = f"SELECT (SELECT max(id) FROM {outbox.TABLE}) - (SELECT min(id) FROM {outbox.TABLE})"
        if self.db.execute(sql).fetchone()[0] >= outbox.TRIM_EVERY:
            outbox.trim(self.db.cursor(), index_file)

    def rows_between(
        self, table: CopiedTable, after: Key | None, last: Key | None
    ) -> Iterator[list[Row]]:
        """Yield the rows with keys in (after, last], in pages. The caller may write between pages."""
        key, width = ", ".join(table.key), len(table.key)
        while True:
            bounds = [(sign, bound) for sign, bound in ((">", after), ("<=", last)) if bound]
            tests = " AND ".join(f"({key}) {sign} ({marks(width)})" for sign, _ in bounds) or "1"
            rows = self.db.execute(
                f"{select(table)} WHERE {tests} ORDER BY {key} LIMIT ?",
                (*(value for _, bound in bounds for value in bound), PAGE_ROWS),
            ).fetchall()
            yield rows
            if len(rows) < PAGE_ROWS:
                return
            after = rows[-1][:width]


def select(table: CopiedTable) -> str:
    return f"SELECT {', '.join(map(quote, table.columns))} FROM {quote(table.name)}"


def key_test(table: CopiedTable) -> str:
    return " AND ".join(f"{column} = ?{n}" for n, column in enumerate(table.key, 1))


def _json(value: object) -> str:
    return msgspec.json.encode(value).decode()
