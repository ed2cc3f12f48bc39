"""One shard's traffic with D1: which hops are due, and doing one request of a hop.

All that matters is in the files, so any process that holds the lock can take the next step.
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
    """Those that have work, but are backing off or keeping to the bulk rate."""
    pollable: bool


class D1Session:
    def __init__(self, config: Config, shard: Shard, gateway: Gateway) -> None:
        assert shard.binding
        self.shard = shard
        self.files = Files(shard)
        self.busy_at = 0
        """When it last fetched a row."""
        self._config = config
        self._sender = next(d for d in destinations_of(config, shard) if isinstance(d, Sender))
        self._counters = Counters()
        rate = config.d1.bulk_rows_per_second
        self.is_capped = rate is not None
        self.clients = {
            stage: ThrottledClient(gateway, shard.binding, stage, self._counters, rate)
            for stage in STAGES
        }
        self._stage_order = list(STAGES)
        self._copied_at: int | None = None
        self._fetched: list[Lookup] | None = None
        self._is_held = False

    def due(self) -> DueStages | None:
        """A look at the files. None while another process has them, or the shard is not set up."""
        if not is_set_up(self.shard):
            return None
        with self.locked(wait=False) as mine:
            return self._due() if mine else None

    def step(self, stage: Stage) -> None:
        """Do one request's worth of a hop, if it is due."""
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
        """Take the lock, unless it is held already, and then account for the requests made."""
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
        """Yields a list that gets every row which the replica fetches meanwhile."""
        self._fetched = []
        try:
            yield self._fetched
        finally:
            self._fetched = None

    def note_poll(self, answer: Answer | None, started: int, seconds: float, share: float) -> None:
        """Take in this shard's part of a poll. With no answer, it is left to ask by itself."""
        failed = answer is None or answer.error is not None
        self._counters.add("d1_requests", "poll", "error" if failed else "ok", amount=share)
        self._counters.add("d1_request_seconds", "poll", amount=seconds * share)
        self._counters.add("d1_rows_read", "poll", amount=answer.read if answer else 0)
        heads = answer.rows[0] if answer and not failed else []
        with self.locked(wait=False) as mine:
            if mine:
                self._note_head(history.position(heads[0]) if heads else None, started)

    def request_pull(self) -> None:
        """Have it ask for news by itself, in place of a poll."""
        with self.locked(wait=False) as mine:
            if mine:
                self._note_head(None, now_ms())

    def close(self) -> None:
        self.files.close()

    def _due(self) -> DueStages:
        state, index = self.files.state(), self.files.index()
        live, has_room = self._in_service(state), self._has_room_for_bulk(state)
        with self.files.staging() as staging:
            replicas = [replica for replica in (live, staging) if replica]
            pulls = (
                audit.is_due(state, self._config.settings.schedule.reconcile_seconds)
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
        # Whatever went wrong last time, the schema and the token say what to do about it.
        audited = (
            stage in state.faults
            or (stage == "publish" and index is not None and self._sender.needs_audit(index))
            or (
                stage == "pull"
                and audit.is_due(state, self._config.settings.schedule.reconcile_seconds)
            )
            or (stage == "pull" and self._in_service(state) is None and not self._has_staging())
        )
        if audited:
            self._audit(client)
        if stage == "compare":
            self._compare(client)
        elif stage == "publish" and index:
            scheduled_at, bulk = self.files.state().scheduled_at, self._has_room_for_bulk(state)
            self._sender.send(index, client, self._is_current, scheduled_at, bulk=bulk)
        elif stage == "pull":
            try:
                self._pull(client, audited)
            except pull.UnknownTableError:
                self._audit(client)
                self._pull(client, audited=True)

    def _audit(self, client: ThrottledClient) -> None:
        started = now_ms()
        reading = audit.audit(
            self.files, client, self._sender, self._config.settings.schedule.reconcile_seconds
        )
        self._note_head(reading.head, started)
        poll_ms = round(self._config.d1.poll_seconds * 1000)
        state_file.update(
            self.files.state_db, audited_at=started, audit_rows=reading.rows, poll_ms=poll_ms
        )

    def _note_head(self, head: Position | None, started: int) -> None:
        if live := self._in_service(self.files.state()):
            known = live.history()
            column = "heard_at" if head == known.watermark == known.seen else "stirred_at"
            state_file.update(self.files.state_db, **{column: started})

    def _pull(self, client: ThrottledClient, audited: bool) -> None:
        state = self.files.state()
        with self.files.staging() as staging:
            # The replica is left alone at the end, or the draft might never be as new as it.
            is_copied = staging is not None and _is_copied(staging)
            self._copied_at = (self._copied_at or now_ms() - 1) if is_copied else None
            live = None if is_copied else self._in_service(state)
            if live and self._has_news(live, state):
                may_trim = staging is None and "pull" not in state.faults
                heard_at, fetched = pull.pull(live, client, trim=may_trim, audited=audited)
                state_file.update(self.files.state_db, heard_at=heard_at or state.heard_at)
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
        state_file.update(self.files.state_db, heard_at=heard_at, outdated_at=None)
        self._copied_at = None

    def _compare(self, client: ThrottledClient) -> None:
        state = self.files.state()
        with self.files.staging() as staging:
            for replica in (self._in_service(state), staging):
                if replica and compare.is_due(replica, state.asked_at):
                    for table, rows in compare.compare(replica, client, state.asked_at).items():
                        drift.count_rows(self.files.index(), replica, table, rows)
                    return

    def _in_service(self, state: SessionState) -> Replica | None:
        return None if state.outdated_at else self.files.live()

    def _has_staging(self) -> bool:
        with self.files.staging() as staging:
            return staging is not None

    @staticmethod
    def _has_news(live: Replica, state: SessionState) -> bool:
        return state.stirred_at > state.heard_at or pull.is_due(live)

    def _has_room_for_bulk(self, state: SessionState) -> bool:
        return not self.is_capped or state.paced_to <= now_ms()

    def _is_current(self, generation: int, since: int) -> bool:
        """After a restore, the index is as wrong as D1's rows until the replica has been compared."""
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
        owed = sum(client.take_owed_seconds() for client in self.clients.values())
        with suppress(sqlite3.Error, StorageError), write_transaction(db := self.files.state_db):
            self._counters.save(db)
            if owed:
                state_file.update(db, paced_to=now_ms() + round(owed * 1000))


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
    return not has_backlog(staging.db, staging.created_at)
