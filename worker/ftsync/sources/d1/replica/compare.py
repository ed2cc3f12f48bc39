"""Compares a replica's tables with D1's, a page at a time in primary key order."""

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


@dataclass(frozen=True)
class RowPage:
    """D1's rows with keys above `after` and up to `last`. None means no bound on that side."""

    table: CopiedTable
    after: Key | None
    last: Key | None
    rows: Sequence[Row]


def is_due(replica: Replica, asked_at: int) -> bool:
    return bool(backlog.next_comparison(replica.db) or backlog.due_deferred(replica.db, asked_at))


def compare(replica: Replica, client: ThrottledClient, asked_at: int) -> tuple[str, int] | None:
    """Make one page of the replica equal to D1. Return the table and how many rows had drifted."""
    with write_transaction(replica.db):
        for name, since in backlog.due_deferred(replica.db, asked_at).items():
            replica.compare([name], since, Reason.DEFERRED)
            backlog.remove_deferred(replica.db, name)
    if (task := backlog.next_comparison(replica.db)) is None:
        return None
    table = replica.schema.tables[task.table]
    try:
        page = read_page(replica, client, table, task.cursor)
        may_be_drift = task.reason == Reason.SCHEDULE and any(differences(replica, page))
        in_flight = drift.in_flight(replica, client) if may_be_drift else None
    except D1Error:
        backlog.put_last(replica.db, task.table)
        raise
    drifted = 0
    with write_transaction(replica.db):
        for changes in differences(replica, page):
            written = replica.write(table, changes, task.since)
            drifted += drift.unexplained(replica, table, changes, in_flight) if in_flight else 0
            unreported.follow_up(replica, table, written, task.since)
        backlog.advance_comparison(replica.db, task.table, page.last)
        if not backlog.is_comparing(replica.db, task.since):
            # D1 may have deleted a parent before its page was copied, and after its children's was.
            unreported.seek_orphans(replica, replica.schema.tables, task.since, every=True)
    return task.table, drifted


def read_page(
    replica: Replica, client: ThrottledClient, table: CopiedTable, after: Key | None
) -> RowPage:
    progress, started, size = replica.history(), now_ms(), client.bulk_size
    key, width = ", ".join(f"t.{column}" for column in table.key), len(table.key)
    where = f"WHERE ({key}) > ({values.elements('?1', width)})" if after else ""
    statement = Statement(
        f"SELECT {values.selected_columns(table.columns)} "
        f"FROM {quote(table.name)} t {where} ORDER BY {key} LIMIT {size}",
        [values.parameter(values.exact(after))] if after else [],
    )
    results = client.run([*history.checks(progress), statement], bulk=True)
    with write_transaction(replica.db):
        history.follow(replica, progress, results, started, client.where)
        replica.save(progress)
    rows = values.decoded(results[2])
    if any(None in row[:width] for row in rows):
        raise D1Error(
            f"{client.where}: {table.name} has a row with NULL in its primary key, which no event could "
            "name. Give that row a key, or delete it."
        )
    return RowPage(table, after, rows[-1][:width] if len(rows) == size else None, rows)


def differences(replica: Replica, page: RowPage) -> Iterator[list[Change]]:
    """Yield the changes that make the replica equal to the page. Each batch may be written at once."""
    width = len(page.table.key)
    remote = {packed(row[:width]): row for row in page.rows}
    for local in replica.rows_between(page.table, page.after, page.last):
        pairs = (Change(row, remote.pop(packed(row[:width]), None)) for row in local)
        yield [pair for pair in pairs if packed(pair.old) != packed(pair.new)]
    yield [Change(None, row) for row in remote.values()]
