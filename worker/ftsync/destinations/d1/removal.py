"""Removes what ftsync has sent to a D1 database."""

from collections.abc import Iterator
from contextlib import closing

from ftsync.sources.d1.client import remote_schema, tables
from ftsync.sources.d1.client.remote_schema import RemoteSchema
from ftsync.sources.d1.client.tables import INDEXES, PROJECTION_KEY, PROJECTIONS, PUBLISHER
from ftsync.sources.d1.client.throttled import ThrottledClient
from ftsync.sources.d1.client.values import parameter
from ftsync_producers.shared.changes import outbox

DELETED_AT_ONCE = 5000

_OURS = "entity_type IN (SELECT value FROM json_each(?))"


def remove_sent(client: ThrottledClient, is_sending: bool) -> tuple[list[str], list[str]]:
    """Return what was removed, and notes on what was not."""
    with closing(remote_schema.load(client.query(remote_schema.READ.sql))) as remote:
        removed = [f"{what} in {client.where}" for what in _withdraw(client, remote, is_sending)]
    note = (
        f"{client.where} keeps its outbox, since every batch that inserts into it would fail. "
        f"Once none does: DROP TABLE {outbox.TABLE};"
    )
    return removed, [note] if outbox.TABLE in remote.object_types else []


def _withdraw(client: ThrottledClient, remote: RemoteSchema, is_sending: bool) -> Iterator[str]:
    """Delete ftsync's rows and tables, and yield a description of each thing removed."""
    run = client.query
    if INDEXES not in remote.object_types:
        return
    names = [str(row[0]) for row in run(f"SELECT entity_type FROM {INDEXES}")]
    if names and not is_sending:  # another project must have sent them
        return
    run(f"UPDATE {INDEXES} SET definition = NULL")
    ours, key = parameter(names), ", ".join(PROJECTION_KEY)
    # Keep the table if a trigger mentions it. Dropping it would make the application's writes fail.
    is_used = any(PROJECTIONS in sql.lower() for sql in remote.triggers.values())
    others = f"SELECT 1 FROM {PROJECTIONS} WHERE NOT {_OURS} LIMIT 1"
    if tables.is_made_here(remote) and not is_used and not run(others, ours):
        run(f"DROP TABLE {PROJECTIONS}")
        yield f"the table {PROJECTIONS}"
    elif PROJECTIONS in remote.object_types and names:
        some = f"SELECT {key} FROM {PROJECTIONS} WHERE {_OURS} LIMIT {DELETED_AT_ONCE}"
        while run(f"DELETE FROM {PROJECTIONS} WHERE ({key}) IN ({some}) RETURNING 1", ours):
            pass
        yield f"the {PROJECTIONS} of {', '.join(names)}"
    for table in (PUBLISHER, INDEXES):
        run(f"DROP TABLE IF EXISTS {table}")
        yield f"the table {table}"
