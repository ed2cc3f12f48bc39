"""The parts of `apply` that talk to D1: planning against its schema, copying it, and publishing."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from ftsync.config import Config
from ftsync.errors import QueryError
from ftsync.sources.d1 import state_file
from ftsync.sources.d1.client import remote_schema, tables
from ftsync.sources.d1.client.gateway import Gateway
from ftsync.sources.d1.client.remote_schema import RemoteSchema
from ftsync.sources.d1.client.values import parameter
from ftsync.sources.d1.files import Files
from ftsync.sources.d1.replica.replica_schema import ReplicaSchema, schema_for
from ftsync.sources.d1.session import open_session
from ftsync.storage.damage import is_corruption
from ftsync.sync.define import resolve_all
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.sqlite.sqltext import fold_name, tokens, unquote


@dataclass(frozen=True)
class ApplyPlan:
    """What a config would make of one database."""

    schema: ReplicaSchema
    copies: bool
    """The replica has to be made, or made again."""
    additions: list[tables.Addition]
    notes: list[str]

    @property
    def changes(self) -> list[str]:
        copy = (
            f"copy what is needed of {', '.join(self.schema.tables) or 'no table'} to the replica"
        )
        return [
            *(addition.description for addition in self.additions),
            *([copy] if self.copies else []),
        ]


def look(config: Config, shard: Shard) -> ApplyPlan:
    """Read D1's schema, and change nothing. Raises QueryError for a config that cannot work there."""
    where = shard.name
    is_sending = config.d1.publish and any(s.has_projections for s in config.indexes.values())
    with closing(Gateway(config)) as gateway:
        (objects,) = gateway.run(str(shard.binding), [remote_schema.READ]).rows
    with closing(remote_schema.load(objects)) as remote:
        schema = _replica_schema(config, remote, where)
        return ApplyPlan(
            schema,
            copies=not _is_served(shard, remote, schema),
            additions=tables.additions(remote, where, sending=is_sending),
            notes=list(_notes(remote, schema, where)),
        )


def prepare(config: Config, shard: Shard, apply_plan: ApplyPlan) -> None:
    """Add ftsync's tables to D1, and record the queries that the replica must serve."""
    shard.source.parent.mkdir(parents=True, exist_ok=True)
    state_file.ask(shard)
    with open_session(config, shard) as session, session.locked():
        queries = [(spec.query, spec.key) for spec in config.indexes.values()]
        state_file.update(session.files.state_db, queries=parameter(queries))
        if statements := [s for addition in apply_plan.additions for s in addition.statements]:
            session.clients["publish"].run(statements)


def explain(schema: ReplicaSchema, where: str) -> tuple[dict[str, Any], list[str]]:
    """Describe what the replica copies, as JSON and as lines of text."""
    copied, lines = {}, [f"The replica of {where}"]
    for name, table in schema.tables.items():
        children = sorted({r.child for r in schema.references if r.parent == name})
        copied[name] = {"columns": table.columns, "key": table.key_columns, "cascades_to": children}
        lines.append(f"  {name}: {', '.join(table.columns)}")
        lines.append(f"    its events give {', '.join(table.key_columns)}")
        lines += [f"    naming a row also fetches its rows of {child}" for child in children]
    return {"replica": copied}, lines


def _replica_schema(config: Config, remote: RemoteSchema, where: str) -> ReplicaSchema:
    try:
        resolved = resolve_all(config, remote.schema.db)
    except QueryError as error:
        unmade = [
            why for name, why in remote.skipped.items() if fold_name(name) in fold_name(str(error))
        ]
        also = f" This host's SQLite is too old for {unmade[0]}." if unmade else ""
        raise QueryError(f"{error} (on {where}){also}") from None
    for definition, plan in resolved:
        try:
            schema_for(remote.schema, [plan])
        except QueryError as error:
            raise QueryError(f"{config.where(definition.name)}: on {where}, {error}") from None
    return schema_for(remote.schema, [plan for _, plan in resolved])


def _is_served(shard: Shard, remote: RemoteSchema, schema: ReplicaSchema) -> bool:
    try:
        with closing(Files(shard)) as files:
            live = files.live()
    except sqlite3.DatabaseError as error:
        if is_corruption(error):
            return False
        raise
    return live is not None and live.schema.covers(schema) and live.schema.fits(remote.schema)


def _notes(remote: RemoteSchema, schema: ReplicaSchema, where: str) -> Iterator[str]:
    own = {
        token[0].upper() for token in tokens(remote.schema.table_sql.get(tables.PROJECTIONS, ""))
    }
    if own & {"CHECK", "REFERENCES"}:
        yield f"{where}: an entity fails if a constraint of search_projections refuses one of its rows."
    for name, sql in remote.triggers.items():
        words = [fold_name(unquote(token[0])) for token in tokens(sql)]
        body = set(words[words.index("begin") :]) if "begin" in words else set()
        if tables.PROJECTIONS in body:
            yield f"{where}: the trigger {name} uses search_projections. Drop it if ftsync replaces it."
        elif used := sorted(body & schema.tables.keys()):
            yield f"{where}: events must name any rows of {used[0]} that the trigger {name} changes."
