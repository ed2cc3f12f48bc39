"""ftsync's own tables in D1. None is virtual, since one of those breaks D1's export."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from ftsync.sources.d1.client.gateway import Statement
from ftsync.sources.d1.client.remote_schema import Model
from ftsync_producers.shared.changes import events, outbox
from ftsync_producers.shared.errors import StorageError
from ftsync_producers.shared.sqlite.sqltext import fold_name, tokens, unquote

PROJECTIONS = "search_projections"
PUBLISHER = "_ftsync_publisher"
INDEXES = "_ftsync_indexes"
PLACE = ("entity_type", "entity_id", "locale", "field")

_MADE_HERE = "-- ftsync keeps this table current."
# With no rowid, a projection is one billed row, not two.
_CREATE_PROJECTIONS = f"""CREATE TABLE IF NOT EXISTS {PROJECTIONS} (
    {_MADE_HERE}
    entity_type TEXT NOT NULL,
    entity_id TEXT NOT NULL,
    locale TEXT NOT NULL,
    field TEXT NOT NULL,
    content TEXT NOT NULL,
    updated_at INTEGER NOT NULL,
    folded TEXT,
    PRIMARY KEY ({", ".join(PLACE)})
) WITHOUT ROWID"""
_CREATE_PUBLISHER = (
    f"CREATE TABLE IF NOT EXISTS {PUBLISHER} (id INTEGER PRIMARY KEY, token TEXT NOT NULL)"
)
_CREATE_INDEXES = f"""CREATE TABLE IF NOT EXISTS {INDEXES} (
    entity_type TEXT PRIMARY KEY,
    definition TEXT,
    locales TEXT NOT NULL,
    covered INTEGER NOT NULL
) WITHOUT ROWID"""

SEED = Statement(
    f"INSERT INTO {outbox.TABLE} (event) SELECT ? WHERE NOT EXISTS (SELECT 1 FROM {outbox.TABLE})",
    [events.NOTHING_CHANGED],
)
"""In an empty outbox there is no row for the watermark to hold on to."""


@dataclass(frozen=True)
class Addition:
    description: str
    statements: tuple[Statement, ...]


def additions(model: Model, where: str, *, publishing: bool) -> list[Addition]:
    """What D1 lacks. Raises StorageError for a table that has one of our names but not its shape."""
    found = []
    if outbox.TABLE not in model.kinds:
        create = Statement(outbox.CREATE.replace("TABLE", "TABLE IF NOT EXISTS", 1))
        found.append(
            Addition(f"add the table {outbox.TABLE}, for the writers' events", (create, SEED))
        )
    elif lacking := {"id", "event", "token", "created_at"} - _columns(model, outbox.TABLE):
        raise StorageError(
            f"{where}: {outbox.TABLE} has no column {min(lacking)}. Drop the table and run "
            "`ftsync apply`, and keep migration tools from making or altering it."
        )
    if publishing:
        found += _for_publishing(model, where)
    return found


def is_made_here(model: Model) -> bool:
    return _MADE_HERE in model.schema.table_sql.get(PROJECTIONS, "")


def _for_publishing(model: Model, where: str) -> Iterator[Addition]:
    own = Statement(_CREATE_PUBLISHER), Statement(_CREATE_INDEXES)
    # Whatever was published has gone, which the workers learn from the token.
    forget = (
        *own,
        Statement(f"DELETE FROM {PUBLISHER}"),
        Statement(f"UPDATE {INDEXES} SET covered = 0"),
    )
    if not {PUBLISHER, INDEXES} <= model.kinds.keys():
        yield Addition(
            f"add the tables {PUBLISHER} and {INDEXES}, which say what is published", own
        )
    if PROJECTIONS not in model.kinds:
        yield Addition(f"add the table {PROJECTIONS}", (Statement(_CREATE_PROJECTIONS), *forget))
    elif why := _why_not_adopted(model):
        raise StorageError(
            f"{where}: {PROJECTIONS} cannot be adopted: {why}, or set d1.publish = false."
        )
    elif "folded" not in _columns(model, PROJECTIONS):
        alter = Statement(f"ALTER TABLE {PROJECTIONS} ADD folded TEXT")
        yield Addition(
            f"adopt the table {PROJECTIONS}, and add its column folded", (alter, *forget)
        )


def _why_not_adopted(model: Model) -> str | None:
    schema, written = model.schema, {*PLACE, "content", "updated_at"}
    if PROJECTIONS not in schema.table_sql:
        return "it is not an ordinary table. Rename it"
    table = schema.table(PROJECTIONS)
    if lacking := written - table.columns.keys():
        return f"it has no column {min(lacking)}. Add that"
    if frozenset(PLACE) not in table.unique:
        return f"its primary key is not ({', '.join(PLACE)}). Rename it"
    for column in (table.columns[name] for name in (*PLACE, "content")):
        if column.affinity != "TEXT" or (column.name in PLACE and column.collation != "BINARY"):
            return f"{column.name} is not plain TEXT. Rename the table"
    required = schema.db.execute(
        'SELECT name FROM pragma_table_info(?) WHERE "notnull" AND dflt_value IS NULL',
        (PROJECTIONS,),
    )
    if others := {fold_name(name) for (name,) in required} - {
        *written,
        "folded",
        *table.primary_key,
    }:
        return f"{min(others)} needs a value that ftsync does not have. Give it a default"
    for name, sql in model.triggers.items() if "folded" not in table.columns else ():
        words = (fold_name(unquote(token[0])) for token in tokens(sql))
        if {(PROJECTIONS, "values"), (PROJECTIONS, "select")} & set(pairwise(words)):
            return f"the trigger {name} inserts by position, and one more column would break it. Drop it"
    return None


def _columns(model: Model, table: str) -> set[str]:
    return set(map(fold_name, model.schema.column_names(table)))
