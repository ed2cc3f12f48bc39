"""The index that equals an FTS5 table which the application already keeps."""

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
from ftsync.init.trigger_sql import Filling, inside, split
from ftsync_producers.shared.sqlite.sqltext import fold_name, quote, tokens, unquote

# A comparison of this many rows shows a misreading as well as one of them all.
ROWS_COMPARED = 1000
_MISREAD = "That table is stale, or its triggers do more than was understood."


@dataclass(frozen=True)
class OldTable:
    name: str
    columns: dict[str, bool]
    """Each as declared, and whether it is searched."""
    options: dict[str, str]

    @property
    def holds_text(self) -> bool:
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


def filling_of(survey: Survey, old: OldTable) -> Filling | None:
    """None unless all that it holds comes from the rows of one table."""
    columns, triggers = list(map(fold_name, old.columns)), list(triggers_of(survey.db, old.name))
    found = list(trigger_sql.fillings(triggers, old.name, columns))
    content = fold_name(old.options.get("content", ""))
    rowid = old.options.get("content_rowid", "rowid")
    if not found and content in survey.tables:
        values = {fold_name(name): f"t.{sql_name(name)}" for name in old.columns}
        return Filling(content, values | {"rowid": f"t.{sql_name(rowid)}"}, [])
    # A trigger on a child table may insert the parent's row again, but never by its own key.
    own = [each for each in found if _is_by_own_key(survey, each)]
    if len({fold_name(each.table) for each in own}) != 1:
        return None
    values = own[0].values | trigger_sql.later_values(triggers, old.name, own[0])
    conditions = own[0].conditions or trigger_sql.later_conditions(
        triggers, old.name, columns, own[0]
    )
    return Filling(fold_name(own[0].table), values, conditions)


def adopt(
    survey: Survey, old: OldTable, filling: Filling, name: str, key: tuple[str, ...]
) -> Draft:
    profile = survey.tables[filling.table]
    draft = Draft(name, f"{sql_name(profile.name)} AS t", tables={filling.table})
    draft.comment(f"The same documents as the FTS5 table {old.name}, whose place this takes.")
    draft.options["table"] = old.name, "Your SQL finds it by this name in the attached index file."
    draft.options["tokenizer"] = old.options.get("tokenize", "unicode61"), "As that table has."
    for column, is_searched in old.columns.items():
        value = filling.values.get(fold_name(column), "NULL")
        if [unquote(token[0]) for token in tokens(value)] == ["t", ".", column]:
            value = f"t.{sql_name(column)}"
        uses: list[Use] = [] if is_searched else ["unindexed"]
        uses += ["weights"] if is_searched and is_title(column) else []
        if _reads_credential(survey, profile, column, value):
            draft.caution(f"{column} is left out as a credential, so the later columns move up.")
        else:
            draft.add(column, value, *uses)
    add_key(draft, profile, key)
    draft.conditions += filling.conditions
    if not _keeps_rowids(profile, filling, key):
        draft.caution(
            f"Its rowids are new, so a join on them would give wrong rows. Join it to "
            f"{profile.name} through {name}_keys."
        )
    if differing := _differences(survey.db, old, draft):
        draft.caution(f"Check this query: {differing}. {_MISREAD}")
    return draft


def _is_by_own_key(survey: Survey, filling: Filling) -> bool:
    profile = survey.tables.get(fold_name(filling.table))
    if not profile:
        return False
    if "rowid" not in filling.values and not profile.links:
        return True
    values = [filling.values["rowid"]] if "rowid" in filling.values else filling.values.values()
    own = {f"t.{name}" for name in (*profile.declared_key(), "rowid") if name not in profile.linked}
    return any(own.intersection(_columns_of_t(value)) for value in values)


def _columns_of_t(sql: str) -> Iterator[str]:
    words = [fold_name(unquote(token[0])) for token in tokens(sql)]
    for n in range(len(words) - 2):
        if words[n : n + 2] == ["t", "."]:
            yield f"t.{words[n + 2]}"


def _reads_credential(survey: Survey, profile: Profile, column: str, value: str) -> bool:
    read = [profile, *(p for p in survey.tables.values() if mentions(value, p.name))]
    secrets = [name for table in read for name in table.fields if not table.is_safe(name)]
    return is_credential_name(column) or any(mentions(value, name) for name in secrets)


def _keeps_rowids(profile: Profile, filling: Filling, key: tuple[str, ...]) -> bool:
    if "rowid" not in filling.values:
        return True  # nothing can have relied on them
    is_rowid = profile.table.rowid is not None and key == (profile.table.rowid.name,)
    given = [fold_name(unquote(token[0])) for token in tokens(filling.values["rowid"])]
    is_selected = given[:2] == ["(", "select"] and given[3] == "." and given[5] == "from"
    return is_rowid and (given[4] if is_selected else "".join(given[2:])) in ("rowid", key[0])


def _differences(db: sqlite3.Connection, old: OldTable, draft: Draft) -> str | None:
    with suppress(sqlite3.OperationalError):  # a query that cannot run is reported later
        if missing := _missing_rows(db, old, draft):
            return f"{missing:,} of the first rows of {old.name} are not among its results"
        # With external content, the table itself would count the rows of that content.
        stored = quote(old.name if old.holds_text else f"{old.name}_docsize")
        counts = f"SELECT (SELECT count(*) FROM ({draft.query})), (SELECT count(*) FROM {stored})"
        new, known = db.execute(counts).fetchone()
        if new != known:
            return f"it gives {new:,} rows, and {old.name} has {known:,}"
    return None


def _missing_rows(db: sqlite3.Connection, old: OldTable, draft: Draft) -> int:
    names = [quote(name) for name in old.columns if name in draft.outputs]
    if not (old.holds_text and names):
        return 0
    # The order of a group_concat, and what stands for nothing, are no difference.
    listed = ", ".join(f"length(trim(ifnull({name}, '')))" for name in names)
    rows = set(db.execute(f"SELECT {listed} FROM {quote(old.name)} LIMIT {ROWS_COMPARED}"))
    for row in db.execute(f"SELECT {listed} FROM ({draft.query})"):
        rows.discard(row)
        if not rows:
            break
    return len(rows)
