"""What D1 is told of each published index, so that `producers/js` can search it with no config."""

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
    """None while its rows are being withdrawn."""
    locales: str = "[]"
    covered: int = 0

    def statement(self, name: str, *, replace: bool = True) -> Statement:
        verb = "REPLACE" if replace else "INSERT OR IGNORE"
        return Statement(f"{verb} INTO {tables.INDEXES} VALUES (?, ?, ?, ?)", (name, *self))


def withdrawal(name: str) -> Statement:
    return Statement(f"DELETE FROM {tables.INDEXES} WHERE entity_type = ?", [name])


def withdrawal_of_strays(wanted: Iterable[str]) -> Statement:
    """Of those that an `apply` which was refused or interrupted has left, with nothing published."""
    return Statement(
        f"DELETE FROM {tables.INDEXES} WHERE NOT covered AND locales = '[]' AND definition NOT NULL "
        "AND entity_type NOT IN (SELECT value FROM json_each(?))",
        [parameter(list(wanted))],
    )


def join(definition: Definition) -> str:
    """SQL that ties `q`, a row of the query, to `m.entity_id`."""
    key = [f"q.{quote(column.name)}" for column in definition.key]
    # Where the id alone finds the row, the join can use the key's own SQL index.
    is_plain = len(key) == 1 and definition.key[0].affinity in ("TEXT", "INTEGER")
    return f"{key[0] if is_plain else remote_id_sql(key)} = m.entity_id"


def described(definition: Definition) -> str:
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
            "order": [list(term) for term in order],
            "defaultLocale": definition.default_locale,
            "fallback": definition.spec.query_time_settings()["fallback"],
        }
        | {option: columns for option, columns in special.items() if columns}
    )
