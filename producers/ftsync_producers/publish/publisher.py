"""Putting events in a shard's outbox, and telling the relay about them."""

import logging
import os
import sqlite3
import threading
from collections.abc import Iterable
from contextlib import closing
from functools import partial

from ftsync_producers.publish.announcer import Announcer
from ftsync_producers.publish.describe import narrow
from ftsync_producers.publish.relay import Relay, start_thread
from ftsync_producers.shared.changes import events, outbox
from ftsync_producers.shared.changes.watch import WatchList, read_watch
from ftsync_producers.shared.config.project import Project, Shard
from ftsync_producers.shared.errors import ConfigError, StorageError
from ftsync_producers.shared.sqlite.database import (
    has_table,
    is_missing_table,
    open_existing,
    plain_text,
)
from ftsync_producers.shared.sqlite.sqltext import fold_name

log = logging.getLogger("ftsync.producer")

# How long `report_bypass` waits for the write lock.
LATE_SECONDS = 60.0


def attached_files(db: sqlite3.Connection) -> dict[str, str]:
    """Map the name of each attached schema, including "main", to its file."""
    with plain_text(db):
        return {name: file for _, name, file in sqlite3.Cursor(db).execute("PRAGMA database_list")}


class Publisher:
    """Writes events to outboxes. A producer and all its connections share one publisher."""

    def __init__(self, project: Project) -> None:
        self.project = project
        self.relay = Relay(project)
        self.announcer = Announcer(project)
        self._warned: set[str] = set()
        self._shards: dict[str, Shard] = {}
        self._late: dict[Shard, int] = {}
        self._late_threads: list[threading.Thread] = []

    def warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            log.warning("%s", message)

    def warn_not_a_source(self, file: str) -> None:
        """Warn that a connection's database is not in the config. `file` is empty if it is in memory."""
        if file:
            self.warn_once(
                f"{file} is not among the `databases` of {self.project.path}, "
                "so its changes are not captured."
            )
        else:
            self.warn_once(
                "An in-memory database is never indexed: searches answer from the `databases` of "
                f"{self.project.path}. In tests, use a file, name it there, and call ftsync.catch_up."
            )

    def shard_of(self, file: str) -> Shard | None:
        # Do not cache a miss: the file becomes a source if a symbolic link is pointed at it.
        if file not in self._shards and (shard := self.project.shard_of(file)):
            self._shards[file] = shard
        return self._shards.get(file)

    def append(
        self,
        cursor: sqlite3.Cursor,
        shard: Shard,
        encoded: Iterable[str | bytes],
        schema: str = "main",
    ) -> None:
        numbers = outbox.append(cursor, encoded, schema)
        if outbox.trim_is_due(numbers):
            outbox.trim(cursor, shard.index_file, schema)
        self.relay.expect(shard.number, numbers)

    def publish(self, db: sqlite3.Connection, changes: Iterable[events.Change]) -> None:
        file = attached_files(db)["main"]
        if (shard := self.shard_of(file)) is None:
            raise ConfigError(
                f"{file or 'An in-memory database'} is not among the `databases` of {self.project.path}."
            )
        if not self.project.writers_report:  # workers find changed rows by themselves
            changes = [change for change in changes if isinstance(change, events.Touch)]
            if not changes:
                return
        cursor = sqlite3.Cursor(db)
        counters = outbox.read_counters(cursor)
        try:
            # Take the write lock before reading. Otherwise the caller's next write could fail on a
            # stale snapshot, and `apply` could change the watch list before the event is written.
            cursor.execute(f"DELETE FROM main.{outbox.TABLE} WHERE 0")
            outbox.require_tables(cursor)
        except sqlite3.OperationalError as error:
            if not is_missing_table(error):
                raise
            if self.project.writers_report:
                advice = "`ftsync apply` will index all of it."
                self.warn_once(f"{shard.source} has no outbox yet. {advice}")
            else:
                for touch in (change for change in changes if isinstance(change, events.Touch)):
                    self.announcer.touch(shard.number, events.encode(touch))
            return
        watch = read_watch(db) or {}
        if encoded := [event for change in changes for event in self._encode(db, watch, change)]:
            self.append(cursor, shard, encoded)
        outbox.restore_counters(cursor, *counters)
        self.relay.wake()

    def report_bypass(self, shard: Shard) -> None:
        """Ask for a reconcile, because a commit is bypassing the capturing connection's methods.

        A thread writes the event as soon as that commit releases the write lock.
        """
        self.warn_once(
            "A commit bypassed the capturing connection's own methods, so the indexes are "
            "reconciled in full. Use connection.cursor() and connection.commit()."
        )
        if (
            self._late.get(shard) != os.getpid()
        ):  # otherwise a report is already waiting for the lock
            self._late[shard] = os.getpid()
            if thread := start_thread(partial(self._publish_late, shard), daemon=False):
                running = filter(threading.Thread.is_alive, self._late_threads)
                self._late_threads = [*running, thread]
            else:
                self._give_up(shard, "the interpreter is shutting down")

    def flush(self) -> None:
        for thread in filter(threading.Thread.is_alive, self._late_threads):
            thread.join()
        self.announcer.flush()
        self.relay.wake()

    def _publish_late(self, shard: Shard) -> None:
        try:
            db = open_existing(shard.source, write=True, timeout=LATE_SECONDS, protect=False)
            with closing(db):
                db.execute("BEGIN IMMEDIATE")
                self._late.pop(shard, None)  # a commit after this one needs a report of its own
                if has_table(db, outbox.TABLE):
                    self.append(db.cursor(), shard, [events.ANYTHING_CHANGED])
                db.execute("COMMIT")
            self.relay.wake()
        except (sqlite3.Error, StorageError) as error:
            self._give_up(shard, error)

    def _give_up(self, shard: Shard, reason: object) -> None:
        self._late.pop(shard, None)
        log.error(
            "Cannot report a commit to %s (%s). Run `ftsync verify --repair`.", shard.source, reason
        )

    def _encode(self, db: sqlite3.Connection, watch: WatchList, change: events.Change) -> list[str]:
        if isinstance(change, events.TableChanges):
            return list(events.encode_batch([change]))
        if isinstance(change, events.Touch):
            return [events.encode(change)]
        watched = watch.get(fold_name(change.table))
        if watched is None:
            if has_table(db, change.table):
                return []
            self.warn_once(f"An event names {change.table!r}, which is not a table of the source.")
            return [events.encode(events.RowChange(change.table, {}, {}))]
        narrowed, missing = narrow(change, watched)
        if not (change.before or change.after):
            missing = []  # the writer has asked for a reconcile
        for column in missing:
            self.warn_once(
                f"An event for {change.table!r} lacks a usable {column!r}, so its indexes are "
                "reconciled in full. Include that column in `before` and `after`."
            )
        return [events.encode(narrowed)]
