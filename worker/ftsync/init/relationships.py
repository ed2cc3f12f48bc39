"""Classifies how a child table relates to the parent tables that it refers to.

For example, `steps` is a part of `recipes`, and `recipe_tags` tags `recipes` with rows of `tags`. A
table with such a relationship is searched through its parent, and normally gets no index of its
own.
"""

from dataclasses import dataclass
from enum import Enum, auto

from ftsync.init.frameworks import DJANGO_TYPES, is_framework_table
from ftsync.init.names import ending, exactly, singular, words
from ftsync.init.roles import Role
from ftsync.init.survey import Profile, Reference, Survey

_TAG_NOUNS = ("tag", "label", "keyword")
# A table whose name ends like this is bookkeeping even if its rows have titles.
_HISTORY = ("log", "logs", "revision", "revisions", "version", "versions", "history", "logentry")

is_position = exactly("position|sort order|order|sort|ordinal|seq|sequence|line no|line number")
_is_locale = exactly("(?:locale|lang|language)(?: code| tag| id)?")
_is_locale_code = ending("code|tag|locale")
_is_translations = ending(r"\w*translations?|i18n|l10n|locales")
_is_accounts = ending("users?|accounts?|admins?|staff|members?|logins?")
_is_bookkeeping = ending(
    r"logs?|\w*(?:logentry|auditlog|migration|permission|revision|setting|preference)s?",
    r"(?:\w+ )?history|audits?|caches?|changes?|changelog|versions?|config\w*|options?|meta|locks?",
    r"\w*(?:subscription|notification|webhook|rendition)s?|roles?|system|enums?|outbox|queue|failed jobs",
)


class Relation(Enum):
    EXTENSION = auto()
    """The child has at most one row for each parent row, like the table of a subclass."""
    TRANSLATION = auto()
    PART = auto()
    """The child's rows mean nothing without their parent, like a recipe's steps."""
    TAGGING = auto()
    """The child is a join table between the parent and another table."""


@dataclass(frozen=True)
class Relationship:
    relation: Relation
    reference: Reference
    other: Reference | None = None
    """For a tagging, the reference to the other table."""


@dataclass(frozen=True)
class GenericTagging:
    """A join table that can tag rows of any table. Each row names its target by type and id."""

    profile: Profile
    type_column: str
    id_column: str
    tag: Reference


def is_accounts(profile: Profile) -> bool:
    has_password = any("pass" in words(f.name) for f in profile.fields.values())
    return _is_accounts(profile.name) and (has_password or singular(profile.name).endswith("user"))


def is_bookkeeping(profile: Profile) -> bool:
    """Return whether the table is the application's internal data, such as logs or settings."""
    is_prisma_join = profile.fields.keys() == {"a", "b"}  # as in _PostToTag
    if is_framework_table(profile.table.name) and not is_prisma_join:
        return True
    is_titled_config = profile.title and not words(profile.name).endswith(_HISTORY)
    return _is_bookkeeping(profile.name) and not is_titled_config


def locale_of(survey: Survey, profile: Profile) -> tuple[str, Reference | None, str] | None:
    """Find the table's locale column, and return (column, reference, code column).

    If the column refers to a table of locales, the code column is in that table. Otherwise the
    reference is None, and the code column is the locale column itself.
    """
    for name, field in profile.fields.items():
        if not _is_locale(field.name):
            continue
        if profile.table.columns[name].affinity != "INTEGER":
            return name, None, name
        for reference in (r for r in profile.references if r.columns == (name,)):
            for code, other in survey.tables[reference.parent].fields.items():
                if _is_locale_code(other.name) and other.role is not Role.CREDENTIAL:
                    return name, reference, code
    return None


def relationships_of(survey: Survey, child: Profile) -> list[Relationship]:
    """Return how the table belongs to its parents. The list is empty if its rows stand alone."""
    table, parents = child.table, [r for r in child.references if r.parent != child.table.name]
    for reference in parents:
        if set(reference.columns) == set(table.primary_key):
            return [Relationship(Relation.EXTENSION, reference)]
    if (locale := locale_of(survey, child)) and child.searched:
        for reference in (r for r in parents if locale[0] not in r.columns):
            if _is_translations(child.name) or {*reference.columns, locale[0]} in table.unique:
                return [Relationship(Relation.TRANSLATION, reference)]
    if len(parents) == 2 and not child.searched and not _has_own_data(child):
        return [Relationship(Relation.TAGGING, *pair) for pair in (parents, parents[::-1])]
    owners = [r for r in parents if _owns(survey.tables[r.parent], r, child)]
    return [Relationship(Relation.PART, owners[0])] if owners else []


def generic_tagging(survey: Survey, profile: Profile) -> GenericTagging | None:
    """Recognise Django's `content_type_id` and `object_id`, or `taggable_type` and `taggable_id`."""
    by_words = {words(f.name): name for name, f in profile.fields.items()}
    pairs = [(by_words[w], f"{w[:-5]} id") for w in by_words if w.endswith(" type")]
    pairs += [(r.columns[0], "object id") for r in profile.references if r.parent == DJANGO_TYPES]
    tags = [r for r in profile.references if singular(r.parent).endswith(_TAG_NOUNS)]
    for type_column, id_words in pairs:
        if by_words.get(id_words) and tags and survey.tables[tags[0].parent].labels:
            return GenericTagging(profile, type_column, by_words[id_words], tags[0])
    return None


def _has_own_data(profile: Profile) -> bool:
    """Return whether the table is more than a join table, as an order line with a price is."""
    others = profile.fields.keys() - profile.reference_columns - set(profile.table.primary_key)
    return sum(profile.fields[name].role in (Role.NUMBER, Role.OTHER) for name in others) > 1


def _owns(parent: Profile, reference: Reference, child: Profile) -> bool:
    if is_accounts(parent) or is_framework_table(parent.table.name):
        return False
    key = set(child.table.primary_key)
    if not key or set(reference.columns) < key:
        return len(child.references) == 1 or set(reference.columns) < key
    is_required = all(child.table.columns[column].not_null for column in reference.columns)
    is_ordered = any(is_position(f.name) and f.role is Role.OTHER for f in child.fields.values())
    is_named_after = singular(child.name).startswith(singular(parent.name))
    if child.title:  # a titled row stands alone, unless it is one of a page's ordered blocks
        return is_required and "sort_order" in child.fields and len(child.references) == 1
    return is_ordered or (is_named_after and len(child.references) == 1)
