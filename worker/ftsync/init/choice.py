"""Picking the tables that people would search, and saying why each other one is left out."""

from collections.abc import Sequence

from ftsync.init.names import ending
from ftsync.init.relationships import Kind, is_accounts, is_records, kinships
from ftsync.init.roles import Role, is_label, is_prose
from ftsync.init.survey import Profile, Survey

MAX_INDEXES = 10
# A table of nothing but names is a list of choices up to this size, and beyond it content.
MAX_LOOKUP_ROWS = 50

CREDENTIALS = "they hold credentials"
RECORDS = "they are the application's own records"
NO_TEXT = "they have no text to search"
_ACCOUNTS = "they hold accounts"
_PARTS = "they belong to other tables' rows"
_LOOKUPS = "they only name what other tables refer to"
_UNTITLED = "they have neither a title nor prose"
_TOO_MANY = f"{MAX_INDEXES} others have more text"
# Where nothing better is found, these are tried in turn.
_LAST_RESORTS = (_UNTITLED, _ACCOUNTS, _LOOKUPS, _PARTS)

_is_lookup = ending(
    r"\w*(?:tag|label|genre|type|language|collection|group|unit|topic)s?",
    r"\w*(?:categor|countr|cit|currenc|priorit)(?:y|ies)|\w*status(?:es)?|address(?:es)?",
)


def choose(survey: Survey) -> tuple[list[Profile], dict[str, str]]:
    """The content tables, and by each other table's folded name the reason that it is not one."""
    reasons = {name: _objection(survey, profile) for name, profile in survey.tables.items()}
    for accepted in (None, *_LAST_RESORTS):
        if chosen := [survey.tables[name] for name, why in reasons.items() if why == accepted]:
            break
    kept = sorted(chosen, key=_bulk, reverse=True)[:MAX_INDEXES]
    names = {profile.table.name for profile in kept}
    return kept, {name: why or _TOO_MANY for name, why in reasons.items() if name not in names}


def _objection(survey: Survey, profile: Profile) -> str | None:
    if profile.holds_credentials:
        return CREDENTIALS
    if is_records(profile):
        return RECORDS
    relatives = [
        child
        for child, link in survey.children(profile)
        for kinship in kinships(survey, child)
        if kinship.link == link and kinship.kind in (Kind.EXTENSION, Kind.TRANSLATION)
    ]
    fields = [f for table in (profile, *relatives) for f in table.searched]
    if kinships(survey, profile):
        return _PARTS if fields else NO_TEXT
    if not fields:
        return NO_TEXT
    has_title = any(table.title for table in (profile, *relatives))
    prose = [f for f in fields if is_prose(f.name) or _is_wordy(f.texts, 6)]
    has_prose = bool(prose)
    if is_accounts(profile) and not any(f.texts for f in prose):
        return _ACCOUNTS
    is_small = (
        len(fields) == 1 and not has_title and not has_prose and profile.rows <= MAX_LOOKUP_ROWS
    )
    if any(survey.children(profile)) and (_is_lookup(profile.name) or is_small):
        return _LOOKUPS
    has_name = bool(profile.labels) or any(
        is_label(f.name) or f.role is Role.TRANSLATIONS for f in fields
    )
    if profile.rows:
        is_content = has_name or has_prose or any(_is_wordy(f.texts, 2) for f in fields)
    else:
        is_empty = not any(t.rows for t in survey.tables.values() if not is_records(t))
        is_content = (has_name or has_prose) if is_empty else has_name and has_prose
    return None if has_title or is_content else _UNTITLED


def _is_wordy(texts: Sequence[str], words: int) -> bool:
    return bool(texts) and sum(len(text.split()) for text in texts) >= words * len(texts)


def _bulk(profile: Profile) -> tuple[float, bool]:
    """About how much text it has."""
    sampled = [f.texts for f in profile.searched if f.texts]
    return profile.rows * sum(sum(map(len, t)) / len(t) for t in sampled), bool(profile.title)
