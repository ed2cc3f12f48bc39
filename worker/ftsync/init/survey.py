"""Profiles each table of a database: the roles of its columns, its key and its foreign keys."""

import re
import sqlite3
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from ftsync.admin.old_fts import virtual_tables
from ftsync.init import frameworks, roles
from ftsync.init.credentials import is_credential_table, is_value_of_pair, names_credentials
from ftsync.init.names import ending, exactly, singular, words
from ftsync.init.roles import Field, Role, is_email, is_label, is_prose, is_title
from ftsync.plan.schema import Schema, Table
from ftsync_producers.shared.sqlite.sqltext import fold_name, quote

# This many rows are sampled from each end of a table, since old and new rows often differ.
SAMPLE_ROWS = 100
SAMPLE_CHARACTERS = 50_000
# Counting stops here. That is enough to rank tables by size, and is quick on a large table.
MAX_COUNTED = 100_000

_SHADOW_SUFFIXES = "data idx content docsize config segments segdir stat node parent rowid"
_PERSONAL_NAMES = exactly("(?:first|given) ?name"), exactly("(?:last|family|sur) ?name")
_is_identifier = ending(r"id|[gu]uid|key|sku|code|isbn|number|no|ref|slug|index|pk")


@dataclass(frozen=True)
class Reference:
    """A foreign key, either declared or inferred from a column's name and values. Names are folded."""

    parent: str
    pairs: tuple[tuple[str, str], ...]
    """Each pair is (the child's column, the parent's column)."""

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(column for column, _ in self.pairs)


@dataclass
class Profile:
    name: str
    """The name as the schema spells it."""
    table: Table
    rows: int
    fields: dict[str, Field]
    """The columns, by folded name."""
    references: list[Reference] = field(default_factory=list)

    @property
    def reference_columns(self) -> set[str]:
        return {column for reference in self.references for column in reference.columns}

    @property
    def searched(self) -> list[Field]:
        keys = self.reference_columns
        return [f for k, f in self.fields.items() if f.role in roles.SEARCHED and k not in keys]

    @property
    def title(self) -> Field | None:
        return next((f for f in self.searched if is_title(f.name)), None)

    @property
    def labels(self) -> list[Field]:
        """The columns that name a row: a person's first and last names, or else a title or a name."""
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
    def stores_credentials(self) -> bool:
        """True for a table of login sessions, but not of conference sessions, which have titles."""
        return is_credential_table(self.name) and not self.title

    def is_safe(self, column: str) -> bool:
        return self.fields[column].role is not Role.CREDENTIAL

    def declared_key(self) -> tuple[str, ...]:
        """Return the primary key, or else the shortest unique key, skipping any with a credential."""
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
        """The profiles, by folded table name."""
        self.unreadable: dict[str, str] = {}
        virtual = virtual_tables(db)
        shadows = {fold_name(f"{v}_{end}") for v in virtual for end in _SHADOW_SUFFIXES.split()}
        for name in sorted(self.schema.table_sql.keys() - shadows):
            try:
                self.tables[name] = self._profile(name)
            except sqlite3.OperationalError as error:
                # For example, a generated column calls a function that the application defines.
                self.unreadable[self.schema.spelling[name]] = str(error)
        by_noun = {singular(profile.name): profile for profile in self.tables.values()}
        for name, profile in self.tables.items():
            profile.references += [
                Reference(key.parent, tuple(sorted(key.pairs)))
                for key in self.schema.foreign_keys[name]
                if key.parent in self.tables
                and key.pairs
                and all(column in self.tables[key.parent].fields for _, column in key.pairs)
            ]
            profile.references += list(self._inferred_keys(profile, by_noun))

    def children(self, parent: Profile) -> Iterator[tuple[Profile, Reference]]:
        for child in self.tables.values():
            for reference in child.references:
                if reference.parent == parent.table.name and child is not parent:
                    yield child, reference

    def unique_column(self, profile: Profile) -> str | None:
        """Return a column whose values are unique today, although no constraint enforces that."""
        candidates = [
            name
            for name, f in profile.fields.items()
            if f.role in (Role.TEXT, Role.OTHER, Role.SLUG)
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
        truncated = ", ".join(
            f"iif(length({c}) > {SAMPLE_CHARACTERS}, substr({c}, 1, {SAMPLE_CHARACTERS}), {c})"
            for c in map(quote, names)
        )
        (rows,) = self.db.execute(
            f"SELECT count(*) FROM (SELECT 1 FROM {quote(name)} LIMIT {MAX_COUNTED})"
        ).fetchone()
        order = table.rowid.name if table.rowid else table.primary_key[0]
        select = f"SELECT {truncated} FROM {quote(name)} ORDER BY {quote(order)}"
        sample = self.db.execute(f"{select} LIMIT {SAMPLE_ROWS}").fetchall()
        rest = max(0, min(rows - SAMPLE_ROWS, SAMPLE_ROWS))
        sample += self.db.execute(f"{select} DESC LIMIT {rest}").fetchall()
        sql, fields = fold_name(self.schema.table_sql[name]), {}
        columns = zip(names, table.columns.values(), strict=True)
        for position, (declared, column) in enumerate(columns):
            checked = re.search(rf"json_valid\s*\(\s*\W?{re.escape(column.name)}\W", sql)
            values = [row[position] for row in sample if row[position] is not None]
            is_json = bool(checked) or "JSON" in column.declared
            fields[column.name] = roles.classify(declared, column, values, is_json=is_json)
        profile = Profile(spelled, table, rows, fields)
        self._adjust_roles(profile)
        return profile

    def _adjust_roles(self, profile: Profile) -> None:
        """Correct the roles that depend on a column's neighbours or on its table."""
        table, fields = profile.table, profile.fields
        has_city = any(words(f.name).endswith("city") for f in fields.values())
        has_secret_pairs = any(names_credentials(f.name, f.texts) for f in fields.values())
        for name, f in fields.items():
            is_state = words(f.name).endswith("state") and f.role is Role.CATEGORY
            if has_city and is_state and f.texts:  # beside a city, a state is a place
                fields[name] = replace(f, role=Role.TEXT)
            if has_secret_pairs and is_value_of_pair(f.name):
                fields[name] = Field(f.name, Role.CREDENTIAL)
        if profile.stores_credentials:
            for name, f in fields.items():
                if _may_be_secret(table, name, f):
                    fields[name] = Field(f.name, Role.CREDENTIAL)
        elif frameworks.stores_rich_text(self.schema, table.name):
            for name, f in fields.items():
                if not f.values and table.columns[name].declared == "TEXT":
                    fields[name] = replace(f, is_markup=f.role in (Role.TEXT, Role.JSON))

    def _inferred_keys(
        self, profile: Profile, by_noun: Mapping[str, Profile]
    ) -> Iterator[Reference]:
        """Yield a foreign key for each column that is named after a table and mostly matches its key."""
        for name, f in profile.fields.items():
            stem = re.sub(r" ?id$", "", words(f.name))
            parent = by_noun.get(singular(stem))
            is_available = name not in profile.reference_columns and profile.is_safe(name)
            if not parent or parent is profile or not is_available:
                continue
            key = parent.table.primary_key
            is_named_so = stem != words(f.name)
            is_number = profile.table.columns[name].affinity == "INTEGER"
            if len(key) == 1 and (is_named_so or is_number):
                lookup = f"SELECT 1 FROM {quote(parent.name)} WHERE {quote(key[0])} = ?"
                matches = sum(bool(self.db.execute(lookup, (v,)).fetchone()) for v in f.values)
                if matches * 2 >= len(f.values):
                    yield Reference(parent.table.name, ((name, key[0]),))


def _is_short(f: Field) -> bool:
    return not is_prose(f.name) and all(len(text) < roles.MAX_ITEM_CHARACTERS for text in f.texts)


def _has_no_spaces(f: Field) -> bool:
    return bool(f.texts) and not any(" " in text for text in f.texts) and not is_label(f.name)


def _may_be_secret(table: Table, name: str, f: Field) -> bool:
    """Return whether a column of a credentials table could be secret. Almost any text could."""
    is_number = table.columns[name].affinity == "INTEGER"
    return not (is_number or f.role in (Role.DATE, Role.FLAG) or words(f.name) == "name")
