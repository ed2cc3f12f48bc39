"""Keeping track of a source from one connection to the next, and deciding when to scan its pages."""

import time
from contextlib import suppress

from ftsync.sources.wal.follower import FileState, Follower
from ftsync.sources.wal.monitors import MainFileWitness, WalIndexWitness
from ftsync.storage.connections import source_errors
from ftsync.storage.followed import FollowedFile
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.sqlite.file_stats import TICK_NS, FileStat
from ftsync_producers.shared.sqlite.source import SourceConnection
from ftsync_producers.shared.sqlite.wal_index import Header, Position
from ftsync_producers.shared.state import now_ms

# The pause between two audits, per byte of the source. A scan takes about a nanosecond per byte.
AUDIT_MS_PER_BYTE = 20e-6


class Tracker:
    def __init__(self, shard: Shard) -> None:
        self.follower: Follower | None = None
        self.file: FileState | None = None
        """The main file's state at the last `examine`. None if a checkpoint was writing the file."""
        self.scan_cause: str | None = None
        self.is_doubted = False
        """Besides a checkpoint, a program such as `cp` may have written the main file."""
        self._shard = shard
        self._main_witness = MainFileWitness(shard.source)
        self._away: tuple[WalIndexWitness, int] | None = None
        """While the source is closed: the turn since which its wal-index has counted commits."""

    def follow(self, source: SourceConnection) -> Follower:
        if self.follower is None or self.follower.db is not source:
            self.disconnect()
            away, self._away = self._away, None
            counted_since = away[1] if away and away[0].has_lasted(source) else None
            with source_errors(self._shard):
                self.follower = Follower(source, counted_since)
        return self.follower

    def examine(
        self,
        source: FollowedFile[SourceConnection],
        position: Position,
        *,
        for_turn: bool,
        is_last: bool,
    ) -> SourceConnection:
        """Look at the main file, and return a connection with no pages cached from an earlier file."""
        follower = self.follow(source.connection())
        self.file, self.scan_cause, self.is_doubted = self.look(follower, for_turn), None, False
        if self.file is None:
            return follower.db
        self.scan_cause = self._reason_to_scan(follower, position, self.file, is_last)
        if self.scan_cause and self.file.stamp != follower.db.opened_with:
            self.disconnect()
            source.close()  # SQLite would go on with the pages and the schema that it has cached
            follower = self.follow(source.connection())
            self.file = self.look(follower, for_turn)
        return follower.db

    def look(self, follower: Follower, for_turn: bool) -> FileState | None:
        with source_errors(self._shard):
            file = follower.file_state(self._main_witness)
            if for_turn and file and not (file.is_old or file.header.mark.frames):
                time.sleep(TICK_NS / 1e9)  # with an empty WAL, the stamp is all there is to go by
                file = follower.file_state(self._main_witness)
        return file

    def look_while_closed(self, position: Position) -> None:
        with suppress(OSError):
            self._main_witness.agree(self._main_witness.look(), position.stamp)

    def advance(self, position: Position, pinned: Header, seen_at: int, has_scanned: bool) -> None:
        """Move the position to a turn's snapshot, whose changes have all been found."""
        assert self.follower is not None, "it has pinned the snapshot"
        file = self.file
        position.turn += 1
        position.seen_at, position.mark = seen_at, pinned.mark
        position.settled = bool(file and file.is_old and pinned.is_copied)
        position.stamp_is_stale = file is None
        self.follower.start_trail(pinned.mark, position.turn)
        if file is None:
            return
        # Only a connection that has cached nothing of an earlier file can scan for a `cp`.
        if has_scanned and (self.scan_cause or file.stamp == self.follower.db.opened_with):
            position.scanned_stamp, position.scanned_at = file.stamp, seen_at
        elif not position.owes_audit:
            position.scanned_stamp = FileStat() if self.is_doubted else file.stamp
            if self.is_doubted:
                position.doubted_turn, position.doubted_at = position.turn, seen_at
        position.stamp, position.checkpoint = file.stamp, file.header.checkpoint
        position.copied_commits = file.header.mark.commits if file.header.is_copied else None
        self._main_witness.start_from(file.stamp)

    def disconnect(self) -> None:
        """Stop following the connection. Call this before the connection is closed."""
        if follower := self.follower:
            if follower.counted_since is not None and follower.db.is_open:
                self._away = WalIndexWitness(follower.db), follower.counted_since
            follower.close()
            self.follower = None

    def forget(self) -> None:
        """The position has been rolled back."""
        self._main_witness.forget()
        self.disconnect()

    def close(self) -> None:
        self.disconnect()
        self._main_witness.close()
        if self._away:
            self._away[0].close()
            self._away = None

    def _reason_to_scan(
        self, follower: Follower, position: Position, now: FileState, is_last: bool
    ) -> str | None:
        witness = self._main_witness
        witness.agree(now.stamp, position.stamp)
        if now.stamp != position.stamp or witness.saw_write_after(position.stamp):
            if not follower.has_checkpointed(position, now):
                # The application's own checkpoint leaves no trace if it has deleted the WAL since.
                is_new_wal = follower.counted_since is None and not now.header.mark.frames
                return "lost_track" if is_new_wal else "overwritten"
            self.is_doubted = not witness.saw_one_writer()
        has_paused = abs(now_ms() - position.scanned_at) > now.stamp.size * AUDIT_MS_PER_BYTE
        is_owed = self.is_doubted or position.owes_audit
        return "audit" if is_owed and (has_paused or is_last) else None
