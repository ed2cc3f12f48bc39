"""Comparing a replica's tables with D1's, a page at a time by primary key."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ftsync.sources.d1.client import values
from ftsync.sources.d1.client.gateway import D1Error, Statement
from ftsync.sources.d1.client.throttled import ThrottledClient
from ftsync.sources.d1.client.values import Row, packed
from ftsync.sources.d1.replica import backlog, drift, history, unreported
from ftsync.sources.d1.replica.backlog import Reason
from ftsync.sources.d1.replica.database import Change, Replica
from ftsync.sources.d1.replica.replica_schema import CopiedTable
from ftsync.storage.connections import write_transaction
from ftsync_producers.shared.sqlite.sqltext import quote
from ftsync_producers.shared.state import now_ms
from ftsync_producers.shared.values import Key

LOCAL_PAGE = 2000


@dataclass(frozen=True)
class RowPage:
    """D1's rows with keys above `after` and up to `last`. None stands for either end."""

    table: CopiedTable
    after: Key | None
    last: Key | None
    rows: Sequence[Row]


def is_due(replica: Replica, asked_at: int) -> bool:
    return bool(backlog.next_comparison(replica.db) or backlog.due_deferred(replica.db, asked_at))


def compare(replica: Replica, client: ThrottledClient, asked_at: int) -> dict[str, int]:
    """Make one page of the replica equal to D1. Returns the rows that had drifted, by table."""
    with write_transaction(replica.db):
        for table, since in backlog.due_deferred(replica.db, asked_at).items():
            replica.compare([table], since, Reason.DEFERRED)
            backlog.remove_deferred(replica.db, table)
    if (task := backlog.next_comparison(replica.db)) is None:
        return {}
    try:
        page = read_page(replica, client, replica.schema.tables[task.table], task.cursor)
        may_be_drift = task.reason == Reason.SCHEDULE and any(differences(replica, page))
        in_flight = drift.in_flight(replica, client) if may_be_drift else None
    except D1Error:
        backlog.put_last(replica.db, task.table)
        raise
    drifted = 0
    with write_transaction(replica.db):
        for changes in differences(replica, page):
            written = replica.write(page.table, changes, task.since)
            drifted += in_flight.unexplained(replica, page.table, changes) if in_flight else 0
            unreported.follow_up(replica, page.table, written, task.since)
        backlog.advance_comparison(replica.db, task.table, page.last)
        if not backlog.is_comparing(replica.db, task.since):
            # A cascade may have taken a parent before it was copied, and its children after.
            unreported.seek_orphans(replica, replica.schema.tables, task.since, every=True)
    return {task.table: drifted}


def read_page(
    replica: Replica, client: ThrottledClient, table: CopiedTable, after: Key | None
) -> RowPage:
    known, started, size = replica.history(), now_ms(), client.bulk_size
    key, width = ", ".join(f"t.{term}" for term in table.key), len(table.key)
    where = f"WHERE ({key}) > ({values.elements('?1', width)})" if after else ""
    statement = Statement(
        f"SELECT {values.selected(f't.{quote(name)}' for name in table.columns)} "
        f"FROM {quote(table.name)} t {where} ORDER BY {key} LIMIT {size}",
        [values.parameter(values.exact(after))] if after else [],
    )
    found = client.run([*history.checks(known), statement], bulk=True)
    with write_transaction(replica.db):
        history.follow(replica, known, found, started, client.where)
        replica.save(known)
    rows = values.decoded(found[2])
    if any(None in row[:width] for row in rows):
        raise D1Error(
            f"{client.where}: {table.name} has a row with NULL in its primary key, which no event could "
            "name. Give that row a key, or delete it."
        )
    return RowPage(table, after, rows[-1][:width] if len(rows) == size else None, rows)


def differences(replica: Replica, page: RowPage) -> Iterator[list[Change]]:
    """In batches, each of which may be written before the next is asked for."""
    width = len(page.table.key)
    remote = {packed(row[:width]): row for row in page.rows}
    for local in replica.rows_between(page.table, page.after, page.last, LOCAL_PAGE):
        pairs = (Change(row, remote.pop(packed(row[:width]), None)) for row in local)
        yield [pair for pair in pairs if packed(pair.old) != packed(pair.new)]
    yield [Change(None, row) for row in remote.values()]
