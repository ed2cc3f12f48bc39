"""Counts drift between D1 and the replica, and between the index and D1's projections.

Both are added to the index file's `drift` counter. A difference that a waiting event explains is a
change in flight, and is not drift.
"""

import sqlite3
from collections.abc import Sequence

from ftsync.indexfile import catalog
from ftsync.indexfile.counters import Counters
from ftsync.plan.planner import plannable
from ftsync.plan.schema import Schema
from ftsync.sources.d1.client.throttled import MAX_ROWS, ThrottledClient
from ftsync.sources.d1.client.values import packed
from ftsync.sources.d1.replica import backlog, pull
from ftsync.sources.d1.replica.database import Change, Replica
from ftsync.sources.d1.replica.named_rows import NamedRows, named_by
from ftsync.sources.d1.replica.replica_schema import CopiedTable
from ftsync.storage.connections import write_transaction


def count_entities(index: sqlite3.Connection, name: str, amount: int) -> None:
    """Add to an index's drift. Call this within a write transaction."""
    counters = Counters()
    counters.add("drift", name, amount=amount)
    counters.save(index)


def count_rows(index: sqlite3.Connection | None, replica: Replica, table: str, amount: int) -> None:
    """Add `amount` to the drift counter of every index that reads the table."""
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


def unexplained(
    replica: Replica, table: CopiedTable, written: Sequence[Change], waiting: NamedRows
) -> int:
    """Count the changes, just written by a comparison, that no change in flight accounts for."""
    parents = {name for name, _ in waiting.keys}
    cascaded = [r.child for r in replica.schema.references if r.parent in parents]
    if not written or table.name in replica.schema.with_descendants([*waiting.tables, *cascaded]):
        return 0
    # `find` compares a key as D1 does, with the column's affinity and collation.
    rows = [replica.find(table, k) for (name, _), k in waiting.keys.items() if name == table.name]
    width = len(table.key)
    reported = {packed(row[:width]) for row in rows if row}
    # A deletion is accounted for if a named row has gone, or could have evicted another by REPLACE.
    may_delete = rows and (table.uniques or None in rows)
    return sum(packed(new[:width]) not in reported if new else not may_delete for _, new in written)


def in_flight(replica: Replica, client: ThrottledClient) -> NamedRows:
    """Return the rows that events have named and the replica has not fetched yet.

    If there are too many to list, every table is named. This makes a request if D1 has unread
    events, so it can raise D1Error.
    """
    progress, everything = replica.history(), NamedRows(tables=set(replica.schema.tables))
    lookups = backlog.next_lookups(replica.db, MAX_ROWS)
    events: Sequence[str] = []
    if progress.watermark != progress.seen:
        behind = progress.seen.id - progress.watermark.id
        if behind > client.size:
            return everything
        events = pull.peek(client, progress.watermark.id, behind)
        if len(events) < behind:
            return everything
    if len(lookups) == MAX_ROWS:
        return everything
    waiting = NamedRows(tables=backlog.possibly_stale_tables(replica.db))
    for lookup in lookups:
        if lookup.via == backlog.BY_KEY:
            waiting.keys[lookup.table, packed(lookup.key)] = lookup.key
        else:
            waiting.tables.add(lookup.table)
    for named in (named_by(event, replica) for event in events):
        waiting.tables |= named.tables
        waiting.keys |= named.keys
    return waiting
