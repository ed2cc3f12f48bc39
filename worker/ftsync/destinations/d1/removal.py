"""Taking away what ftsync has sent to a D1 database."""

from collections.abc import Iterator
from contextlib import closing

from ftsync.config import Config
from ftsync.sources.d1.client import remote_schema, tables
from ftsync.sources.d1.client.gateway import Gateway, Statement
from ftsync.sources.d1.client.remote_schema import RemoteSchema
from ftsync.sources.d1.client.tables import INDEXES, PROJECTION_KEY, PROJECTIONS, PUBLISHER
from ftsync.sources.d1.client.values import parameter
from ftsync_producers.shared.changes import outbox
from ftsync_producers.shared.config.project import Shard

DELETED_AT_ONCE = 5000

_OURS = "entity_type IN (SELECT value FROM json_each(?))"


def remove_sent(config: Config, shard: Shard) -> tuple[list[str], list[str]]:
    """Return what was removed, and notes on what was not."""
    database, where = str(shard.binding), shard.name
    with (
        closing(Gateway(config)) as gateway,
        closing(remote_schema.load(gateway.run(database, [remote_schema.READ]).rows[0])) as remote,
    ):
        removed = [f"{what} in {where}" for what in _withdraw(config, gateway, database, remote)]
    kept = (
        f"{where} keeps its outbox, since every batch that inserts into it would fail. "
        f"Once none does: DROP TABLE {outbox.TABLE};"
    )
    return removed, [kept] if outbox.TABLE in remote.object_types else []


def _withdraw(
    config: Config, gateway: Gateway, database: str, remote: RemoteSchema
) -> Iterator[str]:
    def run(sql: str, *params: str) -> list[list[object]]:
        return gateway.run(database, [Statement(sql, params)]).rows[0]

    if INDEXES not in remote.object_types:
        return
    names = [str(row[0]) for row in run(f"SELECT entity_type FROM {INDEXES}")]
    if names and not config.d1.publish:  # so they are another project's
        return
    run(f"UPDATE {INDEXES} SET definition = NULL")
    listed, place = parameter(names), ", ".join(PROJECTION_KEY)
    # A trigger that mentions a table which has gone fails the application's writes.
    is_used = any(PROJECTIONS in sql.lower() for sql in remote.triggers.values())
    if (
        tables.is_made_here(remote)
        and not is_used
        and not run(f"SELECT 1 FROM {PROJECTIONS} WHERE NOT {_OURS} LIMIT 1", listed)
    ):
        run(f"DROP TABLE {PROJECTIONS}")
        yield f"the table {PROJECTIONS}"
    elif PROJECTIONS in remote.object_types and names:
        some = f"SELECT {place} FROM {PROJECTIONS} WHERE {_OURS} LIMIT {DELETED_AT_ONCE}"
        while run(f"DELETE FROM {PROJECTIONS} WHERE ({place}) IN ({some}) RETURNING 1", listed):
            pass
        yield f"the {PROJECTIONS} of {', '.join(names)}"
    for table in (PUBLISHER, INDEXES):
        run(f"DROP TABLE IF EXISTS {table}")
        yield f"the table {table}"
