"""Counting the drift of the two hops to D1 in the index file, beside the drift of the index itself."""

import sqlite3
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from ftsync.indexfile import catalog
from ftsync.indexfile.counters import Counters
from ftsync.plan.planner import plannable
from ftsync.plan.schema import Schema
from ftsync.sources.d1.client.throttled import MAX_ROWS, ThrottledClient
from ftsync.sources.d1.client.values import packed
from ftsync.sources.d1.replica import backlog, pull
from ftsync.sources.d1.replica.backlog import BY_KEY
from ftsync.sources.d1.replica.database import Change, Replica
from ftsync.sources.d1.replica.named_rows import named_by
from ftsync.sources.d1.replica.replica_schema import CopiedTable
from ftsync.storage.connections import write_transaction
from ftsync_producers.shared.values import Key


def count_entities(index: sqlite3.Connection, name: str, amount: int) -> None:
    """Call it within a write transaction."""
    counters = Counters()
    counters.add("drift", name, amount=amount)
    counters.save(index)


def count_rows(index: sqlite3.Connection | None, replica: Replica, table: str, amount: int) -> None:
    """Each wrong row of the replica counts once for every index that reads its table."""
    if index is None or not amount:
        return
    schema = Schema(replica.db)
    readers = {
        definition.name
        for definition in catalog.definitions(index)
        for plan in plannable(schema, [(definition.spec.query, definition.spec.key)])
        if table in plan.reads
    }
    with write_transaction(index):
        for name in readers:
            count_entities(index, name, amount)


@dataclass
class InFlight:
    """The changes that events have reported, and that the replica does not have yet."""

    tables: set[str]
    """Those in which any row may have changed."""
    keys: dict[str, list[Key]] = field(default_factory=lambda: defaultdict(list))

    def unexplained(self, replica: Replica, table: CopiedTable, written: Sequence[Change]) -> int:
        """How many of these changes, which a comparison has just written, no event accounts for."""
        schema = replica.schema
        cascaded = [each.child for each in schema.references if each.parent in self.keys]
        if not written or table.name in schema.with_descendants([*self.tables, *cascaded]):
            return 0
        width, named = len(table.key), self.keys.get(table.name, [])
        # `find` compares a key as D1 does, with the column's affinity and collation.
        rows = [replica.find(table, key) for key in named]
        reported = {packed(row[:width]) for row in rows if row}
        # A deletion is accounted for if a named row has gone, or could have evicted another by REPLACE.
        may_delete = named and (table.uniques or None in rows)
        return sum(
            packed(new[:width]) not in reported if new else not may_delete for _, new in written
        )


def in_flight(replica: Replica, client: ThrottledClient) -> InFlight:
    """Takes a request if D1 has events that are still to be pulled. Raises D1Error."""
    known, everything = replica.history(), InFlight(set(replica.schema.tables))
    lookups = backlog.next_lookups(replica.db, MAX_ROWS)
    events: Sequence[str] = []
    if known.watermark != known.seen:
        behind = known.seen.id - known.watermark.id
        if behind > client.size:
            return everything
        events = pull.peek(client, known.watermark.id, behind)
        if len(events) < behind:
            return everything
    if len(lookups) == MAX_ROWS:
        return everything
    found = InFlight(backlog.possibly_stale_tables(replica.db))
    for lookup in lookups:
        if lookup.via == BY_KEY:
            found.keys[lookup.table].append(lookup.key)
        else:
            found.tables.add(lookup.table)
    for named in (named_by(event, replica) for event in events):
        found.tables |= named.tables
        for (table, _), key in named.keys.items():
            found.keys[table].append(key)
    return found
