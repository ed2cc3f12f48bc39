"""D1's `search_projections` as a destination, and as the sending stage of the shard's D1 session."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from functools import partial
from sqlite3 import Connection, DatabaseError
from typing import Any

from ftsync.connector import Meanwhile
from ftsync.destinations.d1 import description, edge, entity_types, removal, sender, token, unsent
from ftsync.destinations.d1.description import Description
from ftsync.destinations.d1.verify import verify_sent
from ftsync.destinations.interface import Destination
from ftsync.errors import EntityError
from ftsync.indexes.generation import Generation
from ftsync.indexes.spec import IndexSpec
from ftsync.indexes.store import Record
from ftsync.indexfile.files import open_index
from ftsync.plan.schema import Schema
from ftsync.sources.d1.client.gateway import Statement
from ftsync.sources.d1.client.throttled import open_client
from ftsync.sources.d1.sender import Sender
from ftsync.sources.d1.session import open_session
from ftsync.sources.d1.waiting import drive
from ftsync.storage.connections import snapshot, write_transaction
from ftsync.sync.define import Resolved
from ftsync.text.folding import fold
from ftsync.verdict import Verdict
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.errors import StorageError
from ftsync_producers.shared.sources.d1 import until_sent
from ftsync_producers.shared.sqlite.database import has_table
from ftsync_producers.shared.values import Key, dump_json

log = logging.getLogger("ftsync.d1")

# D1 allows 2 MB in a row or a parameter. A projection travels as JSON, with its folded copy.
MAX_BYTES = 1_900_000
# A text of up to this many characters stays within that limit, however it is escaped or folded.
_SURELY_FITS = 40_000


class D1Destination(Destination, Sender):
    """Every D1 shard has this destination. With `publish = false` it deletes what was sent before."""

    file_format = 3
    takes_unindexed = False
    is_due = staticmethod(sender.is_due)
    send = staticmethod(sender.send)
    compare_again = staticmethod(entity_types.compare_again)

    def propose(
        self, source: Connection, resolved: Sequence[Resolved]
    ) -> tuple[list[str], list[str]]:
        sent = [pair for pair in resolved if self._sends(pair[0].spec)]
        with open_client(self.config, self.shard) as client:
            notes = [edge.note(client, Schema(source), *pair) for pair in sent]
        return [], list(filter(None, notes))

    def prepare(self, resolved: Sequence[Resolved]) -> None:
        """Store each index's definition in D1.

        A Cloudflare Worker can then search the user's tables while the replica is first filled.
        """
        if any(map(self._sends, self.config.indexes.values())):
            statements = [description.initial(d) for d, _ in resolved if self._sends(d.spec)]
            statements.append(description.withdrawal_of_strays(self.config.indexes))
            with open_session(self.config, self.shard) as session, session.locked():
                session.clients["publish"].run(statements)

    def activate(self, index: Connection) -> None:
        unsent.switch(index, self.config.d1.publish)

    def takes(self, index: Connection, generation: Generation) -> bool:
        return generation.definition.spec.has_projections and unsent.is_enabled(index)

    def check(self, record: Record) -> None:
        for locale, _, text in record:
            if len(text) > _SURELY_FITS and len(dump_json([text, fold(text)])) > MAX_BYTES:
                raise EntityError(
                    f"a text in {locale} is too large for D1: with its folded copy it may take "
                    f"{MAX_BYTES:,} bytes"
                )

    def changed(
        self, index: Connection, generation: Generation, keys: Sequence[Key], since: int, bulk: bool
    ) -> None:
        # Nothing is queued during a backfill. A generation is compared with D1 once it is ready.
        if generation.ready:
            columns = [f"?{n + 1}" for n in range(len(generation.definition.key))]
            sql = f"SELECT {unsent.remote_id_sql(columns)}"
            ids = [index.execute(sql, key).fetchone()[0] for key in keys]
            unsent.enqueue(index, generation.name, ids, since, bulk)

    def backlog(self, index: Connection) -> tuple[int, int | None]:
        if not has_table(index, "publication"):
            return 0, None
        count, since = index.execute(
            """SELECT (SELECT count(*) FROM unpublished), min(since) FROM (
                   SELECT min(since) AS since FROM unpublished WHERE bulk = 0
                   UNION ALL SELECT min(since) FROM unpublished WHERE bulk = 1
                   UNION ALL SELECT since FROM published)"""
        ).fetchone()
        return count, since

    def flush(self, meanwhile: Meanwhile) -> None:
        with open_session(self.config, self.shard) as session:
            drive(session, _until_described(self.shard), meanwhile)

    def verify(self, repair: bool, meanwhile: Meanwhile) -> list[Verdict]:
        with open_session(self.config, self.shard) as session:
            return verify_sent(session, repair, partial(self.flush, meanwhile))

    def remove(self) -> tuple[list[str], list[str]]:
        with open_client(self.config, self.shard) as client:
            return removal.remove_sent(client, self.config.d1.publish)

    def needs_audit(self, index: Connection) -> bool:
        return not token.is_settled(index)

    def audit_statements(self, index: Connection) -> list[Statement]:
        with snapshot(index):
            return [token.READ, description.READ] if entity_types.read(index) else []

    def take_audit(self, index: Connection, rows: list[Any], on_restore: Callable[[], Any]) -> None:
        tokens, descriptions = rows
        remote_token = tokens[0][0] if tokens else None
        is_own = token.is_own(index, remote_token)
        if token.is_matched(index) and not is_own:
            message = "%s was restored, or another ftsync publishes to it. Comparing everything."
            log.warning(message, self.shard.name)
            on_restore()
        in_d1 = {name: Description(*rest) for name, *rest, _ in descriptions}
        empty = {name for name, *_, has_rows in descriptions if not has_rows}
        with write_transaction(index):
            if not is_own:
                entity_types.start_over(index, in_d1)
            token.note(index, remote_token)
            for name, entity_type in entity_types.read(index).items():
                if entity_type.sent != in_d1.get(name):
                    entity_types.note_sent(index, name, in_d1.get(name))
                if name in empty and entity_types.should_have_rows(index, entity_type):
                    entity_types.start_over(index, [])

    def _sends(self, spec: IndexSpec) -> bool:
        return self.config.d1.publish and spec.has_projections


def _until_described(shard: Shard) -> Iterator[None]:
    """Yield until everything is sent, including the latest description of each index."""
    yield from until_sent(shard)
    while True:
        with suppress(StorageError, DatabaseError), closing(open_index(shard)) as db:
            if sender.has_described(db):
                return
        yield
