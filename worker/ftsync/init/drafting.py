"""Drafts the index of one table: its key, its text, its WHERE clause and its filter columns."""

import re
from collections.abc import Sequence

from ftsync.init import expressions, frameworks, related_tables
from ftsync.init.draft import Draft, Use
from ftsync.init.expressions import column
from ftsync.init.names import exactly, having, sql_name
from ftsync.init.relationships import is_accounts
from ftsync.init.roles import SEARCHED, Field, Role, is_email, is_label, is_owner, is_prose
from ftsync.init.survey import Profile, Survey
from ftsync.text.function_words import FUNCTION_WORDS
from ftsync_producers.shared.sqlite.sqltext import fold_name

MAX_DATES = 3
MAX_TITLE_CHARACTERS = 250
# English prose is about 40% function words, and other languages share only a few short ones.
ENGLISH_SHARE = 0.2
MIN_WORDS_TO_TELL = 20

_is_filter_flag = exactly(
    "(?:is )?(?:public|private|shared|active|enabled|archived|unread|read|featured|pinned|starred"
    "|favou?rite|done|completed?|closed|resolved|approved|available|in stock|expired|sold)"
)
# Tests for date columns, with the most useful to filter by first.
_DATES = (
    having("published|publish|pub|posted|release|released|start|starts|due"),
    exactly("date|time|timestamp|datetime(?: utc)?"),
    having("created|create|added|creation|inserted"),
    having("date|updated?|modified|edited"),
)
_is_minor_date = having("latest|last(?! modified| updated?)|birth")


def draft_index(survey: Survey, profile: Profile, name: str, key: Sequence[str]) -> Draft:
    draft = Draft(name, f"{sql_name(profile.name)} AS t", tables={profile.table.name})
    add_key(draft, profile, key)
    translated = related_tables.add_translations(draft, survey, profile)
    headings = _headings(profile)
    for field in profile.searched:
        is_private = is_accounts(profile) and is_email(field.name)
        if fold_name(field.name) not in (*key, *translated) and not is_private:
            _add_text(draft, field, field in headings)
    for field in (profile.fields[part] for part in key if part not in profile.reference_columns):
        if field.role is not Role.DATE and not field.is_opaque:
            draft.add(f"{field.name}_text", column("t", field), "weights")
            draft.comment(f"A key is not searched, so {field.name} is selected a second time.")
    related_tables.add_all(draft, survey, profile)
    hidden = expressions.visibility("t", profile)
    if hidden:
        draft.conditions += hidden.values()
        draft.comment(f"Hidden and deleted rows are left out, based on {' and '.join(hidden)}.")
    if rule := frameworks.RULES.get(profile.table.name):
        draft.conditions.append(rule.condition)
        draft.comment(rule.comment)
    for field in _filters(profile):
        if fold_name(field.name) not in key and field.name not in (*hidden, *draft.outputs):
            draft.add(field.name, column("t", field), "unindexed")
    if "kind" not in draft.options and _is_english(draft.texts):
        draft.options["language"] = "en", "The text looks English, so words are stemmed."
    elif "kind" not in draft.options:
        draft.comment('For "cat" to find "cats", add a `language`, such as "en".')
    return draft


def add_key(draft: Draft, profile: Profile, key: Sequence[str]) -> None:
    for part in key:
        field = profile.fields[part]
        draft.add(field.name, column("t", field), "key")
        if not profile.table.columns[part].not_null:
            draft.conditions.append(f"{column('t', field)} IS NOT NULL")


def _add_text(draft: Draft, field: Field, is_heading: bool) -> None:
    uses: list[Use] = ["weights"] if is_heading else []
    draft.add(field.name, expressions.text_of("t", field), *expressions.uses_of(field), *uses)
    draft.texts += field.texts
    if field.role is Role.JSON:
        draft.comment(f"{field.name} is JSON, so its strings are searched, and not its keys.")
    if field.role is Role.TRANSLATIONS:
        draft.options["kind"] = "localized", f"{field.name} stores its text by locale."
        draft.locales += field.locales


def _headings(profile: Profile) -> list[Field]:
    """Return the columns to weight as the title.

    If no column is named like a title, use the first column of short phrases that precedes a column
    of prose.
    """
    translated = [f for f in profile.searched if f.role is Role.TRANSLATIONS and is_label(f.name)]
    texts = [f for f in profile.searched if f.role is Role.TEXT]
    phrases = [
        f
        for position, f in enumerate(texts)
        if any(" " in text for text in f.texts)
        and max(map(len, f.texts)) < MAX_TITLE_CHARACTERS
        and not is_prose(f.name)
        and any(is_prose(later.name) for later in texts[position:])
    ]
    return translated[:1] or profile.labels or phrases[:1]


def _filters(profile: Profile) -> list[Field]:
    fields = [f for f in profile.fields.values() if f.role not in (Role.CREDENTIAL, *SEARCHED)]
    dates = [f for f in fields if f.role is Role.DATE and not expressions.marks_deletion(f.name)]
    ranked = [f for test in _DATES for f in dates if test(f.name) and not _is_minor_date(f.name)]
    by_name = {f.name: f for f in ranked or dates[:1]}
    return [
        *(f for f in fields if is_owner(f.name) and not f.name.startswith("locked")),
        *(f for f in fields if f.role in (Role.CATEGORY, Role.NUMBER, Role.SLUG)),
        *(f for f in fields if f.role is Role.FLAG and _is_filter_flag(f.name)),
        *list(by_name.values())[:MAX_DATES],
    ]


def _is_english(texts: Sequence[str]) -> bool:
    typed = re.findall(r"[^\W\d_]+", re.sub(r"<[^<>]*>", " ", " ".join(t[:2000] for t in texts)))
    prose = [word.lower() for word in typed]
    share = sum(word in FUNCTION_WORDS for word in prose) / max(len(prose), 1)
    return len(prose) >= MIN_WORDS_TO_TELL and share >= ENGLISH_SHARE
