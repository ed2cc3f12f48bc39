"""Describes each sent index in D1, so that `producers/js` can search it without a config."""

from collections.abc import Iterable
from typing import NamedTuple

from ftsync.destinations.d1.unsent import remote_id_sql
from ftsync.indexes.definition import Definition
from ftsync.sources.d1.client import tables
from ftsync.sources.d1.client.gateway import Statement
from ftsync.sources.d1.client.values import parameter
from ftsync_producers.shared.sqlite.sqltext import quote, split_statements

VERSION = 1

READ = Statement(
    f"""SELECT entity_type, definition, locales, covered,
               EXISTS (SELECT 1 FROM {tables.PROJECTIONS} p WHERE p.entity_type = i.entity_type)
        FROM {tables.INDEXES} i"""
)


class Description(NamedTuple):
    """A row of `_ftsync_indexes`."""

    definition: str | None
    """The index's definition as JSON, or None while its rows are being deleted from D1."""
    locales: str = "[]"
    covered: int = 0
    """1 once D1 has all of the index's projections."""


def initial(definition: Definition) -> Statement:
    """Return a statement that describes the index, unless D1 has a description already."""
    sql = f"INSERT OR IGNORE INTO {tables.INDEXES} VALUES (?, ?, ?, ?)"
    return Statement(sql, (definition.name, *Description(described(definition))))


def update(name: str, description: Description | None) -> Statement:
    """Return a statement that replaces the index's description, or deletes it if given None."""
    if description is None:
        return Statement(f"DELETE FROM {tables.INDEXES} WHERE entity_type = ?", [name])
    return Statement(f"REPLACE INTO {tables.INDEXES} VALUES (?, ?, ?, ?)", (name, *description))


def withdrawal_of_strays(wanted: Iterable[str]) -> Statement:
    """Delete the descriptions that a refused or interrupted `apply` left, for which nothing was sent."""
    return Statement(
        f"DELETE FROM {tables.INDEXES} WHERE NOT covered AND locales = '[]' AND definition NOT NULL "
        "AND entity_type NOT IN (SELECT value FROM json_each(?))",
        [parameter(list(wanted))],
    )


def join(definition: Definition) -> str:
    """Return the SQL condition that joins `q`, a row of the query, to `m.entity_id`."""
    key = [f"q.{quote(column.name)}" for column in definition.key]
    # If the id is simply the key, the join can use the key's own SQL index.
    is_plain = len(key) == 1 and definition.key[0].affinity in ("TEXT", "INTEGER")
    return f"{key[0] if is_plain else remote_id_sql(key)} = m.entity_id"


def described(definition: Definition) -> str:
    """Return the JSON for `Description.definition`."""
    order = [*definition.ordering(), *((column.name, False, True) for column in definition.key)]
    special = {"html": definition.spec.html, "lists": definition.spec.lists}
    return parameter(
        {
            "version": VERSION,
            "query": next(split_statements(definition.spec.query)),
            "key": [column.name for column in definition.key],
            "searched": definition.searched,
            "unindexed": definition.unindexed,
            "join": join(definition),
            "order": [list(sort_key) for sort_key in order],
            "defaultLocale": definition.default_locale,
            "fallback": definition.spec.query_time_settings()["fallback"],
        }
        | {option: columns for option, columns in special.items() if columns}
    )
