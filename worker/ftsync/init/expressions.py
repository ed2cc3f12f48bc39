"""The pieces of SQL that drafts are made of."""

from collections.abc import Sequence

from ftsync.init.credentials import CREDENTIAL_PATTERNS
from ftsync.init.draft import Use
from ftsync.init.names import exactly, sql_name
from ftsync.init.roles import Field, Role
from ftsync.init.survey import Link, Profile
from ftsync_producers.shared.sqlite.sqltext import quote_text

_shows = exactly("(?:is )?(?:live|published|visible)")
_hides = exactly("(?:is )?(?:soft )?(?:deleted|removed|trashed|discarded|draft|hidden|spam)")
marks_deletion = exactly(
    "(?:deleted|removed|trashed|discarded|destroyed)(?: ?at| on| date| time)?|date deleted"
)
_TRUE_SPELLINGS = {"t": "t", "f": "t", "true": "true", "false": "true", "y": "y", "n": "y"}
_TRUE_SPELLINGS |= {"yes": "yes", "no": "yes"}


def column(alias: str, own: Field) -> str:
    return f"{alias}.{sql_name(own.name)}"


def join(link: Link, child: tuple[Profile, str], parent: tuple[Profile, str]) -> str:
    """Each side is a table and its alias."""
    return " AND ".join(
        f"{column(child[1], child[0].fields[own])} = {column(parent[1], parent[0].fields[other])}"
        for own, other in link.pairs
    )


def label(alias: str, labels: Sequence[Field]) -> str:
    if len(labels) == 1:
        return column(alias, labels[0])
    parts = " || ' ' || ".join(f"ifnull({column(alias, each)}, '')" for each in labels)
    return f"trim({parts})"


def text_of(alias: str, own: Field) -> str:
    """What is searched of a column."""
    value = column(alias, own)
    if own.role is Role.JSON:
        tests = "".join(f" AND key IS NOT {quote_text(key)}" for key in own.skipped_keys)
        tests += "\n" + "".join(f" AND fullkey NOT LIKE '{like}'" for like in CREDENTIAL_PATTERNS)
        tree = f"json_tree(iif(json_valid({value}), {value}, json_quote({value})))"
        return f"(SELECT group_concat(atom, ' ')\n FROM {tree}\n WHERE type = 'text'{tests})"
    if own.role is Role.COMMA_LIST:
        items = f"nullif(trim(replace({value}, ', ', ','), ', '), '')"
        return f"""'[' || replace(json_quote({items}), ',', '","') || ']'"""
    return value


def uses_of(own: Field) -> list[Use]:
    if own.role in (Role.LIST, Role.COMMA_LIST):
        return ["lists"]
    return ["html"] if own.is_markup else []


def visibility(alias: str, profile: Profile) -> dict[str, str]:
    """By column: the condition that its drafts and deleted rows fail."""
    conditions = {}
    for name, own in profile.fields.items():
        value = column(alias, own)
        if own.role is Role.FLAG and (_shows(own.name) or _hides(own.name)):
            words = {_TRUE_SPELLINGS.get(text.lower()) for text in own.texts} - {None}
            listed = ", ".join(quote_text(word) for word in ("1", *sorted(filter(None, words))))
            is_true = f"lower({value}) IN ({listed})" if words else value
            conditions[own.name] = is_true if _shows(own.name) else f"NOT ifnull({is_true}, 0)"
        elif own.role in (Role.DATE, Role.OTHER) and marks_deletion(own.name):
            plain = not (profile.table.columns[name].not_null or {0, ""} & set(own.values))
            conditions[own.name] = (
                f"{value} IS NULL" if plain else f"ifnull({value}, 0) IN (0, '0', '')"
            )
    return conditions
