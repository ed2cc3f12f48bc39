"""The parts of `apply` that talk to D1: planning against its schema, copying it, and publishing."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass

from ftsync.config import Config
from ftsync.destinations.d1 import edge
from ftsync.destinations.d1.description import Description, described, withdrawal_of_strays
from ftsync.errors import QueryError
from ftsync.sources.d1 import state_file
from ftsync.sources.d1.client import model, tables
from ftsync.sources.d1.client.gateway import Gateway, Statement
from ftsync.sources.d1.client.model import Model
from ftsync.sources.d1.client.values import parameter
from ftsync.sources.d1.files import Files
from ftsync.sources.d1.replica import database
from ftsync.sources.d1.replica.shape import Shape, shape_for
from ftsync.sources.d1.session import Link
from ftsync.sources.d1.waiting import drive, until_copied, until_described
from ftsync.storage.damage import is_corruption
from ftsync.sync.catch_up import BESIDE_LIVE_SECONDS
from ftsync.sync.define import Resolved, resolve_all
from ftsync.sync.shard import ShardSync
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.sources.d1 import until_pulled
from ftsync_producers.shared.sqlite.sqltext import fold_name, tokens, unquote


@dataclass(frozen=True)
class Outlook:
    """What a config would make of one database."""

    resolved: list[Resolved]
    """Planned as they will run on the replica."""
    shape: Shape
    copies: bool
    """The replica has to be made, or made again."""
    additions: list[tables.Addition]
    notes: list[str]

    @property
    def changes(self) -> list[str]:
        copy = f"copy what is needed of {', '.join(self.shape.tables) or 'no table'} to the replica"
        return [
            *(addition.description for addition in self.additions),
            *([copy] if self.copies else []),
        ]


def look(config: Config, shard: Shard) -> Outlook:
    """Reads D1's schema, and changes nothing. Raises QueryError for a config that cannot work there."""
    where = shard.name
    with closing(Gateway(config)) as gateway:
        (objects,) = gateway.run(str(shard.binding), [model.READ]).rows
    with closing(model.model_of(objects)) as found, closing(sqlite3.connect(":memory:")) as trial:
        shape = _shape(config, found, where)
        database.furnish(trial, shape)
        resolved = resolve_all(config, trial)
        return Outlook(
            resolved,
            shape,
            copies=not _is_served(shard, found, shape),
            additions=tables.additions(found, where, publishing=_publishes(config)),
            notes=[*_notes(found, shape, where), *_edge_notes(config, shard, found, resolved)],
        )


@contextmanager
def open_link(config: Config, shard: Shard) -> Iterator[Link]:
    with closing(Gateway(config)) as gateway, Link(config, shard, gateway) as link:
        yield link


def copy(config: Config, shard: Shard, outlook: Outlook, resolved: Sequence[Resolved]) -> None:
    """Add ftsync's tables to D1, and return once the replica can serve these indexes."""
    shard.source.parent.mkdir(parents=True, exist_ok=True)
    state_file.ask(shard)
    statements: list[Statement] = [s for addition in outlook.additions for s in addition.statements]
    # From here on, a search at the edge can read the JSON columns.
    statements += [
        Description(described(definition)).statement(definition.name, replace=False)
        for definition, _ in resolved
        if config.d1.publish and definition.spec.has_projections
    ]
    statements += [withdrawal_of_strays(config.indexes)] if _publishes(config) else []
    with open_link(config, shard) as link:
        with link.holding():
            queries = [(spec.query, spec.key) for spec in config.indexes.values()]
            state_file.update(link.files.link, queries=parameter(queries))
            if statements:
                link.lines["publish"].run(statements)
        drive(link, until_copied(shard))


@contextmanager
def through_d1(sync: ShardSync) -> Iterator[None]:
    """Around work on the index: if the shard is on D1, pull first and publish afterwards."""
    if sync.shard.binding:
        with open_link(sync.config, sync.shard) as link:
            drive(link, until_pulled(sync.shard))
    yield
    if sync.shard.binding:
        publish(sync)


def publish(sync: ShardSync) -> None:
    """Return once D1 has all that the index has now."""

    def keep_up() -> None:
        due = sync.due()
        if due.live or due.bulk:
            sync.step(bulk_seconds=BESIDE_LIVE_SECONDS)

    with open_link(sync.config, sync.shard) as link:
        drive(link, until_described(sync.shard), keep_up)


def _publishes(config: Config) -> bool:
    return config.d1.publish and any(spec.has_projections for spec in config.indexes.values())


def _shape(config: Config, found: Model, where: str) -> Shape:
    try:
        resolved = resolve_all(config, found.schema.db)
    except QueryError as error:
        unmade = [
            why for name, why in found.skipped.items() if fold_name(name) in fold_name(str(error))
        ]
        also = f" This host's SQLite is too old for {unmade[0]}." if unmade else ""
        raise QueryError(f"{error} (on {where}){also}") from None
    for definition, plan in resolved:
        try:
            shape_for(found.schema, [plan])
        except QueryError as error:
            raise QueryError(f"{config.where(definition.name)}: on {where}, {error}") from None
    return shape_for(found.schema, [plan for _, plan in resolved])


def _is_served(shard: Shard, found: Model, shape: Shape) -> bool:
    try:
        with closing(Files(shard)) as files:
            live = files.live()
    except sqlite3.DatabaseError as error:
        if is_corruption(error):
            return False
        raise
    return live is not None and live.shape.covers(shape) and live.shape.fits(found.schema)


def _notes(found: Model, shape: Shape, where: str) -> Iterator[str]:
    own = {token[0].upper() for token in tokens(found.schema.table_sql.get(tables.PROJECTIONS, ""))}
    if own & {"CHECK", "REFERENCES"}:
        yield f"{where}: an entity fails if a constraint of search_projections refuses one of its rows."
    for name, sql in found.triggers.items():
        words = [fold_name(unquote(token[0])) for token in tokens(sql)]
        body = set(words[words.index("begin") :]) if "begin" in words else set()
        if tables.PROJECTIONS in body:
            yield f"{where}: the trigger {name} uses search_projections. Drop it if ftsync replaces it."
        elif used := sorted(body & shape.tables.keys()):
            yield f"{where}: events must name any rows of {used[0]} that the trigger {name} changes."


def _edge_notes(
    config: Config, shard: Shard, found: Model, resolved: Sequence[Resolved]
) -> Iterator[str]:
    with closing(Gateway(config)) as gateway:
        for definition, plan in resolved:
            if config.d1.publish and definition.spec.has_projections:
                note = edge.note(gateway, str(shard.binding), found.schema, definition, plan)
                yield from [note] if note else []
