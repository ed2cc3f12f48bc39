"""The `Source` for `capture = "wal"`: what `apply`, `status` and the health check need."""

from __future__ import annotations

import sqlite3
import statistics
from collections.abc import Sequence
from typing import TYPE_CHECKING

from ftsync.connector import Report
from ftsync.indexfile import meta
from ftsync.problems import Health
from ftsync.sources.interface import Feed, Source
from ftsync.sources.wal import lag
from ftsync_producers.shared.changes import outbox, watch
from ftsync_producers.shared.sqlite.database import has_table
from ftsync_producers.shared.sqlite.source import SourceConnection
from ftsync_producers.shared.sqlite.wal_index import Position
from ftsync_producers.shared.state import SyncState, now_ms

if TYPE_CHECKING:
    from ftsync.sync.define import Resolved

# `status` warns of longer page scans, which outweigh the time to notice and index a write.
SLOW_SCAN_MS = 30


class WalSource(Source):
    file_format = 2
    cost_outside_wal_mode = "each commit costs a page scan, and "

    def feed(self) -> Feed:
        from ftsync.sources.wal.feed import WalFeed

        return WalFeed(self.shard)

    def describe_capture(self) -> str:
        return "exact, from the WAL"

    def propose(
        self, source: sqlite3.Connection, resolved: Sequence[Resolved]
    ) -> tuple[list[str], list[str]]:
        note = (
            f"{self.shard.source} keeps its outbox, since other writers may insert into it. Once none "
            f"does: DROP TABLE {outbox.TABLE}; DROP TABLE {watch.TABLE};"
        )
        return [], [note] if has_table(source, outbox.TABLE) else []

    def activate(self, index: sqlite3.Connection) -> None:
        meta.put(index, "wal", Position(seen_at=now_ms()))

    def deactivate(self, index: sqlite3.Connection) -> None:
        from ftsync.sources.wal.shadow import shadows_for

        meta.delete(index, "wal")
        shadows_for(index, ())

    def examine(self, source: SourceConnection | None, state: SyncState, health: Health) -> None:
        if source and state.wal:
            health.pending_events, since = lag.waiting(self.shard, source, state.wal)
            health.add_waiting(since)
        else:
            lag.note_current(self.shard)

    def report(self, index: sqlite3.Connection | None, health: Health, report: Report) -> None:
        from ftsync.sources.wal.shadow import total_size

        if not (index and (position := SyncState.read(index).wal)):
            return
        report.shadow_bytes = total_size(index)
        if not (self.config.settings.release_source and len(position.reopening_ms) > 2):
            return
        usual_ms = statistics.median(position.reopening_ms)
        if usual_ms > SLOW_SCAN_MS and not meta.has_flag(index, "not_in_wal_mode"):
            report.warnings.append(
                f"{self.shard.name} is closed by the application between writes, so most of the time "
                f"to index one goes to a page scan ({usual_ms:,.0f} ms). Keep a connection open in "
                "the application, or set release_source = false."
            )
