"""Finding a full-text table that the application kept before ftsync, and the SQL to drop it."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

from ftsync.config import Config
from ftsync.storage.connections import open_source
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.errors import StorageError
from ftsync_producers.shared.sqlite import sqltext
from ftsync_producers.shared.sqlite.file_stats import FileStats
from ftsync_producers.shared.sqlite.sqltext import fold_name, quote, tokens, unquote


@dataclass(frozen=True)
class Trigger:
    name: str
    table: str
    head: str
    """The trigger's SQL before BEGIN."""
    statements: tuple[str, ...]


def mentions(sql: str, name: str) -> bool:
    return any(fold_name(unquote(token[0])) == fold_name(name) for token in tokens(sql))


def triggers_of(db: sqlite3.Connection, fts_table: str) -> Iterator[Trigger]:
    """Yield the triggers whose bodies mention the table."""
    rows = db.execute("SELECT name, tbl_name, sql FROM sqlite_master WHERE type = 'trigger'")
    for name, table, sql in rows.fetchall():
        words = list(tokens(sql))
        begin = next(
            word
            for before, word in pairwise(words)
            if word[0].upper() == "BEGIN" and before[0] != "."
        )
        body = sql[begin.end() : words[-1].start()]
        if mentions(body, fts_table):
            yield Trigger(name, table, sql[: begin.start()], tuple(sqltext.split_statements(body)))


def retiring_sql(db: sqlite3.Connection, fts_table: str) -> list[str]:
    """Return the statements with which the user can drop the table and its triggers.

    If a view or a trigger with other work still needs the table, the statements are commented out,
    after a list of what to change first.
    """
    triggers = list(triggers_of(db, fts_table))
    shared = [t for t in triggers if not all(mentions(s, fts_table) for s in t.statements)]
    views = db.execute("SELECT name, sql FROM sqlite_master WHERE type = 'view'").fetchall()
    chores = [
        f"take {quote(fts_table)} out of the trigger {quote(trigger.name)}, which does other work too"
        for trigger in shared
    ]
    chores += [f"rewrite the view {quote(name)}" for name, sql in views if mentions(sql, fts_table)]
    drops = [f"DROP TRIGGER {quote(t.name)};" for t in triggers if t not in shared]
    drops += [
        f"DROP TABLE {quote(name)};"
        for name, sql in virtual_tables(db).items()
        if name != fts_table and mentions(sql, "fts5vocab") and mentions(sql, fts_table)
    ]
    drops.append(f"DROP TABLE {quote(fts_table)};")
    if chores:
        lines = [*(f"First {chore}." for chore in chores), "Then:", *drops]
        return [f"-- {' '.join(line.splitlines())}" for line in lines]
    return ["BEGIN;", *drops, "COMMIT;"]


def virtual_tables(db: sqlite3.Connection) -> dict[str, str]:
    return dict(
        db.execute("SELECT name, sql FROM sqlite_master WHERE type = 'table' AND NOT rootpage")
    )


def warnings(config: Config, shard: Shard) -> list[str]:
    """Warn of each virtual table in the source that has the name of an index's public table.

    SQL that attaches the index file and uses that name would read the source's table instead.
    """
    public = tuple(
        (fold_name(table), name)
        for name, spec in config.indexes.items()
        if (table := spec.public_table(name))
    )
    # Each caller has its own way to report a source that cannot be read.
    with suppress(StorageError, sqlite3.Error):
        return list(_warnings(shard, public, FileStats.of(shard.source)))
    return []


@lru_cache(maxsize=1024)
def _warnings(shard: Shard, public: tuple[tuple[str, str], ...], _: FileStats) -> tuple[str, ...]:
    """Cached by the file stats, so that a server does not open an idle source for each request."""
    messages = []
    with closing(open_source(shard)) as db:
        for table in virtual_tables(db):
            if index := dict(public).get(fold_name(table)):
                state = "" if any(triggers_of(db, table)) else ", and no trigger keeps it current"
                messages.append(
                    f"{shard.name} has its own {table}, which shadows the table of the index "
                    f"{index} in SQL that attaches the index file{state}. "
                    f"To retire it: {' '.join(retiring_sql(db, table))}"
                )
    return tuple(messages)
