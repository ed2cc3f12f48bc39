"""Deciding when the WAL does not tell the whole story, so that every page has to be scanned.

The WAL lists the pages that SQLite wrote, but a program such as `cp` writes the main file directly.
So before each turn, `examine` compares the main file's stat with the one in the stored `Position`.
If the file has changed and no checkpoint explains that, the turn does a page scan. If a checkpoint
explains it but the file monitor cannot rule out a second writer, an audit is owed: a page scan that
may be deferred, so that audits take a small share of the time. After the turn, `advance` updates
the position.

A `Follower` lasts for one connection. The tracker lasts longer, and carries what is known over to
the next connection.
"""

import time
from contextlib import suppress

from ftsync.sources.interface import Purpose
from ftsync.sources.wal.follower import Follower, MainFileState
from ftsync.sources.wal.monitors import MainFileMonitor, WalIndexMonitor
from ftsync.storage.connections import source_errors
from ftsync.storage.followed import FollowedFile
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.sqlite.file_stats import TICK_NS, FileStat
from ftsync_producers.shared.sqlite.source import SourceConnection
from ftsync_producers.shared.sqlite.wal_index import Header, Position
from ftsync_producers.shared.state import now_ms

# The pause between two audits, per byte of the source. A page scan takes about a nanosecond per byte,
# so audits take about a twentieth of the time.
AUDIT_MS_PER_BYTE = 20e-6


class Tracker:
    def __init__(self, shard: Shard) -> None:
        self.follower: Follower | None = None
        self.file: MainFileState | None = None
        """The main file's state at the last `examine`. None if a checkpoint was writing the file."""
        self.scan_cause: str | None = None
        """Why the next turn must scan every page, as a label of the `page_scans` counter."""
        self.needs_audit = False
        """A checkpoint wrote the main file, and a program such as `cp` may have written it too."""
        self._shard = shard
        self._main_monitor = MainFileMonitor(shard.source)
        self._while_closed: tuple[WalIndexMonitor, int] | None = None
        """Set while the source is closed: a monitor of its wal-index, and the last `counted_since`."""

    def follow(self, source: SourceConnection) -> Follower:
        """Return the follower of this connection, and create it if the connection is new."""
        if self.follower is None or self.follower.db is not source:
            self.disconnect()
            closed, self._while_closed = self._while_closed, None
            counted_since = closed[1] if closed and closed[0].has_lasted(source) else None
            with source_errors(self._shard):
                self.follower = Follower(source, counted_since)
        return self.follower

    def examine(
        self, source: FollowedFile[SourceConnection], position: Position, purpose: Purpose
    ) -> SourceConnection:
        """Decide whether a page scan is needed, and return the connection to use.

        If the main file may have been overwritten, that is a new connection, with nothing cached.
        """
        for_turn, is_last = purpose != "look", purpose == "last turn"
        follower = self.follow(source.connection())
        self.file, self.scan_cause, self.needs_audit = self.look(follower, for_turn), None, False
        if self.file is None:
            return follower.db
        self.scan_cause = self._reason_to_scan(follower, position, self.file, is_last)
        if self.scan_cause and self.file.stat != follower.db.opened_with:
            self.disconnect()
            source.close()  # or SQLite would keep using its cached pages and schema
            follower = self.follow(source.connection())
            self.file = self.look(follower, for_turn)
        return follower.db

    def look(self, follower: Follower, for_turn: bool) -> MainFileState | None:
        with source_errors(self._shard):
            file = follower.main_file_state(self._main_monitor)
            if for_turn and file and not (file.is_old or file.header.commit.frames):
                # With an empty WAL only the stat can show a later write, so let the clock tick first.
                time.sleep(TICK_NS / 1e9)
                file = follower.main_file_state(self._main_monitor)
        return file

    def look_while_closed(self, position: Position) -> None:
        with suppress(OSError):
            self._main_monitor.skip_if_recorded(self._main_monitor.look(), position.main_stat)

    def advance(self, position: Position, pinned: Header, seen_at: int, has_scanned: bool) -> None:
        """Move the position to a turn's snapshot, whose changes have all been found."""
        assert self.follower is not None, "the follower has pinned the snapshot"
        file = self.file
        position.turn += 1
        position.seen_at, position.commit = seen_at, pinned.commit
        position.is_in_main_file = bool(file and file.is_old and pinned.is_copied)
        position.stat_is_stale = file is None
        self.follower.collect_pages_from(pinned.commit, position.turn)
        if file is None:
            return
        # A page scan counts as an audit only if the connection has cached nothing from an overwritten
        # file.
        if has_scanned and (self.scan_cause or file.stat == self.follower.db.opened_with):
            position.verified_stat, position.scanned_at = file.stat, seen_at
        elif not position.owes_audit:
            position.verified_stat = FileStat() if self.needs_audit else file.stat
            if self.needs_audit:
                position.audit_needed_turn, position.audit_needed_at = position.turn, seen_at
        position.main_stat, position.checkpoint = file.stat, file.header.checkpoint
        position.copied_commits = file.header.commit.commits if file.header.is_copied else None
        self._main_monitor.start_from(file.stat)

    def disconnect(self) -> None:
        """Stop following the connection. Call this before the connection is closed."""
        if follower := self.follower:
            if follower.counted_since is not None and follower.db.is_open:
                self._while_closed = WalIndexMonitor(follower.db), follower.counted_since
            follower.close()
            self.follower = None

    def forget(self) -> None:
        """Discard what relied on the last turn's position, since that turn has been rolled back."""
        self._main_monitor.forget()
        self.disconnect()

    def close(self) -> None:
        self.disconnect()
        self._main_monitor.close()
        if self._while_closed:
            self._while_closed[0].close()
            self._while_closed = None

    def _reason_to_scan(
        self, follower: Follower, position: Position, now: MainFileState, is_last: bool
    ) -> str | None:
        monitor = self._main_monitor
        monitor.skip_if_recorded(now.stat, position.main_stat)
        if now.stat != position.main_stat or monitor.saw_write_after(position.main_stat):
            if not follower.has_checkpointed(position, now):
                # If the WAL is new, the application may have checkpointed and deleted the old WAL,
                # which leaves no trace of the checkpoint.
                is_new_wal = follower.counted_since is None and not now.header.commit.frames
                return "lost_track" if is_new_wal else "overwritten"
            self.needs_audit = not monitor.saw_one_writer()
        is_pause_over = abs(now_ms() - position.scanned_at) > now.stat.size * AUDIT_MS_PER_BYTE
        is_owed = self.needs_audit or position.owes_audit
        return "audit" if is_owed and (is_pause_over or is_last) else None
