"""Drafts an index that replaces an FTS5 table which the application maintains itself."""

import re
import sqlite3
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

from ftsync.admin.old_fts import mentions, triggers_of, virtual_tables
from ftsync.init import trigger_sql
from ftsync.init.credentials import is_credential_name
from ftsync.init.draft import Draft, Use
from ftsync.init.drafting import add_key
from ftsync.init.names import sql_name
from ftsync.init.roles import is_title
from ftsync.init.survey import Profile, Survey
from ftsync.init.trigger_sql import RowMapping, folded_tokens, inside, split
from ftsync_producers.shared.sqlite.sqltext import fold_name, quote, tokens, unquote

# Comparing this many rows reveals misread triggers about as well as comparing every row.
ROWS_COMPARED = 1000
_MISREAD = "The FTS5 table is stale, or its triggers do more than `init` understood."


@dataclass(frozen=True)
class OldTable:
    name: str
    columns: dict[str, bool]
    """Maps each column's declared name to whether the column is searched."""
    options: dict[str, str]

    @property
    def tokenizer(self) -> str:
        return self.options.get("tokenize", "unicode61")

    @property
    def stores_text(self) -> bool:
        return "content" not in self.options


def old_tables(db: sqlite3.Connection) -> Iterator[OldTable]:
    for name, sql in virtual_tables(db).items():
        if not re.search(r"\bUSING\s+\W?fts5\W?\s*\(", sql, re.IGNORECASE):
            continue
        columns, options = {}, {}
        for argument in filter(None, split(inside(sql), ",")):
            first, *rest = (token[0] for token in tokens(argument))
            if rest[:1] == ["="]:
                options[fold_name(first)] = " ".join(map(unquote, rest[1:]))
            else:
                columns[unquote(first)] = not rest
        yield OldTable(name, columns, options)


def row_mapping(survey: Survey, old: OldTable) -> RowMapping | None:
    """Return how source rows become the FTS5 table's rows, or None unless one table supplies them."""
    columns, triggers = list(map(fold_name, old.columns)), list(triggers_of(survey.db, old.name))
    mappings = list(trigger_sql.row_mappings(triggers, old.name, columns))
    content = fold_name(old.options.get("content", ""))
    rowid = old.options.get("content_rowid", "rowid")
    if not mappings and content in survey.tables:
        values = {fold_name(name): f"t.{sql_name(name)}" for name in old.columns}
        return RowMapping(content, values | {"rowid": f"t.{sql_name(rowid)}"}, [])
    # A trigger on a child table may insert the parent's row again. Such a trigger never identifies
    # the FTS5 row by the child's own key, which is how we tell it apart.
    direct = [mapping for mapping in mappings if _is_by_own_key(survey, mapping)]
    if len({fold_name(mapping.table) for mapping in direct}) != 1:
        return None
    first = direct[0]
    values = first.values | trigger_sql.later_values(triggers, old.name, first)
    conditions = first.conditions or trigger_sql.later_conditions(
        triggers, old.name, columns, first
    )
    return RowMapping(fold_name(first.table), values, conditions)


def adopt(
    survey: Survey, old: OldTable, mapping: RowMapping, name: str, key: tuple[str, ...]
) -> Draft:
    profile = survey.tables[mapping.table]
    draft = Draft(name, f"{sql_name(profile.name)} AS t", tables={mapping.table})
    draft.comment(f"This index replaces the FTS5 table {old.name}, and has the same documents.")
    draft.options["table"] = old.name, "Your SQL uses this name, once it attaches the index file."
    draft.options["tokenizer"] = old.tokenizer, "The same as the old table's."
    for column, is_searched in old.columns.items():
        value = mapping.values.get(fold_name(column), "NULL")
        if [unquote(token[0]) for token in tokens(value)] == ["t", ".", column]:
            value = f"t.{sql_name(column)}"
        uses: list[Use] = [] if is_searched else ["unindexed"]
        uses += ["weights"] if is_searched and is_title(column) else []
        if _reads_credential(survey, profile, column, value):
            draft.caution(f"{column} is left out as a credential, so later columns are renumbered.")
        else:
            draft.add(column, value, *uses)
    add_key(draft, profile, key)
    draft.conditions += mapping.conditions
    if not _keeps_rowids(profile, mapping, key):
        draft.caution(
            "The index's rowids are new, so a join on them would give wrong rows. "
            f"Join the index to {profile.name} through {name}_keys."
        )
    if difference := _differences(survey.db, old, draft):
        draft.caution(f"Check this query: {difference}. {_MISREAD}")
    return draft


def _is_by_own_key(survey: Survey, mapping: RowMapping) -> bool:
    """Return whether the trigger identifies the FTS5 row by the key of the trigger's own table."""
    profile = survey.tables.get(fold_name(mapping.table))
    if not profile:
        return False
    if "rowid" not in mapping.values and not profile.references:
        return True
    values = [mapping.values["rowid"]] if "rowid" in mapping.values else mapping.values.values()
    key = {*profile.declared_key(), "rowid"} - profile.reference_columns
    return any(key.intersection(_columns_of_t(value)) for value in values)


def _columns_of_t(sql: str) -> Iterator[str]:
    words = folded_tokens(sql)
    for n in range(len(words) - 2):
        if words[n : n + 2] == ["t", "."]:
            yield words[n + 2]


def _reads_credential(survey: Survey, profile: Profile, column: str, value: str) -> bool:
    tables = [profile, *(p for p in survey.tables.values() if mentions(value, p.name))]
    secrets = [name for table in tables for name in table.fields if not table.is_safe(name)]
    return is_credential_name(column) or any(mentions(value, name) for name in secrets)


def _keeps_rowids(profile: Profile, mapping: RowMapping, key: tuple[str, ...]) -> bool:
    """Return whether joins on the old table's rowids will still work on the index."""
    if "rowid" not in mapping.values:
        return True  # FTS5 chose the old rowids, so no join can rely on them
    is_rowid = profile.table.rowid is not None and key == (profile.table.rowid.name,)
    words = folded_tokens(mapping.values["rowid"])
    is_selected = words[:2] == ["(", "select"] and words[3] == "." and words[5] == "from"
    return is_rowid and (words[4] if is_selected else "".join(words[2:])) in ("rowid", key[0])


def _differences(db: sqlite3.Connection, old: OldTable, draft: Draft) -> str | None:
    """Describe how the draft's rows differ from the old table's, or return None if they agree."""
    with suppress(sqlite3.OperationalError):  # a query that cannot run is reported later
        if missing := _missing_rows(db, old, draft):
            return f"{missing:,} of the first rows of {old.name} are not among its results"
        # Counting an external-content table would count its content table, not the indexed rows.
        stored = quote(old.name if old.stores_text else f"{old.name}_docsize")
        counts = f"SELECT (SELECT count(*) FROM ({draft.query})), (SELECT count(*) FROM {stored})"
        new_rows, old_rows = db.execute(counts).fetchone()
        if new_rows != old_rows:
            return f"it gives {new_rows:,} rows, and {old.name} has {old_rows:,}"
    return None


def _missing_rows(db: sqlite3.Connection, old: OldTable, draft: Draft) -> int:
    names = [quote(name) for name in old.columns if name in draft.outputs]
    if not (old.stores_text and names):
        return 0
    # Compare lengths, so that the order within a group_concat and NULL versus '' do not matter.
    lengths = ", ".join(f"length(trim(ifnull({name}, '')))" for name in names)
    rows = set(db.execute(f"SELECT {lengths} FROM {quote(old.name)} LIMIT {ROWS_COMPARED}"))
    for row in db.execute(f"SELECT {lengths} FROM ({draft.query})"):
        rows.discard(row)
        if not rows:
            break
    return len(rows)
