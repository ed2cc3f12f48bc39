"""One request of the pull stage: it fetches the queued rows, and reads the next events.

An event only names rows. They are queued as lookups, and the next request fetches them.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from ftsync.sources.d1.client import values
from ftsync.sources.d1.client.gateway import Statement
from ftsync.sources.d1.client.throttled import ThrottledClient
from ftsync.sources.d1.client.values import Row, packed
from ftsync.sources.d1.replica import backlog, history, unreported
from ftsync.sources.d1.replica.backlog import BY_KEY, Lookup
from ftsync.sources.d1.replica.database import Change, History, Replica
from ftsync.sources.d1.replica.named_rows import named_by
from ftsync.sources.d1.replica.replica_schema import CopiedTable, ReplicaSchema
from ftsync.storage.connections import write_transaction
from ftsync_producers.shared.changes import outbox
from ftsync_producers.shared.changes.events import MAX_EVENT_BYTES
from ftsync_producers.shared.sqlite.sqltext import quote
from ftsync_producers.shared.state import now_ms

# Stop reading events while this many lookups are queued.
MAX_LOOKUPS = 20_000
# Each group takes a statement, and a whole batch must end within D1's 30 s.
MAX_GROUPS = 40
# If a group of parents has this many children, comparing the child table costs no more.
MAX_CHILDREN = 20_000

Group = tuple[str, int]
"""The `table` and `via` that the lookups of one statement share."""

_EVENTS = f"""
    SELECT id, CAST(token AS TEXT),
           CAST((julianday('now') - 2440587.5) * 86400000 - created_at AS INTEGER) + 1,
           substr(CAST(event AS TEXT), 1, {MAX_EVENT_BYTES + 1})
    FROM {outbox.TABLE} WHERE id > ? ORDER BY id LIMIT ?"""
_OLDEST = f"SELECT min(id) FROM {outbox.TABLE}"
_TRIM = f"""
    DELETE FROM {outbox.TABLE}
    WHERE id < min(?, ({_OLDEST}) + {outbox.TRIM_AT_MOST}) AND EXISTS ({history.CONTAINS})"""


class UnknownTableError(Exception):
    """An event names a table that D1 did not have when its schema was last read."""


def is_due(replica: Replica) -> bool:
    progress = replica.history()
    return progress.watermark != progress.seen or backlog.has_lookups(replica.db)


def pull(
    replica: Replica, client: ThrottledClient, *, trim: bool, audited: bool
) -> tuple[int | None, list[Lookup]]:
    """Make one request.

    Return the time up to which all events are read, if known, and the lookups done.

    An event for an unknown table raises UnknownTableError, unless D1's schema has just been
    `audited`. With `trim`, the request also deletes old events from D1's outbox.
    """
    progress, started = replica.history(), now_ms()
    groups = _next_groups(replica, client.size)
    has_room = not backlog.has_lookups(replica.db, MAX_LOOKUPS)
    statements = [
        *history.checks(progress),
        Statement(_EVENTS, (progress.watermark.id, client.size if has_room else 0)),
        *(_fetch(replica.schema, group, lookups) for group, lookups in groups.items()),
    ]
    if trim := trim and progress.watermark.id - progress.trimmed >= outbox.TRIM_EVERY:
        statements += [
            Statement(_TRIM, (progress.watermark.id, *history.bound(progress.watermark))),
            Statement(_OLDEST),
        ]
    rows = client.run(statements)
    fetched = [lookup for lookups in groups.values() for lookup in lookups]
    with write_transaction(replica.db):
        unbroken = history.follow(replica, progress, rows, started, client.where)
        named = _take_events(replica, progress, rows[2] if unbroken else [], started, audited)
        _defer_for_evictions(replica, named, fetched, unread=progress.watermark != progress.seen)
        backlog.remove_lookups(replica.db, fetched)
        backlog.add_lookups(replica.db, named)
        for (group, lookups), result in zip(groups.items(), rows[3:], strict=False):
            take = _take_rows if group[1] == BY_KEY else _take_children
            take(replica, replica.schema.tables[group[0]], lookups, values.decoded(result))
        if named:
            since = min(lookup.since for lookup in named)
            unreported.seek_orphans(replica, {row.table for row in named}, since, every=False)
        if trim and unbroken:
            progress.trimmed = rows[-1][0][0]
        replica.save(progress)
    if progress.watermark == progress.seen:
        return started, fetched
    last_age = rows[2][-1][2] if rows[2] else None
    return (None if last_age is None else started - max(last_age, 0) - 1), fetched


def peek(client: ThrottledClient, after: int, count: int) -> list[str]:
    """Return the next events in D1's outbox, without moving the watermark."""
    return [event for *_, event in client.run([Statement(_EVENTS, (after, count))])[0]]


def _next_groups(replica: Replica, size: int) -> dict[Group, list[Lookup]]:
    groups: dict[Group, list[Lookup]] = defaultdict(list)
    for lookup in backlog.next_lookups(replica.db, size):
        if (group := (lookup.table, lookup.via)) in groups or len(groups) < MAX_GROUPS:
            groups[group].append(lookup)
    return groups


def _fetch(schema: ReplicaSchema, group: Group, lookups: Sequence[Lookup]) -> Statement:
    """Return a statement that reads whole rows by key, or the keys of some parents' children."""
    table, via = schema.tables[group[0]], group[1]
    keys = values.parameter([values.exact(lookup.key) for lookup in lookups])
    if via == BY_KEY:
        tests = [f"t.{sql} = {values.element('j.value', n)}" for n, sql in enumerate(table.key)]
        joined = f"json_each(?) j CROSS JOIN {quote(table.name)} t ON {' AND '.join(tests)}"
        return Statement(f"SELECT {values.selected_columns(table.columns)} FROM {joined}", [keys])
    sought = [f"t.{quote(name)}" for name in schema.references[via].child_columns]
    return Statement(
        f"SELECT {values.selected_columns(table.key_columns)} "
        f"FROM {quote(table.name)} t WHERE ({', '.join(sought)}) IN "
        f"(SELECT {values.elements('j.value', len(sought))} FROM json_each(?) j) LIMIT {MAX_CHILDREN}",
        [keys],
    )


def _take_events(
    replica: Replica, progress: History, rows: Sequence[Sequence[Any]], started: int, audited: bool
) -> list[Lookup]:
    """Move the watermark past these events, and return the rows that they name."""
    lookups, reach = [], unreported.full_reach(replica.schema)
    for row in rows:
        number, _, age, event = row
        # Date the event by its age, since D1's clock may differ from this host's.
        named, since = named_by(event, replica), started - max(age, 0)
        if named.names_unknown_table and not audited:
            raise UnknownTableError
        if named.is_malformed:
            replica.append([event], since)  # the workers record it as a failure
        is_gap = number != progress.watermark.id + 1
        replica.compare(replica.schema.tables if is_gap else named.tables, since)
        lookups += [
            Lookup(table, key, since, reach=reach, named=True)
            for (table, _), key in named.keys.items()
        ]
        progress.watermark = history.position(row)
    return lookups


def _defer_for_evictions(
    replica: Replica, named: Sequence[Lookup], fetched: Sequence[Lookup], *, unread: bool
) -> None:
    """Defer a comparison of each table in which a REPLACE may have evicted a row unnoticed.

    A row that changes twice between fetches may have had any unique value in between, and evicted
    the row that had that value. With `unread` events, any fetched row may have changed twice.
    """
    deferred: dict[str, int] = {}
    seen = set()
    for lookup in named:
        if replica.schema.tables[lookup.table].uniques:
            if lookup.identity in seen or backlog.is_waiting(replica.db, lookup):
                deferred.setdefault(lookup.table, lookup.since)
            seen.add(lookup.identity)
    for lookup in fetched:
        if replica.schema.tables[lookup.table].uniques and (unread or lookup.table in deferred):
            deferred[lookup.table] = min(deferred.get(lookup.table, lookup.since), lookup.since)
    for table, since in deferred.items():
        replica.defer_comparison(table, since)


def _take_rows(
    replica: Replica, table: CopiedTable, lookups: Sequence[Lookup], fetched: Sequence[Row]
) -> None:
    """Write the fetched rows to the replica, and delete the rows that D1 did not return."""
    size, since = len(table.key), min(lookup.since for lookup in lookups)
    before = [replica.find(table, lookup.key) for lookup in lookups]
    old = {packed(row[:size]): row for row in before if row}
    new = {packed(row[:size]): row for row in fetched}
    changes = [
        Change(old.get(key), new.get(key))
        for key in old | new
        if packed(old.get(key)) != packed(new.get(key))
    ]
    written = replica.write(table, changes, since)
    cascades = []
    for lookup, earlier in zip(lookups, before, strict=True):
        if lookup.reach:
            rows = [row for row in (earlier, replica.find(table, lookup.key)) if row]
            cascades.append((lookup, rows))
            # Neither side has the row. It came and went, or the event gave a rounded or mistyped key.
            if lookup.named and not rows:
                replica.defer_comparison(table.name, lookup.since)
    unreported.follow_up(replica, table, written, since, cascades)


def _take_children(
    replica: Replica, table: CopiedTable, lookups: Sequence[Lookup], keys: Sequence[Row]
) -> None:
    """Queue the children that D1 has found, or compare their table if the list is unusable."""
    since = min(lookup.since for lookup in lookups)
    if len(keys) == MAX_CHILDREN or any(None in key for key in keys):
        replica.compare([table.name], since)
    else:
        backlog.look_up(replica.db, table.name, keys, since, max(row.reach for row in lookups))
