"""A D1 database as a source. Its replica has an outbox, so workers follow it like a local source."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from typing import TYPE_CHECKING, Any

from ftsync.config import Config
from ftsync.connector import Meanwhile, QueueJobs, Report
from ftsync.problems import Health
from ftsync.sources.d1 import status
from ftsync.sources.interface import Estimate
from ftsync.sources.outbox.source import OutboxSource
from ftsync.storage.connections import delete_database
from ftsync.storage.locks import SetUpMark, locked
from ftsync.verdict import Verdict
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.errors import StorageError
from ftsync_producers.shared.sources.d1 import is_set_up, state_path, until_pulled

if TYPE_CHECKING:
    from ftsync.sync.define import Resolved


class D1Source(OutboxSource):
    file_format = 3
    queue = "d1"
    metrics = status.METRICS

    @classmethod
    def jobs(cls, config: Config, shards: Sequence[Shard]) -> QueueJobs:
        from ftsync.sources.d1.jobs import D1Jobs

        return D1Jobs(config, shards)

    def check_credentials(self) -> None:
        from ftsync.sources.d1.client.gateway import require_token

        require_token()

    def describe_capture(self) -> str:
        return "not used, since D1's writers insert their own events"

    @contextmanager
    def planning(self) -> Iterator[sqlite3.Connection]:
        """Yield an empty replica to plan the queries on, since they will run on a replica."""
        from ftsync.sources.d1 import planning
        from ftsync.sources.d1.replica import database

        self._plan = planning.ApplyPlan(self.config, self.shard)
        with closing(sqlite3.connect(":memory:")) as empty:
            database.create_schema(empty, self._plan.schema)
            yield empty

    def propose(
        self, source: sqlite3.Connection, resolved: Sequence[Resolved]
    ) -> tuple[list[str], list[str]]:
        return self._plan.changes, self._plan.notes

    def explain(self) -> tuple[dict[str, Any], list[str]]:
        return self._plan.explain()

    def estimate(self, resolved: Sequence[Resolved], actions: Mapping[str, str]) -> Estimate:
        from ftsync.sources.d1.estimate import estimate

        return estimate(self._plan, resolved, actions)

    def prepare(self, resolved: Sequence[Resolved]) -> None:
        self._plan.prepare()

    def pull(self, *, for_apply: bool = False) -> None:
        from ftsync.sources.d1.session import open_session
        from ftsync.sources.d1.waiting import drive, until_copied

        with open_session(self.config, self.shard) as session:
            drive(session, (until_copied if for_apply else until_pulled)(self.shard))

    def is_set_up(self, mark: SetUpMark) -> bool:
        return is_set_up(self.shard)

    def examine_remote(self, health: Health, *, for_search: bool) -> None:
        if is_set_up(self.shard):
            status.examine(self.shard, health, for_search)

    def report(self, index: sqlite3.Connection | None, health: Health, report: Report) -> None:
        with suppress(StorageError, sqlite3.Error):  # the health check has reported it
            status.add_to(report, self.shard, health)

    def verify(self, repair: bool, meanwhile: Meanwhile) -> list[Verdict]:
        from ftsync.sources.d1.session import open_session
        from ftsync.sources.d1.verify import verify_replica

        with open_session(self.config, self.shard) as session:
            return verify_replica(session, repair)

    def removing(self) -> AbstractContextManager[object]:
        has_files = self.shard.source.parent.exists()
        return locked(self.shard, "d1", wait=True) if has_files else nullcontext()

    def remove(self) -> tuple[list[str], list[str]]:
        from ftsync.sources.d1.files import staging_path

        removed = [str(self.shard.source)] if self.shard.source.exists() else []
        for path in (state_path(self.shard), staging_path(self.shard), self.shard.source):
            delete_database(path)
        return removed, []
