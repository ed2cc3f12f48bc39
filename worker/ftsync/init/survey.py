"""Describing each table of a database: its columns' roles, its key, and what it refers to."""

import re
import sqlite3
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from ftsync.admin.old_fts import virtual_tables
from ftsync.init import frameworks
from ftsync.init.credentials import is_credential_table, is_value_of_pair, names_credentials
from ftsync.init.names import ending, exactly, singular, words
from ftsync.init.roles import (
    MAX_ITEM_CHARACTERS,
    SEARCHED,
    Field,
    Role,
    is_email,
    is_label,
    is_prose,
    is_title,
    judge,
)
from ftsync.plan.schema import Schema, Table
from ftsync_producers.shared.sqlite.sqltext import fold_name, quote

# From each end of a table, since its oldest rows and its newest often differ in kind.
SAMPLE_ROWS = 100
SAMPLE_CHARACTERS = 50_000
# Enough to rank tables by size, with no long wait for a large one.
MAX_COUNTED = 100_000

_SHADOW_SUFFIXES = "data idx content docsize config segments segdir stat node parent rowid"
_PERSONAL_NAMES = exactly("(?:first|given) ?name"), exactly("(?:last|family|sur) ?name")
_is_identifier = ending(r"id|[gu]uid|key|sku|code|isbn|number|no|ref|slug|index|pk")


@dataclass(frozen=True)
class Link:
    """A foreign key: declared, or plain from a column's name and values. Its names are folded."""

    parent: str
    pairs: tuple[tuple[str, str], ...]
    """(own column, the parent's column)"""

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(own for own, _ in self.pairs)


@dataclass
class Profile:
    name: str
    """As declared."""
    table: Table
    rows: int
    fields: dict[str, Field]
    """By folded name."""
    links: list[Link] = field(default_factory=list)

    @property
    def linked(self) -> set[str]:
        return {column for link in self.links for column in link.columns}

    @property
    def searched(self) -> list[Field]:
        linked = self.linked
        return [f for name, f in self.fields.items() if f.role in SEARCHED and name not in linked]

    @property
    def title(self) -> Field | None:
        return next((f for f in self.searched if is_title(f.name)), None)

    @property
    def labels(self) -> list[Field]:
        """What one of its rows is called: a person's names, or else a title or a name."""
        texts = [f for f in self.searched if f.role is Role.TEXT and not is_email(f.name)]
        if names := [f for test in _PERSONAL_NAMES for f in texts if test(f.name)]:
            return names
        ranked = [
            *(f for f in texts if words(f.name) == "title"),
            *(f for f in texts if is_title(f.name)),
            *(f for f in texts if words(f.name) in ("name", "summary")),
            *(f for f in texts if is_label(f.name)),
            *(f for f in texts if singular(f.name) == singular(self.name) and _is_short(f)),
        ]
        return ranked[:1] or (texts if len(texts) == 1 and _is_short(texts[0]) else [])

    @property
    def holds_credentials(self) -> bool:
        """As a table of logins does, and one of a conference's sessions does not."""
        return is_credential_table(self.name) and not self.title

    def is_safe(self, column: str) -> bool:
        return self.fields[column].role is not Role.CREDENTIAL

    def declared_key(self) -> tuple[str, ...]:
        """The primary key, or else a unique index, that holds no credential."""
        unique = [
            tuple(name for name in self.fields if name in columns)
            for columns in self.table.unique
            if columns <= self.fields.keys()
        ]
        keys = filter(None, [self.table.primary_key, *sorted(unique, key=len)])
        return next((key for key in keys if all(map(self.is_safe, key))), ())


class Survey:
    def __init__(self, db: sqlite3.Connection) -> None:
        self.db = db
        self.schema = Schema(db)
        self.tables: dict[str, Profile] = {}
        """By folded name."""
        self.unreadable: dict[str, str] = {}
        virtual = virtual_tables(db)
        shadows = {fold_name(f"{v}_{end}") for v in virtual for end in _SHADOW_SUFFIXES.split()}
        for name in sorted(self.schema.table_sql.keys() - shadows):
            try:
                self.tables[name] = self._profile(name)
            except (
                sqlite3.OperationalError
            ) as error:  # such as a function that is the application's
                self.unreadable[self.schema.spelling[name]] = str(error)
        by_noun = {singular(profile.name): profile for profile in self.tables.values()}
        for name, profile in self.tables.items():
            profile.links += [
                Link(key.parent, tuple(sorted(key.pairs)))
                for key in self.schema.foreign_keys[name]
                if key.parent in self.tables
                and key.pairs
                and all(column in self.tables[key.parent].fields for _, column in key.pairs)
            ]
            profile.links += list(self._undeclared_links(profile, by_noun))

    def children(self, parent: Profile) -> Iterator[tuple[Profile, Link]]:
        for child in self.tables.values():
            for link in child.links:
                if link.parent == parent.table.name and child is not parent:
                    yield child, link

    def unique_column(self, profile: Profile) -> str | None:
        """One whose values tell the rows apart today, though no constraint says so."""
        candidates = [
            name
            for name, f in profile.fields.items()
            if f.role in (Role.TEXT, Role.OTHER, Role.ADDRESS)
            and not is_prose(f.name)
            and len(set(f.values)) == len(f.values)
            and all(isinstance(value, int | str) and len(str(value)) < 200 for value in f.values)
            and (_is_identifier(f.name) or (profile.rows > 1 and _has_no_spaces(f)))
        ]
        for name in sorted(candidates, key=lambda name: not _is_identifier(name)):
            column, table = quote(name), quote(profile.name)
            sql = f"SELECT count(DISTINCT {column}) = count(*) FROM {table}"
            if self.db.execute(sql).fetchone()[0]:
                return name
        return None

    def _profile(self, name: str) -> Profile:
        table, spelled = self.schema.table(name), self.schema.spelling[name]
        names = self.schema.column_names(name)
        listed = ", ".join(
            f"iif(length({c}) > {SAMPLE_CHARACTERS}, substr({c}, 1, {SAMPLE_CHARACTERS}), {c})"
            for c in map(quote, names)
        )
        (rows,) = self.db.execute(
            f"SELECT count(*) FROM (SELECT 1 FROM {quote(name)} LIMIT {MAX_COUNTED})"
        ).fetchone()
        order = table.rowid.name if table.rowid else table.primary_key[0]
        select = f"SELECT {listed} FROM {quote(name)} ORDER BY {quote(order)}"
        sample = self.db.execute(f"{select} LIMIT {SAMPLE_ROWS}").fetchall()
        rest = max(0, min(rows - SAMPLE_ROWS, SAMPLE_ROWS))
        sample += self.db.execute(f"{select} DESC LIMIT {rest}").fetchall()
        sql, fields = fold_name(self.schema.table_sql[name]), {}
        for position, (own, column) in enumerate(zip(names, table.columns.values(), strict=True)):
            checked = re.search(rf"json_valid\s*\(\s*\W?{re.escape(column.name)}\W", sql)
            values = [row[position] for row in sample if row[position] is not None]
            is_json = bool(checked) or "JSON" in column.declared
            fields[column.name] = judge(own, column, values, is_json=is_json)
        if any(words(f.name).endswith("city") for f in fields.values()):
            for own, f in fields.items():  # beside a city, a state is a place and no status
                if words(f.name).endswith("state") and f.role is Role.CATEGORY and f.texts:
                    fields[own] = replace(f, role=Role.TEXT)
        if any(names_credentials(f.name, f.texts) for f in fields.values()):
            fields |= {
                own: Field(f.name, Role.CREDENTIAL)
                for own, f in fields.items()
                if is_value_of_pair(f.name)
            }
        profile = Profile(spelled, table, rows, fields)
        if profile.holds_credentials:
            profile.fields = {
                own: Field(f.name, Role.CREDENTIAL) if _may_open_doors(table, own, f) else f
                for own, f in fields.items()
            }
        elif frameworks.holds_rich_text(self.schema, name):
            for own, f in fields.items():
                if not f.values and table.columns[own].declared == "TEXT":
                    fields[own] = replace(f, is_markup=f.role in (Role.TEXT, Role.JSON))
        return profile

    def _undeclared_links(self, profile: Profile, by_noun: Mapping[str, Profile]) -> Iterator[Link]:
        for name, own in profile.fields.items():
            stem = re.sub(r" ?id$", "", words(own.name))
            parent = by_noun.get(singular(stem))
            if (
                not parent
                or parent is profile
                or name in profile.linked
                or not profile.is_safe(name)
            ):
                continue
            key = parent.table.primary_key
            is_named_so = stem != words(own.name)
            is_number = profile.table.columns[name].affinity == "INTEGER"
            if len(key) == 1 and (is_named_so or is_number):
                lookup = f"SELECT 1 FROM {quote(parent.name)} WHERE {quote(key[0])} = ?"
                found = sum(bool(self.db.execute(lookup, (v,)).fetchone()) for v in own.values)
                if found * 2 >= len(own.values):
                    yield Link(parent.table.name, ((name, key[0]),))


def _is_short(own: Field) -> bool:
    return not is_prose(own.name) and all(len(text) < MAX_ITEM_CHARACTERS for text in own.texts)


def _has_no_spaces(own: Field) -> bool:
    return bool(own.texts) and not any(" " in text for text in own.texts) and not is_label(own.name)


def _may_open_doors(table: Table, name: str, own: Field) -> bool:
    """In a table of credentials, any text may be one, whatever its name."""
    is_number = table.columns[name].affinity == "INTEGER"
    return not (is_number or own.role in (Role.DATE, Role.FLAG) or words(own.name) == "name")
