"""Builds the SQL expressions that a draft's query is made of."""

from collections.abc import Sequence

from ftsync.init.credentials import CREDENTIAL_PATTERNS
from ftsync.init.draft import Use
from ftsync.init.names import exactly, sql_name
from ftsync.init.roles import Field, Role
from ftsync.init.survey import Profile, Reference
from ftsync_producers.shared.sqlite.sqltext import quote_text

_shows = exactly("(?:is )?(?:live|published|visible)")
_hides = exactly("(?:is )?(?:soft )?(?:deleted|removed|trashed|discarded|draft|hidden|spam)")
marks_deletion = exactly(
    "(?:deleted|removed|trashed|discarded|destroyed)(?: ?at| on| date| time)?|date deleted"
)
_TRUE_SPELLINGS = {"t": "t", "f": "t", "true": "true", "false": "true", "y": "y", "n": "y"}
_TRUE_SPELLINGS |= {"yes": "yes", "no": "yes"}


def column(alias: str, field: Field) -> str:
    return f"{alias}.{sql_name(field.name)}"


def join(reference: Reference, child: tuple[Profile, str], parent: tuple[Profile, str]) -> str:
    """Return the join condition for a reference. `child` and `parent` are each (table, alias)."""
    return " AND ".join(
        f"{column(child[1], child[0].fields[source])} = {column(parent[1], parent[0].fields[target])}"
        for source, target in reference.pairs
    )


def label(alias: str, labels: Sequence[Field]) -> str:
    if len(labels) == 1:
        return column(alias, labels[0])
    parts = " || ' ' || ".join(f"ifnull({column(alias, field)}, '')" for field in labels)
    return f"trim({parts})"


def text_of(alias: str, field: Field) -> str:
    """Return the expression that extracts a column's searchable text."""
    value = column(alias, field)
    if field.role is Role.JSON:
        tests = "".join(f" AND key IS NOT {quote_text(key)}" for key in field.skipped_keys)
        tests += "\n" + "".join(f" AND fullkey NOT LIKE '{like}'" for like in CREDENTIAL_PATTERNS)
        tree = f"json_tree(iif(json_valid({value}), {value}, json_quote({value})))"
        return f"(SELECT group_concat(atom, ' ')\n FROM {tree}\n WHERE type = 'text'{tests})"
    if field.role is Role.COMMA_LIST:
        items = f"nullif(trim(replace({value}, ', ', ','), ', '), '')"
        return f"""'[' || replace(json_quote({items}), ',', '","') || ']'"""
    return value


def uses_of(field: Field) -> list[Use]:
    if field.role in (Role.LIST, Role.COMMA_LIST):
        return ["lists"]
    return ["html"] if field.is_markup else []


def visibility(alias: str, profile: Profile) -> dict[str, str]:
    """Return the conditions that exclude hidden and deleted rows, by the column that each tests."""
    conditions = {}
    for name, field in profile.fields.items():
        value = column(alias, field)
        if field.role is Role.FLAG and (_shows(field.name) or _hides(field.name)):
            words = {_TRUE_SPELLINGS.get(text.lower()) for text in field.texts} - {None}
            spellings = ", ".join(quote_text(word) for word in ("1", *sorted(filter(None, words))))
            is_true = f"lower({value}) IN ({spellings})" if words else value
            conditions[field.name] = is_true if _shows(field.name) else f"NOT ifnull({is_true}, 0)"
        elif field.role in (Role.DATE, Role.OTHER) and marks_deletion(field.name):
            uses_null = not (profile.table.columns[name].not_null or {0, ""} & set(field.values))
            conditions[field.name] = (
                f"{value} IS NULL" if uses_null else f"ifnull({value}, 0) IN (0, '0', '')"
            )
    return conditions
