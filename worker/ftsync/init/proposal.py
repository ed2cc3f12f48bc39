"""Puts together the config that `init` writes, and the advice that it prints."""

import os
import re
import sqlite3
import tomllib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

from ftsync.admin.old_fts import retiring_sql
from ftsync.config import load_config
from ftsync.init import adoption, choice
from ftsync.init.draft import Draft
from ftsync.init.drafting import draft_index
from ftsync.init.frameworks import is_framework_table
from ftsync.init.names import slug, sql_name, toml, unused
from ftsync.init.roles import Role
from ftsync.init.survey import Profile, Survey
from ftsync.storage.connections import open_source, source_errors
from ftsync.sync.define import resolve_all
from ftsync_producers.shared.config.origin import escape
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.config.settings import suggestion
from ftsync_producers.shared.errors import ConfigError
from ftsync_producers.shared.sqlite.sqltext import fold_name, quote, quote_text, tokens

_GENERIC_NAMES = {"db", "database", "data", "dev", "development", "production", "local", "sqlite"}


@dataclass
class Proposal:
    text: str = ""
    """The config, or an empty string if no table can be indexed."""
    indexes: list[str] = field(default_factory=list)
    credentials: list[str] = field(default_factory=list)
    """The tables, and the columns of indexed tables, that were left out as credentials."""
    left_out: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    """Maps a reason to the other tables that were left out for that reason."""
    advice: list[tuple[str, list[str]]] = field(default_factory=list)
    """Each item is a message, with any SQL statements that the user should run."""


def propose(database: Path, folder: Path, tables: Sequence[str] = ()) -> Proposal:
    """Propose a config to be saved in `folder`. If `tables` is empty, choose the tables to index."""
    shard = Shard.at(0, database)
    with closing(open_source(shard)) as db, source_errors(shard):
        db.text_factory = lambda data: data.decode(errors="replace")
        proposer = _Proposer(Survey(db), shard)
        proposer.choose(tables)
    proposal, drafts = proposer.proposal, proposer.drafts
    if drafts:
        sections = ["\n".join(draft.lines()) for draft in drafts]
        proposal.text = "\n\n".join(["\n".join(_head(database, folder, drafts)), *sections]) + "\n"
        proposal.indexes = [draft.name for draft in drafts]
    return proposal


def _head(database: Path, folder: Path, drafts: Sequence[Draft]) -> Iterator[str]:
    is_generic = fold_name(database.stem) in _GENERIC_NAMES
    path = os.path.relpath(database, folder)
    yield f"name = {toml(slug(folder.name if is_generic else database.stem))}"
    yield f"databases = [{toml(escape(f'./{path}' if path.startswith('d1:') else path))}]"
    yield "# Changes are read from the WAL, so programs that write the database need no changes."
    yield 'capture = "wal"'
    locales = [tag for draft in drafts for tag in draft.locales]
    if locales and "en" not in locales:
        yield "# The commonest locale of the translations, which every search falls back to."
        yield f"default_locale = {toml(locales[0])}"


class _Proposer:
    def __init__(self, survey: Survey, shard: Shard) -> None:
        self.proposal = Proposal()
        self.drafts: list[Draft] = []
        self._survey = survey
        self._shard = shard

    def choose(self, names: Sequence[str]) -> None:
        survey = self._survey
        chosen, reasons = (self._named(names), {}) if names else choice.choose(survey)
        adopted = set(self._adopt_all(chosen if names else None))
        for profile in chosen:
            if profile.table.name not in adopted and (key := self._key(profile)):
                draft = draft_index(survey, profile, self._index_name(profile), key)
                self._keep(draft, profile, key)
        indexed = {name for draft in self.drafts for name in draft.tables}
        for name, profile in survey.tables.items():
            if name in indexed:
                secret = [f.name for f in profile.fields.values() if f.role is Role.CREDENTIAL]
                self.proposal.credentials += [f"{profile.name}.{column}" for column in secret]
            elif reasons.get(name) == choice.CREDENTIALS:
                self.proposal.credentials.append(profile.name)
            elif name in reasons:
                self.proposal.left_out[reasons[name]].append(profile.name)
        for name, error in survey.unreadable.items():
            self._advise(f"{name} is left out, because it cannot be read here: {error}.")

    def _named(self, names: Sequence[str]) -> list[Profile]:
        tables, source = self._survey.tables, self._shard.name
        for name in names:
            if fold_name(name) not in tables:
                fix = suggestion(name, (profile.name for profile in tables.values()))
                raise ConfigError(f'--table: {source} has no ordinary table "{name}".{fix}')
        return [tables[name] for name in dict.fromkeys(map(fold_name, names))]

    def _adopt_all(self, only: Sequence[Profile] | None) -> Iterator[str]:
        """Draft a replacement for each FTS5 table, and yield the source tables that this covers."""
        survey = self._survey
        for old in adoption.old_tables(survey.db):
            if not (mapping := adoption.row_mapping(survey, old)):
                self._advise(
                    f"The FTS5 table {old.name} is left alone, because its schema and triggers do "
                    f"not show one table that fills it. Its tokenizer is {toml(old.tokenizer)}."
                )
                continue
            profile = survey.tables[mapping.table]
            if only is None and (is_framework_table(mapping.table) or profile.stores_credentials):
                self._advise(
                    f"The FTS5 table {old.name} belongs to a framework, and is left alone."
                )
            elif (only is None or any(p is profile for p in only)) and (key := self._key(profile)):
                draft = adoption.adopt(survey, old, mapping, self._index_name(profile), key)
                if self._keep(draft, profile, key):
                    self._advise_switch(draft, old.name)
                    yield mapping.table

    def _advise_switch(self, draft: Draft, old: str) -> None:
        uri = quote_text(f"{self._shard.index_file.as_uri()}?mode=ro")
        self._advise(
            f"The index {draft.name} replaces {old}. SQL that reads {old} must "
            "first run this on its connection:",
            f"ATTACH {uri} AS search;",
        )
        for caution in draft.cautions:
            self._advise(f"{draft.name}: {caution}")
        self._advise(
            f"When your SQL does that and the index is built, drop {old} with the statements below. "
            "Until then, queries read the old table and not the index, and writes still update it:",
            *retiring_sql(self._survey.db, old),
        )

    def _index_name(self, profile: Profile) -> str:
        name = re.sub(r"(?i)^sqlite_", "", slug(profile.name))
        return unused(name, {fold_name(draft.name) for draft in self.drafts})

    def _key(self, profile: Profile) -> tuple[str, ...]:
        if key := profile.declared_key():
            return key
        if profile.table.primary_key or profile.stores_credentials:
            self._advise(f"{profile.name} is left out, because its only key is a credential.")
        elif column := self._survey.unique_column(profile):
            return (column,)
        else:
            self._advise(
                f"{profile.name} is left out, because no column identifies its rows. "
                "Add a key with this SQL, and run `ftsync init` again:",
                *_adding_a_key(self._survey.db, profile),
            )
        return ()

    def _keep(self, draft: Draft, profile: Profile, key: Sequence[str]) -> bool:
        """Add the draft to the config if `apply` would accept it, and return whether it was added."""
        section = tomllib.loads("\n".join(draft.lines()))
        try:
            config = load_config({"name": "trial", "databases": ["trial.db"]} | section)
            resolve_all(config, self._survey.db)
        except (ConfigError, sqlite3.OperationalError) as error:
            why = str(error).partition(f"indexes.{draft.name}: ")[2]
            self._advise(f"{profile.name} is left out, because {why or error}")
            return False
        if not profile.declared_key():
            column, index = profile.fields[key[0]].name, quote(f"{profile.name}_key")
            draft.comment(f"The table has no primary key, but each row's {column} is unique today.")
            self._advise(
                f"{profile.name} is keyed by {column}. To keep it unique and lookups fast, run:",
                f"CREATE UNIQUE INDEX {index} ON {quote(profile.name)} ({quote(column)});",
            )
        self.drafts.append(draft)
        return True

    def _advise(self, sentence: str, *sql: str) -> None:
        if (advice := (sentence, list(sql))) not in self.proposal.advice:
            self.proposal.advice.append(advice)


def _adding_a_key(db: sqlite3.Connection, profile: Profile) -> list[str]:
    """Return SQL that adds a primary key, by recreating the table, its indexes and its triggers."""
    rows = db.execute(
        "SELECT sql FROM sqlite_master WHERE tbl_name = ? AND sql NOT NULL ORDER BY type != 'table'",
        (profile.name,),
    ).fetchall()
    (create,), *others = rows
    opening = next(token for token in tokens(create) if token[0] == "(")
    table, copy = quote(profile.name), quote(f"{profile.name}_keyed")
    stored = [f for name, f in profile.fields.items() if not profile.table.columns[name].inputs]
    columns, key = ", ".join(sql_name(f.name) for f in stored), unused("id", profile.fields)
    rowid = profile.table.rowid.name if profile.table.rowid else "NULL"  # FTS5 may join on it
    return [
        "PRAGMA legacy_alter_table = ON;",
        "BEGIN;",
        f"CREATE TABLE {copy} ({key} INTEGER PRIMARY KEY, {create[opening.end() :].strip()};",
        f"INSERT INTO {copy} ({key}, {columns}) SELECT {rowid}, {columns} FROM {table};",
        f"DROP TABLE {table};",
        f"ALTER TABLE {copy} RENAME TO {table};",
        *(f"{sql};" for (sql,) in others),
        "COMMIT;",
    ]
