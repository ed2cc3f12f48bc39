"""The replica: a local source that holds D1's rows, and an outbox that tells of their changes."""

import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import msgspec

from ftsync.sources.d1.client.remote_schema import RemoteSchema
from ftsync.sources.d1.client.values import Row, packed
from ftsync.sources.d1.replica import backlog
from ftsync.sources.d1.replica.backlog import Lookup, Reason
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


class Change(NamedTuple):
    old: Row | None
    new: Row | None


@dataclass
class History:
    """Positions in D1's outbox, which are described where `_ftsync_replica` is created."""

    watermark: Position
    seen: Position
    trimmed: int


def create(path: Path, schema: ReplicaSchema, remote: RemoteSchema) -> None:
    """An empty replica, with a comparison of every table to fill it."""
    delete_database(path)
    create_private(path, path.parent)
    with closing(connect(path)) as db, write_transaction(db):
        create_schema(db, schema)
        migrations.run_script(db, "d1/replica.sql")
        now = now_ms()
        db.execute(
            "INSERT INTO _ftsync_replica (shape, created_at, schema, kinds) VALUES (?, ?, '', '{}')",
            (_json(schema), now),
        )
        Replica(db).note_schema(remote)
        backlog.request_comparisons(db, schema.tables, now)


def create_schema(db: sqlite3.Connection, schema: ReplicaSchema) -> None:
    """Make all that the engine sees of a replica."""
    for statement in (*schema.statements, outbox.CREATE):
        db.execute(statement)
    outbox.append(db.cursor(), [events.NOTHING_CHANGED])


def connect(path: Path) -> sqlite3.Connection:
    db = open_existing(path, write=True)
    try:
        if (
            not has_table(db, "_ftsync_replica")
            and db.execute("SELECT 1 FROM sqlite_master").fetchone()
        ):
            raise StorageError(f"{path}: is not a replica of D1. Move it away, or set d1.folder.")
        db.execute("PRAGMA journal_mode = WAL")
        # A power cut may undo the last commits, but D1's watermark is undone with them.
        db.execute("PRAGMA synchronous = NORMAL")
    except BaseException:
        db.close()
        raise
    return db


class Replica:
    """A view of one for as long as its link's lock is held, under which nothing else writes it."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self.db = db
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
        """Have these tables compared with D1, and all that they can cascade to."""
        backlog.request_comparisons(self.db, self.schema.with_descendants(tables), since, reason)

    def defer_comparison(self, table: str, since: int) -> None:
        """Have it compared, once that costs little for the time that has passed."""
        backlog.defer_comparison(self.db, table, since, self.schema.with_descendants([table]))

    def find(self, table: CopiedTable, key: Key) -> Row | None:
        """The key is compared as D1 compares it, with the column's affinity and collation."""
        row: Row | None = self.db.execute(
            f"{select(table)} WHERE {key_test(table)}", key
        ).fetchone()
        return row

    def write(self, table: CopiedTable, changes: Sequence[Change], since: int) -> list[Change]:
        """Make these changes and tell the workers. Returns them, and any more that they entailed."""
        name, size = quote(table.name), len(table.key)
        delete = f"DELETE FROM {name} WHERE {key_test(table)}"
        self.db.executemany(delete, [old[:size] for old, _ in changes if old])
        rows, ousted = [new for _, new in changes if new], []
        if table.rowid:
            holder = f"{select(table)} WHERE {table.rowid} = ?"
            ousted = [found for row in rows for found in self.db.execute(holder, row[-1:])]
            self.db.executemany(delete, [row[:size] for row in ousted])
            # D1 has given their rowids to others, so they have been deleted, and perhaps put back.
            backlog.add_lookups(self.db, (Lookup(table.name, row[:size], since) for row in ousted))
        columns = ", ".join(map(quote, table.columns))
        self.db.executemany(
            f"INSERT INTO {name} ({columns}) VALUES ({marks(len(table.columns))})", rows
        )
        written = [*changes, *(Change(row, None) for row in ousted)]
        self._report(table, written, since)
        return written

    def _report(self, table: CopiedTable, changes: Sequence[Change], since: int) -> None:
        """Append the event that a capturing connection would."""
        if changes and (watched := (watch.read_watch(self.db) or {}).get(table.name)):
            # A link can be a rowid that is not copied, where the query does not read it.
            known = [column for column in watched.join_columns if column in table.columns]
            positions = [table.columns.index(column) for column in known]
            images = (tuple(row[p] for p in positions) for pair in changes for row in pair if row)
            distinct = list({packed(image): image for image in images}.values())
            self.append(
                events.encode_batch([events.TableChanges(table.name, known, distinct)]), since
            )

    def append(self, encoded: Iterable[str], since: int) -> None:
        """The events bear the time of D1's commit, so that lag and latency cover the whole way."""
        insert = f"INSERT INTO {outbox.TABLE} (event, created_at) VALUES (?, ?)"
        self.db.executemany(insert, [(event, since) for event in encoded])

    def trim_outbox(self, index_file: Path) -> None:
        """Delete the events that the workers have applied, once there are enough of them."""
        sql = f"SELECT (SELECT max(id) FROM {outbox.TABLE}) - (SELECT min(id) FROM {outbox.TABLE})"
        if self.db.execute(sql).fetchone()[0] >= outbox.TRIM_EVERY:
            outbox.trim(self.db.cursor(), index_file)

    def rows_between(
        self, table: CopiedTable, after: Key | None, last: Key | None, size: int
    ) -> Iterator[list[Row]]:
        """A page at a time. The table may be written between pages."""
        key, width = ", ".join(table.key), len(table.key)
        while True:
            bounds = [(sign, bound) for sign, bound in ((">", after), ("<=", last)) if bound]
            tests = " AND ".join(f"({key}) {sign} ({marks(width)})" for sign, _ in bounds) or "1"
            rows = self.db.execute(
                f"{select(table)} WHERE {tests} ORDER BY {key} LIMIT ?",
                (*(value for _, bound in bounds for value in bound), size),
            ).fetchall()
            yield rows
            if len(rows) < size:
                return
            after = rows[-1][:width]


def select(table: CopiedTable) -> str:
    return f"SELECT {', '.join(map(quote, table.columns))} FROM {quote(table.name)}"


def key_test(table: CopiedTable) -> str:
    return " AND ".join(f"{term} = ?{n}" for n, term in enumerate(table.key, 1))


def _json(value: object) -> str:
    return msgspec.json.encode(value).decode()
