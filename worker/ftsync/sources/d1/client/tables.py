"""ftsync's own tables in D1.

None is a virtual table, since D1 cannot export a database that has one.
"""

from itertools import pairwise

from ftsync.sources.d1.client.gateway import Statement
from ftsync.sources.d1.client.remote_schema import RemoteSchema
from ftsync_producers.shared.changes import events, outbox
from ftsync_producers.shared.errors import StorageError
from ftsync_producers.shared.sqlite.sqltext import fold_name, tokens, unquote

PROJECTIONS = "search_projections"
PUBLISHER = "_ftsync_publisher"
INDEXES = "_ftsync_indexes"
PROJECTION_KEY = ("entity_type", "entity_id", "locale", "field")

_MADE_HERE = "-- ftsync keeps this table current."
# WITHOUT ROWID makes D1 bill one row for a projection. A separate key index would add a second.
_CREATE_PROJECTIONS = f"""CREATE TABLE IF NOT EXISTS {PROJECTIONS} (
    {_MADE_HERE}
    entity_type TEXT NOT NULL,
    entity_id TEXT NOT NULL,
    locale TEXT NOT NULL,
    field TEXT NOT NULL,
    content TEXT NOT NULL,
    updated_at INTEGER NOT NULL,
    folded TEXT,
    PRIMARY KEY ({", ".join(PROJECTION_KEY)})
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
"""Puts a row into an empty outbox, because the watermark must point at a row that exists."""


Additions = dict[str, list[Statement]]
"""Maps the description of each change that D1 needs to the statements that make it."""


def additions(remote: RemoteSchema, where: str, *, sending: bool) -> Additions:
    """Return the changes that give D1 the tables which ftsync needs.

    Raises StorageError if an existing table has one of ftsync's names and cannot be used.
    """
    needed = {}
    if outbox.TABLE not in remote.object_types:
        create = Statement(outbox.CREATE.replace("TABLE", "TABLE IF NOT EXISTS", 1))
        needed[f"add the table {outbox.TABLE}, for the writers' events"] = [create, SEED]
    elif lacking := {"id", "event", "token", "created_at"} - _columns(remote, outbox.TABLE):
        raise StorageError(
            f"{where}: {outbox.TABLE} has no column {min(lacking)}. Drop the table and run "
            "`ftsync apply`, and keep migration tools from making or altering it."
        )
    return needed | _for_sending(remote, where) if sending else needed


def is_made_here(remote: RemoteSchema) -> bool:
    """Whether ftsync created `search_projections`, and did not adopt the user's table."""
    return _MADE_HERE in remote.schema.table_sql.get(PROJECTIONS, "")


def _for_sending(remote: RemoteSchema, where: str) -> Additions:
    needed, create = {}, [Statement(_CREATE_PUBLISHER), Statement(_CREATE_INDEXES)]
    # A new or newly adopted table lacks what was sent. Deleting the batch token resends it.
    reset = [Statement(f"DELETE FROM {PUBLISHER}"), Statement(f"UPDATE {INDEXES} SET covered = 0")]
    if not {PUBLISHER, INDEXES} <= remote.object_types.keys():
        needed[f"add the tables {PUBLISHER} and {INDEXES}, which say what is published"] = create
    if PROJECTIONS not in remote.object_types:
        needed[f"add the table {PROJECTIONS}"] = [Statement(_CREATE_PROJECTIONS), *create, *reset]
    elif why := _why_not_adopted(remote):
        raise StorageError(
            f"{where}: {PROJECTIONS} cannot be adopted: {why}, or set d1.publish = false."
        )
    elif "folded" not in _columns(remote, PROJECTIONS):
        alter = [Statement(f"ALTER TABLE {PROJECTIONS} ADD folded TEXT"), *create, *reset]
        needed[f"adopt the table {PROJECTIONS}, and add its column folded"] = alter
    return needed


def _why_not_adopted(remote: RemoteSchema) -> str | None:
    """Return why the user's `search_projections` cannot be used, and the fix. None if it can."""
    schema, written = remote.schema, {*PROJECTION_KEY, "content", "updated_at"}
    if PROJECTIONS not in schema.table_sql:
        return "it is not an ordinary table. Rename it"
    table = schema.table(PROJECTIONS)
    if lacking := written - table.columns.keys():
        return f"it has no column {min(lacking)}. Add that"
    if frozenset(PROJECTION_KEY) not in table.unique:
        return f"its primary key is not ({', '.join(PROJECTION_KEY)}). Rename it"
    for name in (*PROJECTION_KEY, "content"):
        column = table.columns[name]
        if column.affinity != "TEXT" or (name != "content" and column.collation != "BINARY"):
            return f"{name} is not plain TEXT. Rename the table"
    sql = 'SELECT name FROM pragma_table_info(?) WHERE "notnull" AND dflt_value IS NULL'
    required = {fold_name(name) for (name,) in schema.db.execute(sql, (PROJECTIONS,))}
    if others := required - {*written, "folded", *table.primary_key}:
        return f"{min(others)} needs a value that ftsync does not have. Give it a default"
    for name, sql in remote.triggers.items() if "folded" not in table.columns else ():
        words = (fold_name(unquote(token[0])) for token in tokens(sql))
        if {(PROJECTIONS, "values"), (PROJECTIONS, "select")} & set(pairwise(words)):
            return f"the trigger {name} inserts by position, and one more column would break it. Drop it"
    return None


def _columns(remote: RemoteSchema, table: str) -> set[str]:
    return set(map(fold_name, remote.schema.column_names(table)))
