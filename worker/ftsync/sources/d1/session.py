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
from ftsync.sources.d1.client.throttled import Line
from ftsync.sources.d1.files import Files
from ftsync.sources.d1.replica import compare, drift, history, pull
from ftsync.sources.d1.replica.backlog import Lookup
from ftsync.sources.d1.replica.database import Replica
from ftsync.sources.d1.sender import Sender
from ftsync.sources.d1.state_file import HOPS, Hop, LinkState
from ftsync.storage.connections import write_transaction
from ftsync.storage.damage import is_corruption, reason
from ftsync.storage.locks import locked
from ftsync_producers.shared.changes import outbox
from ftsync_producers.shared.changes.outbox import Position
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.errors import FtsyncError, StorageError
from ftsync_producers.shared.sources.d1 import holds_older, is_set_up
from ftsync_producers.shared.state import SyncState, now_ms

log = logging.getLogger("ftsync.d1")


@dataclass(frozen=True)
class Agenda:
    state: LinkState
    now: list[Hop]
    later: list[Hop]
    """Those that have work, but are backing off or keeping to the bulk rate."""
    pollable: bool


class Link:
    def __init__(self, config: Config, shard: Shard, gateway: Gateway) -> None:
        assert shard.binding
        self.shard = shard
        self.files = Files(shard)
        self.busy_at = 0
        """When it last fetched a row."""
        self._config = config
        self._sender = next(d for d in destinations_of(config, shard) if isinstance(d, Sender))
        self._tally = Counters()
        rate = config.d1.bulk_rows_per_second
        self.is_capped = rate is not None
        self.lines = {hop: Line(gateway, shard.binding, hop, self._tally, rate) for hop in HOPS}
        self._turns = list(HOPS)
        self._copied_at: int | None = None
        self._fetched: list[Lookup] | None = None
        self._is_held = False

    def agenda(self) -> Agenda | None:
        """A look at the files. None while another process has them, or the shard is not set up."""
        if not is_set_up(self.shard):
            return None
        with self.holding(wait=False) as mine:
            return self._agenda() if mine else None

    def step(self, hop: Hop) -> None:
        """Do one request's worth of a hop, if it is due."""
        with self.holding():
            if hop not in (agenda := self._agenda()).now:
                return
            self._turns.append(self._turns.pop(self._turns.index(hop)))
            try:
                self._step(hop, agenda.state)
            except Exception as error:
                with suppress(sqlite3.Error):
                    state_file.record_fault(self.files.link, hop, explained(error, self.shard))
                raise
            if hop in agenda.state.faults:
                log.info("Shard %d can %s again.", self.shard.number, hop)
                state_file.clear_fault(self.files.link, hop)

    @contextmanager
    def holding(self, *, wait: bool = True) -> Iterator[bool]:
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
                if mine and self._tally:
                    self._account()

    @contextmanager
    def noting_fetches(self) -> Iterator[list[Lookup]]:
        """Yields a list that gets every row which the replica fetches meanwhile."""
        self._fetched = []
        try:
            yield self._fetched
        finally:
            self._fetched = None

    def note_poll(self, answer: Answer | None, started: int, seconds: float, share: float) -> None:
        """Take in this shard's part of a poll. With no answer, it is left to ask by itself."""
        failed = answer is None or answer.error is not None
        self._tally.add("d1_requests", "poll", "error" if failed else "ok", amount=share)
        self._tally.add("d1_request_seconds", "poll", amount=seconds * share)
        self._tally.add("d1_rows_read", "poll", amount=answer.read if answer else 0)
        heads = answer.rows[0] if answer and not failed else []
        with self.holding(wait=False) as mine:
            if mine:
                self._note_head(history.position(heads[0]) if heads else None, started)

    def stir(self) -> None:
        """Have it ask for news by itself, in place of a poll."""
        with self.holding(wait=False) as mine:
            if mine:
                self._note_head(None, now_ms())

    def close(self) -> None:
        self.files.close()

    def _agenda(self) -> Agenda:
        state, index = self.files.state(), self.files.index()
        live, has_room = self._in_service(state), self._has_room_for_bulk(state)
        with self.files.draft() as draft:
            copies = [copy for copy in (live, draft) if copy]
            pulls = (
                audit.is_due(state, self._config.settings.schedule.reconcile_seconds)
                or not copies
                or (live and self._has_news(live, state))
                or (draft and (pull.is_due(draft) or _is_copied(draft)))
            )
            compares = any(compare.is_due(copy, state.asked_at) for copy in copies)
        edits = index and self._sender.is_due(index, self._is_current, bulk=False)
        publishes = edits or (index and self._sender.is_due(index, self._is_current, bulk=True))
        work = {"pull": pulls, "compare": compares, "publish": publishes}
        paced = {"pull": False, "compare": not has_room, "publish": not (has_room or edits)}
        due = [hop for hop in self._turns if work[hop] or hop in state.faults]
        now = [hop for hop in due if not (paced[hop] or state.is_resting(hop))]
        later = [hop for hop in due if hop not in now]
        return Agenda(state, now, later, live is not None and "pull" not in due)

    def _step(self, hop: Hop, state: LinkState) -> None:
        line, index = self.lines[hop], self.files.index()
        # Whatever went wrong last time, the schema and the token say what to do about it.
        audited = (
            hop in state.faults
            or (hop == "publish" and index is not None and self._sender.needs_audit(index))
            or (
                hop == "pull"
                and audit.is_due(state, self._config.settings.schedule.reconcile_seconds)
            )
            or (hop == "pull" and self._in_service(state) is None and not self._has_draft())
        )
        if audited:
            self._audit(line)
        if hop == "compare":
            self._compare(line)
        elif hop == "publish" and index:
            scheduled_at, bulk = self.files.state().scheduled_at, self._has_room_for_bulk(state)
            self._sender.send(index, line, self._is_current, scheduled_at, bulk=bulk)
        elif hop == "pull":
            try:
                self._pull(line, audited)
            except pull.UnknownTableError:
                self._audit(line)
                self._pull(line, audited=True)

    def _audit(self, line: Line) -> None:
        started = now_ms()
        reading = audit.audit(
            self.files, line, self._sender, self._config.settings.schedule.reconcile_seconds
        )
        self._note_head(reading.head, started)
        poll_ms = round(self._config.d1.poll_seconds * 1000)
        state_file.update(
            self.files.link, audited_at=started, audit_rows=reading.rows, poll_ms=poll_ms
        )

    def _note_head(self, head: Position | None, started: int) -> None:
        if live := self._in_service(self.files.state()):
            known = live.history()
            column = "heard_at" if head == known.watermark == known.seen else "stirred_at"
            state_file.update(self.files.link, **{column: started})

    def _pull(self, line: Line, audited: bool) -> None:
        state = self.files.state()
        with self.files.draft() as draft:
            # The replica is left alone at the end, or the draft might never be as new as it.
            is_copied = draft is not None and _is_copied(draft)
            self._copied_at = (self._copied_at or now_ms() - 1) if is_copied else None
            live = None if is_copied else self._in_service(state)
            if live and self._has_news(live, state):
                may_trim = draft is None and "pull" not in state.faults
                heard_at, fetched = pull.pull(live, line, trim=may_trim, audited=audited)
                state_file.update(self.files.link, heard_at=heard_at or state.heard_at)
                live.trim_outbox(self.shard.index_file)
                self.busy_at = now_ms() if fetched else self.busy_at
                if self._fetched is not None:
                    self._fetched += fetched
            if not (draft and (is_copied or pull.is_due(draft))):
                return
            heard_at, _ = pull.pull(draft, line, trim=False, audited=audited)
            if not (self._copied_at and heard_at and heard_at > self._copied_at):
                return
            if holds_older(draft.db, self._copied_at):
                return
        self.files.swap()
        state_file.update(self.files.link, heard_at=heard_at, outdated_at=None)
        self._copied_at = None

    def _compare(self, line: Line) -> None:
        state = self.files.state()
        with self.files.draft() as draft:
            for copy in (self._in_service(state), draft):
                if copy and compare.is_due(copy, state.asked_at):
                    for table, rows in compare.compare(copy, line, state.asked_at).items():
                        drift.count_rows(self.files.index(), copy, table, rows)
                    return

    def _in_service(self, state: LinkState) -> Replica | None:
        return None if state.outdated_at else self.files.live()

    def _has_draft(self) -> bool:
        with self.files.draft() as draft:
            return draft is not None

    @staticmethod
    def _has_news(live: Replica, state: LinkState) -> bool:
        return state.stirred_at > state.heard_at or pull.is_due(live)

    def _has_room_for_bulk(self, state: LinkState) -> bool:
        return not self.is_capped or state.paced_to <= now_ms()

    def _is_current(self, generation: int, since: int) -> bool:
        """After a restore, the index is as wrong as D1's rows until the replica has been compared."""
        live, index = self._in_service(self.files.state()), self.files.index()
        if not (live and index) or holds_older(live.db, since):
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
        owed = sum(line.take_owed_seconds() for line in self.lines.values())
        with suppress(sqlite3.Error, StorageError), write_transaction(db := self.files.link):
            self._tally.save(db)
            if owed:
                state_file.update(db, paced_to=now_ms() + round(owed * 1000))


@contextmanager
def open_link(config: Config, shard: Shard) -> Iterator[Link]:
    with closing(Gateway(config)) as gateway, closing(Link(config, shard, gateway)) as link:
        yield link


def explained(error: Exception, shard: Shard) -> str:
    if isinstance(error, FtsyncError):
        return str(error)
    expected = isinstance(error, sqlite3.Error | OSError)
    return f"{shard.source}: {reason(error)}." if expected else repr(error)


def _is_copied(draft: Replica) -> bool:
    return not holds_older(draft.db, draft.created_at)
