"""A whole first config, with what its owner should be told."""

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
from ftsync.init.frameworks import is_frameworks_own
from ftsync.init.names import slug, sql_name, toml, unused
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
    """Empty where no table can be indexed."""
    indexes: list[str] = field(default_factory=list)
    credentials: list[str] = field(default_factory=list)
    """The tables, and the columns of the tables that are read, that were left out as such."""
    left_out: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    """Other tables, by the reason."""
    advice: list[tuple[str, list[str]]] = field(default_factory=list)
    """Each is a sentence, and any SQL that the owner is to run."""


def propose(database: Path, folder: Path, tables: Sequence[str] = ()) -> Proposal:
    """The config is for `folder`. It indexes the `tables` that are named, or else its own choice."""
    shard = Shard.at(0, database)
    with closing(open_source(shard)) as db, source_errors(shard):
        db.text_factory = lambda data: data.decode(errors="replace")
        writer = _Writer(Survey(db), shard)
        writer.choose(tables)
    proposal, drafts = writer.proposal, writer.drafts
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
    yield "# Every writer is seen, in any language, with no change to its code."
    yield 'capture = "wal"'
    locales = [tag for draft in drafts for tag in draft.locales]
    if locales and "en" not in locales:
        yield "# The commonest locale of the translations, which every search falls back to."
        yield f"default_locale = {toml(locales[0])}"


class _Writer:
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
        read = {name for draft in self.drafts for name in draft.tables}
        for name, profile in survey.tables.items():
            if name in read:
                secret = [f.name for own, f in profile.fields.items() if not profile.is_safe(own)]
                self.proposal.credentials += [f"{profile.name}.{column}" for column in secret]
            elif reasons.get(name) == choice.CREDENTIALS:
                self.proposal.credentials.append(profile.name)
            elif name in reasons:
                self.proposal.left_out[reasons[name]].append(profile.name)
        for name, error in survey.unreadable.items():
            self._advise(f"{name} is left out, because it cannot be read here: {error}.")

    def _named(self, names: Sequence[str]) -> list[Profile]:
        tables = self._survey.tables
        for name in names:
            if fold_name(name) not in tables:
                fix = suggestion(name, (profile.name for profile in tables.values()))
                raise ConfigError(
                    f'--table: {self._shard.name} has no ordinary table "{name}".{fix}'
                )
        return [tables[name] for name in dict.fromkeys(map(fold_name, names))]

    def _adopt_all(self, only: Sequence[Profile] | None) -> Iterator[str]:
        """Yields the tables that need no other index."""
        survey = self._survey
        for old in adoption.old_tables(survey.db):
            if not (filling := adoption.filling_of(survey, old)):
                tokenizer = old.options.get("tokenize", "unicode61")
                self._advise(
                    f"The FTS5 table {old.name} is left alone, because its schema and triggers do "
                    f"not show one table that fills it. Its tokenizer is {toml(tokenizer)}."
                )
                continue
            profile = survey.tables[filling.table]
            if only is None and (is_frameworks_own(filling.table) or profile.holds_credentials):
                self._advise(f"The FTS5 table {old.name} is a framework's own, and is left alone.")
            elif (only is None or any(p is profile for p in only)) and (key := self._key(profile)):
                draft = adoption.adopt(survey, old, filling, self._index_name(profile), key)
                if self._keep(draft, profile, key):
                    self._advise_switch(draft, old.name)
                    yield filling.table

    def _advise_switch(self, draft: Draft, old: str) -> None:
        uri = quote_text(f"{self._shard.index_file.as_uri()}?mode=ro")
        self._advise(
            f"The index {draft.name} takes the place of {old}. SQL that reads that table must "
            "first run this on its connection:",
            f"ATTACH {uri} AS search;",
        )
        for caution in draft.cautions:
            self._advise(f"{draft.name}: {caution}")
        self._advise(
            f"Once it does, and the index is built, retire {old} yourself. Until then it shadows "
            "the index, and your writes still pay for it:",
            *retiring_sql(self._survey.db, old),
        )

    def _index_name(self, profile: Profile) -> str:
        name = re.sub(r"(?i)^sqlite_", "", slug(profile.name))
        return unused(name, {fold_name(draft.name) for draft in self.drafts})

    def _key(self, profile: Profile) -> tuple[str, ...]:
        if key := profile.declared_key():
            return key
        if profile.table.primary_key or profile.holds_credentials:
            self._advise(f"{profile.name} is left out, because its only key is a credential.")
        elif column := self._survey.unique_column(profile):
            return (column,)
        else:
            self._advise(
                f"{profile.name} is left out, because no column tells its rows apart. "
                "Give it a key with this, and run `ftsync init` again:",
                *_adding_a_key(self._survey.db, profile),
            )
        return ()

    def _keep(self, draft: Draft, profile: Profile, key: Sequence[str]) -> bool:
        """Only an index that `apply` would accept is written."""
        table = {"name": "trial", "databases": ["trial.db"]} | tomllib.loads(
            "\n".join(draft.lines())
        )
        try:
            config = load_config(table)
            resolve_all(config, self._survey.db)
        except (ConfigError, sqlite3.OperationalError) as error:
            why = str(error).partition(f"indexes.{draft.name}: ")[2]
            self._advise(f"{profile.name} is left out, because {why or error}")
            return False
        if not profile.declared_key():
            column, index = profile.fields[key[0]].name, quote(f"{profile.name}_key")
            draft.comment(f"It has no primary key, but today no two rows have the same {column}.")
            self._advise(
                f"{profile.name} is keyed by {column}. Keep that unique, and lookups fast, with:",
                f"CREATE UNIQUE INDEX {index} ON {quote(profile.name)} ({quote(column)});",
            )
        self.drafts.append(draft)
        return True

    def _advise(self, sentence: str, *sql: str) -> None:
        if (advice := (sentence, list(sql))) not in self.proposal.advice:
            self.proposal.advice.append(advice)


def _adding_a_key(db: sqlite3.Connection, profile: Profile) -> list[str]:
    """SQLite cannot add a primary key, so the table is made again, with all that hangs on it."""
    rows = db.execute(
        "SELECT sql FROM sqlite_master WHERE tbl_name = ? AND sql NOT NULL ORDER BY type != 'table'",
        (profile.name,),
    ).fetchall()
    (create,), *others = rows
    opening = next(token for token in tokens(create) if token[0] == "(")
    table, draft = quote(profile.name), quote(f"{profile.name}_keyed")
    stored = [f for name, f in profile.fields.items() if not profile.table.columns[name].inputs]
    columns, key = ", ".join(sql_name(f.name) for f in stored), unused("id", profile.fields)
    rowid = profile.table.rowid.name if profile.table.rowid else "NULL"  # an FTS5 table may use it
    return [
        "PRAGMA legacy_alter_table = ON;",
        "BEGIN;",
        f"CREATE TABLE {draft} ({key} INTEGER PRIMARY KEY, {create[opening.end() :].strip()};",
        f"INSERT INTO {draft} ({key}, {columns}) SELECT {rowid}, {columns} FROM {table};",
        f"DROP TABLE {table};",
        f"ALTER TABLE {draft} RENAME TO {table};",
        *(f"{sql};" for (sql,) in others),
        "COMMIT;",
    ]
