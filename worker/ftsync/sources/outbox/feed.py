"""The `Feed` that reads events: the outbox's rows in order, a relay's copies of them, and direct events."""

import logging
import sqlite3

from ftsync.config import Config
from ftsync.sources.interface import Feed
from ftsync.storage.connections import source_errors
from ftsync.sync.intake import Delivery, Intake, take_events
from ftsync.sync.turn import Turn
from ftsync_producers.shared.changes import outbox
from ftsync_producers.shared.sqlite.database import has_table
from ftsync_producers.shared.sqlite.file_stats import FileStats
from ftsync_producers.shared.state import SyncState, now_ms

log = logging.getLogger("ftsync.sync")

# How often the source is polled for commits while the watch list lacks something that an index reads.
UNWATCHED_POLL_MS = 200


class OutboxFeed(Feed):
    def __init__(self, config: Config) -> None:
        self._polls_outbox = config.project.relay.worker
        self._data_version: tuple[sqlite3.Connection, int] | None = None

    def has_news(self, source: sqlite3.Connection, state: SyncState) -> bool:
        if state.polled_at and abs(now_ms() - state.polled_at) > UNWATCHED_POLL_MS:
            return True
        if not (self._polls_outbox and has_table(source, outbox.TABLE)):
            return False
        return outbox.head(source).id > state.watermark

    def take(self, turn: Turn, replaced: bool, delivery: Delivery | None, poll: bool) -> Intake:
        self._check_history(turn, replaced)
        self._poll_unwatched(turn)
        intake = take_events(turn, delivery, poll)
        # A producer whose config says "wal" announces its commits without saying which rows changed.
        if intake.announced:
            intake.lost = "coarse"
        return intake

    def forget(self) -> None:
        self._data_version = None

    def _check_history(self, turn: Turn, replaced: bool) -> None:
        """Reconcile everything if the source was replaced, or its outbox has lost the watermark's row."""
        state, has_outbox = turn.state, turn.plans.has_outbox
        with source_errors(turn.shard):
            broken = replaced or (has_outbox and not outbox.contains(turn.source, state.position))
            if broken and has_outbox:
                state.watermark, state.token = outbox.head(turn.source)
        if broken:
            if state.source_inode is not None:
                log.warning("%s was restored, replaced or reset. Reconciling.", turn.shard.source)
            turn.reconcile_all("broken_history", turn.started_at)

    def _poll_unwatched(self, turn: Turn) -> None:
        """After any commit, reconcile the indexes whose changes the writers do not report."""
        unwatched = [index for index in turn.plans.indexes.values() if index.unwatched]
        is_polled = unwatched or turn.plans.version.reported is None
        turn.state.polled_at = turn.started_at if is_polled else None
        if not unwatched:
            return
        with source_errors(turn.shard):
            version = turn.source, turn.source.execute("PRAGMA data_version").fetchone()[0]
        is_same, self._data_version = version == self._data_version, version
        if not (is_same or turn.state.is_unchanged(FileStats.of(turn.shard.source))):
            for index in unwatched:
                turn.reconcile(index.id, "unwatched", turn.started_at)
