"""The parts of `apply` that talk to D1: planning against its schema, and adding ftsync's tables."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing
from typing import Any

from ftsync.config import Config
from ftsync.errors import QueryError
from ftsync.sources.d1 import state_file
from ftsync.sources.d1.client import remote_schema, tables
from ftsync.sources.d1.client.remote_schema import RemoteSchema
from ftsync.sources.d1.client.throttled import open_client
from ftsync.sources.d1.client.values import parameter
from ftsync.sources.d1.files import Files
from ftsync.sources.d1.replica.replica_schema import ReplicaSchema, schema_for
from ftsync.sources.d1.session import open_session
from ftsync.storage.damage import is_corruption
from ftsync.sync.define import resolve_all
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.sqlite.sqltext import fold_name, tokens, unquote


class ApplyPlan:
    """What `apply` would change for one D1 shard. Creating it reads D1's schema and changes nothing.

    Raises QueryError if the config cannot work on that database.
    """

    def __init__(self, config: Config, shard: Shard) -> None:
        self.config = config
        self.shard = shard
        sending = config.d1.publish and any(s.has_projections for s in config.indexes.values())
        with open_client(config, shard) as client:
            objects = client.query(remote_schema.READ.sql)
        with closing(remote_schema.load(objects)) as remote:
            self.schema = _replica_schema(config, remote, shard.name)
            self.copies = not self._is_served(remote)
            """Whether the replica must be created, or copied again."""
            self.additions = tables.additions(remote, shard.name, sending=sending)
            self.notes = [f"{shard.name}: {note}" for note in self._notes(remote)]

    @property
    def changes(self) -> list[str]:
        names = ", ".join(self.schema.tables) or "no table"
        copy = [f"copy what is needed of {names} to the replica"] if self.copies else []
        return [*self.additions, *copy]

    def prepare(self) -> None:
        """Add ftsync's tables to D1, and record the queries that the replica must serve."""
        self.shard.source.parent.mkdir(parents=True, exist_ok=True)
        state_file.ask(self.shard)
        with open_session(self.config, self.shard) as session, session.locked():
            queries = [(spec.query, spec.key) for spec in self.config.indexes.values()]
            session.files.update(queries=parameter(queries))
            if self.additions:
                session.clients["publish"].run([s for add in self.additions.values() for s in add])

    def explain(self) -> tuple[dict[str, Any], list[str]]:
        """Describe what the replica copies, as JSON and as lines of text."""
        copied, lines = {}, [f"The replica of {self.shard.name}"]
        for name, table in self.schema.tables.items():
            children = sorted({r.child for r in self.schema.references if r.parent == name})
            key = table.key_columns
            copied[name] = {"columns": table.columns, "key": key, "cascades_to": children}
            lines.append(f"  {name}: {', '.join(table.columns)}")
            lines.append(f"    its events give {', '.join(key)}")
            lines += [f"    naming a row also fetches its rows of {child}" for child in children]
        return {"replica": copied}, lines

    def _is_served(self, remote: RemoteSchema) -> bool:
        """Whether the current replica already has all that the config needs."""
        try:
            with closing(Files(self.shard)) as files:
                live = files.live()
        except sqlite3.DatabaseError as error:
            if is_corruption(error):
                return False
            raise
        return bool(live and live.schema.covers(self.schema) and live.schema.fits(remote.schema))

    def _notes(self, remote: RemoteSchema) -> Iterator[str]:
        create = remote.schema.table_sql.get(tables.PROJECTIONS, "")
        if any(token[0].upper() in ("CHECK", "REFERENCES") for token in tokens(create)):
            yield "an entity fails if a constraint of search_projections refuses one of its rows."
        for name, sql in remote.triggers.items():
            words = [fold_name(unquote(token[0])) for token in tokens(sql)]
            body = set(words[words.index("begin") :]) if "begin" in words else set()
            if tables.PROJECTIONS in body:
                yield f"the trigger {name} uses search_projections. Drop it if ftsync replaces it."
            elif used := sorted(body & self.schema.tables.keys()):
                yield f"events must name any rows of {used[0]} that the trigger {name} changes."


def _replica_schema(config: Config, remote: RemoteSchema, where: str) -> ReplicaSchema:
    try:
        resolved = resolve_all(config, remote.schema.db)
    except QueryError as error:
        message = fold_name(str(error))
        skipped = [why for name, why in remote.skipped.items() if fold_name(name) in message]
        also = f" This host's SQLite is too old for {skipped[0]}." if skipped else ""
        raise QueryError(f"{error} (on {where}){also}") from None
    # Each plan is tried alone first, so that an error can name its index.
    for definition, plan in resolved:
        try:
            schema_for(remote.schema, [plan])
        except QueryError as error:
            raise QueryError(f"{config.where(definition.name)}: on {where}, {error}") from None
    return schema_for(remote.schema, [plan for _, plan in resolved])
