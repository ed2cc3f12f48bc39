"""Setting a source up so that its writers report their changes in the outbox."""

from __future__ import annotations

import sqlite3
from collections.abc import Sequence
from contextlib import closing
from typing import TYPE_CHECKING

from ftsync.sources.interface import Feed, Source
from ftsync.storage.connections import open_source, source_errors, write_transaction
from ftsync.storage.locks import SetUpMark
from ftsync_producers.shared.changes import events, outbox, watch
from ftsync_producers.shared.errors import StorageError
from ftsync_producers.shared.sqlite.database import has_table
from ftsync_producers.shared.sqlite.source import CHECKSUMS, SourceConnection

if TYPE_CHECKING:
    from ftsync.plan.planner import Query
    from ftsync.sync.define import Resolved


class OutboxSource(Source):
    after_switch = "restart the writers, so that they report changes"

    def feed(self) -> Feed:
        from ftsync.sources.outbox.feed import OutboxFeed

        return OutboxFeed(self.config)

    def describe_capture(self) -> str:
        from ftsync_producers.capture.mode import coarse_reason

        return f"coarse, because {why}" if (why := coarse_reason()) else "exact"

    def propose(
        self, source: sqlite3.Connection, resolved: Sequence[Resolved]
    ) -> tuple[list[str], list[str]]:
        from ftsync.plan.planner import watch_for

        if isinstance(source, SourceConnection) and source.has_checksums:
            raise StorageError(
                f'{self.shard.source}: {CHECKSUMS}. Set capture = "wal", which only reads.'
            )
        changes = []
        if not has_table(source, outbox.TABLE):
            changes += [f"add the table {outbox.TABLE}, which holds events until they are applied"]
        if (watched := watch.read_watch(source)) != watch_for([plan for _, plan in resolved]):
            verb = "add" if watched is None else "update"
            changes += [f"{verb} the table {watch.TABLE}, which tells writers what to report"]
        return changes, []

    def watch(self, queries: Sequence[Query]) -> None:
        from ftsync.plan.planner import plannable, watch_for
        from ftsync.plan.schema import Schema

        with closing(open_source(self.shard, write=True)) as source, source_errors(self.shard):
            current = outbox.watch_list(source)
            if current == (wanted := watch_for(plannable(Schema(source), queries))):
                return
            with write_transaction(source):
                if not has_table(source, outbox.TABLE):
                    source.execute(outbox.CREATE)
                if not outbox.head(source).id:
                    outbox.append(source.cursor(), [events.NOTHING_CHANGED])
                watch.write_watch(source, wanted)

    def is_set_up(self, mark: SetUpMark) -> bool:
        with self.planning() as source:
            return has_table(source, outbox.TABLE)
