"""One shard's session with D1: decides which stages are due, and runs one step of a stage.

All lasting state is in the files, so any process that holds the shard's "d1" lock can take the next
step.
"""

import logging
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext, suppress
from dataclasses import dataclass

from ftsync.config import Config
from ftsync.destinations.registry import destinations_of
from ftsync.indexfile import backlog
from ftsync.indexfile.counters import Counters
from ftsync.sources.d1 import audit, state_file
from ftsync.sources.d1.client.gateway import Answer, Gateway
from ftsync.sources.d1.client.throttled import ThrottledClient
from ftsync.sources.d1.files import Files
from ftsync.sources.d1.replica import compare, drift, history, pull
from ftsync.sources.d1.replica.backlog import Lookup
from ftsync.sources.d1.replica.database import Replica
from ftsync.sources.d1.sender import Sender
from ftsync.sources.d1.state_file import STAGES, SessionState, Stage
from ftsync.storage.connections import write_transaction
from ftsync.storage.damage import is_corruption, reason
from ftsync.storage.locks import locked
from ftsync_producers.shared.changes import outbox
from ftsync_producers.shared.changes.outbox import Position
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.errors import FtsyncError, StorageError
from ftsync_producers.shared.sources.d1 import has_backlog, is_set_up
from ftsync_producers.shared.state import SyncState, now_ms

log = logging.getLogger("ftsync.d1")


@dataclass(frozen=True)
class DueStages:
    state: SessionState
    now: list[Stage]
    later: list[Stage]
    """The stages that have work, but must wait for a back-off or for the bulk rate."""
    pollable: bool
    """The replica is in service and has nothing to pull, so only a poll can find more work."""


class D1Session:
    def __init__(self, config: Config, shard: Shard, gateway: Gateway) -> None:
        self.shard = shard
        self.files = Files(shard)
        self.busy_at = 0
        """When the session last fetched a row."""
        self._poll_ms = round(config.d1.poll_seconds * 1000)
        self._reconcile_seconds = config.settings.schedule.reconcile_seconds
        self._sender = next(d for d in destinations_of(config, shard) if isinstance(d, Sender))
        self._counters = Counters()
        self.is_capped = config.d1.bulk_rows_per_second is not None
        self.clients = {s: ThrottledClient(gateway, shard, s, self._counters) for s in STAGES}
        self._stage_order = list(STAGES)
        """The stage that ran last is at the end, so that no stage starves the others."""
        self._copied_at: int | None = None
        """When the staging replica was first seen to be filled."""
        self._fetched: list[Lookup] | None = None
        self._is_held = False

    def due(self) -> DueStages | None:
        """Return the due stages, or None if another process has the lock or the shard is not set up."""
        if not is_set_up(self.shard):
            return None
        with self.locked(wait=False) as mine:
            return self._due() if mine else None

    def step(self, stage: Stage) -> None:
        """Run one step of the stage, if it is due.

        A failure is recorded in the state file and raised.
        """
        with self.locked():
            if stage not in (due := self._due()).now:
                return
            self._stage_order.append(self._stage_order.pop(self._stage_order.index(stage)))
            try:
                self._step(stage, due.state)
            except Exception as error:
                with suppress(sqlite3.Error):
                    state_file.record_fault(
                        self.files.state_db, stage, explained(error, self.shard)
                    )
                raise
            if stage in due.state.faults:
                log.info("Shard %d can %s again.", self.shard.number, stage)
                state_file.clear_fault(self.files.state_db, stage)

    @contextmanager
    def locked(self, *, wait: bool = True) -> Iterator[bool]:
        """Take the lock, unless this session has it already, and yield whether it is held.

        The requests made meanwhile are counted in the state file on the way out.
        """
        was_held = self._is_held
        with nullcontext(True) if was_held else locked(self.shard, "d1", wait=wait) as mine:
            if mine and not is_set_up(self.shard):
                raise StorageError(f"{self.shard.name}: is not set up. Run `ftsync apply` first.")
            self._is_held = mine
            try:
                yield mine
            except sqlite3.DatabaseError as error:
                if is_corruption(error):
                    self.files.discard_corrupt()
                raise
            finally:
                self._is_held = was_held
                if mine and self._counters:
                    self._account()

    @contextmanager
    def recording_fetches(self) -> Iterator[list[Lookup]]:
        """Yield a list that collects every lookup which the current replica fetches meanwhile."""
        self._fetched = []
        try:
            yield self._fetched
        finally:
            self._fetched = None

    def note_poll(self, answer: Answer | None, started: int, seconds: float, share: float) -> None:
        """Record this shard's part of a shared poll. If the poll failed, a pull becomes due."""
        failed = answer is None or answer.error is not None
        self._counters.add("d1_requests", "poll", "error" if failed else "ok", amount=share)
        self._counters.add("d1_request_seconds", "poll", amount=seconds * share)
        self._counters.add("d1_rows_read", "poll", amount=answer.read if answer else 0)
        heads = answer.rows[0] if answer and not failed else []
        self._note_head(history.position(heads[0]) if heads else None, started)

    def request_pull(self) -> None:
        """Make a pull due, so that the shard checks for events in a request of its own."""
        self._note_head(None, now_ms())

    def close(self) -> None:
        self.files.close()

    def _due(self) -> DueStages:
        state, index = self.files.state(), self.files.index()
        live, has_room = self._in_service(state), self._has_room_for_bulk(state)
        with self.files.staging() as staging:
            replicas = [replica for replica in (live, staging) if replica]
            pulls = (
                audit.is_due(state, self._reconcile_seconds)
                or not replicas
                or (live and self._has_news(live, state))
                or (staging and (pull.is_due(staging) or _is_copied(staging)))
            )
            compares = any(compare.is_due(replica, state.asked_at) for replica in replicas)
        edits = index and self._sender.is_due(index, self._is_current, bulk=False)
        sends = edits or (index and self._sender.is_due(index, self._is_current, bulk=True))
        work = {"pull": pulls, "compare": compares, "publish": sends}
        paced = {"pull": False, "compare": not has_room, "publish": not (has_room or edits)}
        with_work = [stage for stage in self._stage_order if work[stage] or stage in state.faults]
        now = [stage for stage in with_work if not (paced[stage] or state.is_backing_off(stage))]
        later = [stage for stage in with_work if stage not in now]
        return DueStages(state, now, later, live is not None and "pull" not in with_work)

    def _step(self, stage: Stage, state: SessionState) -> None:
        client, index = self.clients[stage], self.files.index()
        # After any fault, the schema and the batch token show what must be repaired.
        audited = (
            stage in state.faults
            or (stage == "publish" and index is not None and self._sender.needs_audit(index))
            or (stage == "pull" and self._must_audit_first(state))
        )
        if audited:
            self._audit(client)
        if stage == "compare":
            self._compare(client)
        elif stage == "publish" and index:
            scheduled_at, bulk = self.files.state().scheduled_at, self._has_room_for_bulk(state)
            self._sender.send(index, client, self._is_current, scheduled_at, bulk)
        elif stage == "pull":
            try:
                self._pull(client, audited)
            except pull.UnknownTableError:
                self._audit(client)
                self._pull(client, audited=True)

    def _audit(self, client: ThrottledClient) -> None:
        started = now_ms()
        head, rows = audit.audit(self.files, client, self._sender, self._reconcile_seconds)
        self._note_head(head, started)
        self.files.update(audited_at=started, audit_rows=rows, poll_ms=self._poll_ms)

    def _note_head(self, head: Position | None, started: int) -> None:
        """Record whether D1 has new events. An unknown `head` counts as new events."""
        with self.locked(wait=False) as mine:
            if mine and (live := self._in_service(self.files.state())):
                progress = live.history()
                column = "heard_at" if head == progress.watermark == progress.seen else "stirred_at"
                self.files.update(**{column: started})

    def _pull(self, client: ThrottledClient, audited: bool) -> None:
        """Pull into the live and the staging replica, and swap them once the staging one is current."""
        state = self.files.state()
        with self.files.staging() as staging:
            # Once the staging replica is filled, pull only into it. Otherwise it might never catch up
            # with the current replica.
            is_copied = staging is not None and _is_copied(staging)
            self._copied_at = (self._copied_at or now_ms() - 1) if is_copied else None
            live = None if is_copied else self._in_service(state)
            if live and self._has_news(live, state):
                may_trim = staging is None and "pull" not in state.faults
                heard_at, fetched = pull.pull(live, client, trim=may_trim, audited=audited)
                self.files.update(heard_at=heard_at or state.heard_at)
                live.trim_outbox(self.shard.index_file)
                self.busy_at = now_ms() if fetched else self.busy_at
                if self._fetched is not None:
                    self._fetched += fetched
            if not (staging and (is_copied or pull.is_due(staging))):
                return
            heard_at, _ = pull.pull(staging, client, trim=False, audited=audited)
            if not (self._copied_at and heard_at and heard_at > self._copied_at):
                return
            if has_backlog(staging.db, self._copied_at):
                return
        self.files.swap()
        self.files.update(heard_at=heard_at, outdated_at=None)
        self._copied_at = None

    def _compare(self, client: ThrottledClient) -> None:
        state = self.files.state()
        with self.files.staging() as staging:
            for replica in (self._in_service(state), staging):
                if replica and compare.is_due(replica, state.asked_at):
                    if result := compare.compare(replica, client, state.asked_at):
                        drift.count_rows(self.files.index(), replica, *result)
                    return

    def _in_service(self, state: SessionState) -> Replica | None:
        """Return the current replica, unless it is missing or does not fit D1's schema."""
        return None if state.outdated_at else self.files.live()

    def _must_audit_first(self, state: SessionState) -> bool:
        """Whether an audit is due, or is needed to start a replica because there is none to pull into."""
        with self.files.staging() as staging:
            has_replica = staging or self._in_service(state)
        return audit.is_due(state, self._reconcile_seconds) or not has_replica

    @staticmethod
    def _has_news(live: Replica, state: SessionState) -> bool:
        return state.stirred_at > state.heard_at or pull.is_due(live)

    def _has_room_for_bulk(self, state: SessionState) -> bool:
        return not self.is_capped or state.paced_to <= now_ms()

    def _is_current(self, generation: int, since: int) -> bool:
        """Whether the generation has every change that D1 had at the time `since`.

        After a restore, the index is out of date until the replica has been compared with D1.
        """
        live, index = self._in_service(self.files.state()), self.files.index()
        if not (live and index) or has_backlog(live.db, since):
            return False
        sync = SyncState.read(index)
        unapplied = f"SELECT 1 FROM {outbox.TABLE} WHERE id > ? AND created_at <= ?"
        oldest = backlog.oldest(index, generation)
        return (
            sync.matches(live.db, self.shard)
            and not live.db.execute(unapplied, (sync.watermark, since)).fetchone()
            and (oldest is None or oldest > since)
        )

    def _account(self) -> None:
        """Save the counters, and the pause that bulk requests have earned."""
        owed = sum(client.take_owed_seconds() for client in self.clients.values())
        with suppress(sqlite3.Error, StorageError), write_transaction(self.files.state_db):
            self._counters.save(self.files.state_db)
            if owed:
                self.files.update(paced_to=now_ms() + round(owed * 1000))


@contextmanager
def open_session(config: Config, shard: Shard) -> Iterator[D1Session]:
    with closing(Gateway(config)) as gateway, closing(D1Session(config, shard, gateway)) as session:
        yield session


def explained(error: Exception, shard: Shard) -> str:
    if isinstance(error, FtsyncError):
        return str(error)
    expected = isinstance(error, sqlite3.Error | OSError)
    return f"{shard.source}: {reason(error)}." if expected else repr(error)


def _is_copied(staging: Replica) -> bool:
    """Whether the staging replica's first copy of every table is finished."""
    return not has_backlog(staging.db, staging.created_at)
