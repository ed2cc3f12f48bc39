"""Picks the tables that people would search, and gives a reason for leaving out each other table."""

from collections.abc import Sequence

from ftsync.init.names import ending
from ftsync.init.relationships import Relation, is_accounts, is_bookkeeping, relationships_of
from ftsync.init.roles import Role, is_label, is_prose
from ftsync.init.survey import Profile, Survey

MAX_INDEXES = 10
# A table with one short text column counts as a lookup table up to this size.
MAX_LOOKUP_ROWS = 50

CREDENTIALS = "they store credentials"
_BOOKKEEPING = "they are the application's own records"
_NO_TEXT = "they have no text to search"
_ACCOUNTS = "they store accounts"
_PARTS = "they belong to other tables' rows"
_LOOKUPS = "they are lookup tables"
_UNTITLED = "they have neither a title nor prose"
_TOO_MANY = f"{MAX_INDEXES} others have more text"
# If every table is left out, accept the tables with the first of these reasons that occurs.
_LAST_RESORTS = (_UNTITLED, _ACCOUNTS, _LOOKUPS, _PARTS)
# A child table with one of these relations supplies its parent's own text.
_EXTENDING = (Relation.EXTENSION, Relation.TRANSLATION)

_is_lookup = ending(
    r"\w*(?:tag|label|genre|type|language|collection|group|unit|topic)s?",
    r"\w*(?:categor|countr|cit|currenc|priorit)(?:y|ies)|\w*status(?:es)?|address(?:es)?",
)


def choose(survey: Survey) -> tuple[list[Profile], dict[str, str]]:
    """Return the tables to index, and why each other table is left out, by folded name."""
    reasons = {name: _reason_to_skip(survey, profile) for name, profile in survey.tables.items()}
    for accepted in (None, *_LAST_RESORTS):
        if chosen := [survey.tables[name] for name, why in reasons.items() if why == accepted]:
            break
    largest = sorted(chosen, key=_text_size, reverse=True)[:MAX_INDEXES]
    names = {profile.table.name for profile in largest}
    return largest, {name: why or _TOO_MANY for name, why in reasons.items() if name not in names}


def _reason_to_skip(survey: Survey, profile: Profile) -> str | None:
    if profile.stores_credentials:
        return CREDENTIALS
    if is_bookkeeping(profile):
        return _BOOKKEEPING
    extensions = [
        child
        for child, reference in survey.children(profile)
        for relationship in relationships_of(survey, child)
        if relationship.reference == reference and relationship.relation in _EXTENDING
    ]
    fields = [f for table in (profile, *extensions) for f in table.searched]
    if not fields:
        return _NO_TEXT
    if relationships_of(survey, profile):
        return _PARTS
    has_title = any(table.title for table in (profile, *extensions))
    prose = [f for f in fields if is_prose(f.name) or _is_wordy(f.texts, 6)]
    if is_accounts(profile) and not any(f.texts for f in prose):
        return _ACCOUNTS
    is_small = len(fields) == 1 and not (has_title or prose) and profile.rows <= MAX_LOOKUP_ROWS
    if any(survey.children(profile)) and (_is_lookup(profile.name) or is_small):
        return _LOOKUPS
    names = [f for f in fields if is_label(f.name) or f.role is Role.TRANSLATIONS]
    has_name, has_prose = bool(profile.labels or names), bool(prose)
    if profile.rows:
        is_content = has_name or has_prose or any(_is_wordy(f.texts, 2) for f in fields)
    else:
        is_empty = not any(t.rows for t in survey.tables.values() if not is_bookkeeping(t))
        is_content = (has_name or has_prose) if is_empty else has_name and has_prose
    return None if has_title or is_content else _UNTITLED


def _is_wordy(texts: Sequence[str], words: int) -> bool:
    return bool(texts) and sum(len(text.split()) for text in texts) >= words * len(texts)


def _text_size(profile: Profile) -> tuple[float, bool]:
    """Return a sort key: the estimated characters of text, and then whether there is a title."""
    sampled = [f.texts for f in profile.searched if f.texts]
    return profile.rows * sum(sum(map(len, t)) / len(t) for t in sampled), bool(profile.title)
