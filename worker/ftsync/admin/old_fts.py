"""A full-text table that the application kept before ftsync: its triggers, and how to retire it."""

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
from ftsync_producers.shared.sqlite.file_stats import FileStats
from ftsync_producers.shared.sqlite.sqltext import (
    fold_name,
    quote,
    split_statements,
    tokens,
    unquote,
)


@dataclass(frozen=True)
class Trigger:
    name: str
    table: str
    head: str
    """All that stands before BEGIN."""
    statements: tuple[str, ...]


def mentions(sql: str, name: str) -> bool:
    return any(fold_name(unquote(token[0])) == fold_name(name) for token in tokens(sql))


def triggers_of(db: sqlite3.Connection, fts_table: str) -> Iterator[Trigger]:
    """Those whose bodies use it."""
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
            yield Trigger(name, table, sql[: begin.start()], tuple(split_statements(body)))


def retiring_sql(db: sqlite3.Connection, fts_table: str) -> list[str]:
    """Statements for the owner to run. The table stays for as long as anything else needs it."""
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
    """SQL that names a table finds the source's own before that of an attached index file."""
    public = tuple(
        (fold_name(table), name)
        for name, spec in config.indexes.items()
        if (table := spec.public_table(name))
    )
    # Whoever asks has its own way to report a source that cannot be read.
    with suppress(StorageError, sqlite3.Error):
        return list(_warnings(shard, public, FileStats.of(shard.source)))
    return []


@lru_cache(maxsize=1024)
def _warnings(shard: Shard, public: tuple[tuple[str, str], ...], _: FileStats) -> tuple[str, ...]:
    """Kept by the files' stats, so that a server does not open an idle source for each request."""
    found = []
    with closing(open_source(shard)) as db:
        for table in virtual_tables(db):
            if index := dict(public).get(fold_name(table)):
                state = "" if any(triggers_of(db, table)) else ", and no trigger keeps it current"
                found.append(
                    f"{shard.name} has its own {table}, which shadows the table of the index "
                    f"{index} in SQL that attaches the index file{state}. "
                    f"To retire it: {' '.join(retiring_sql(db, table))}"
                )
    return tuple(found)
