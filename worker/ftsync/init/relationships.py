"""How a table stands to those that it refers to: as a part of one, or as a link between two."""

from dataclasses import dataclass
from enum import Enum, auto

from ftsync.init.frameworks import DJANGO_TYPES, is_frameworks_own
from ftsync.init.names import ending, exactly, singular, words
from ftsync.init.roles import Role
from ftsync.init.survey import Link, Profile, Survey

is_position = exactly("position|sort order|order|sort|ordinal|seq|sequence|line no|line number")
_is_locale = exactly("(?:locale|lang|language)(?: code| tag| id)?")
_is_locale_code = ending("code|tag|locale")
_is_translations = ending(r"\w*translations?|i18n|l10n|locales")
_is_accounts = ending("users?|accounts?|admins?|staff|members?|logins?")
_is_records = ending(
    r"logs?|\w*(?:logentry|auditlog|migration|permission|revision|setting|preference)s?",
    r"(?:\w+ )?history|audits?|caches?|changes?|changelog|versions?|config\w*|options?|meta|locks?",
    r"\w*(?:subscription|notification|webhook|rendition)s?|roles?|system|enums?|outbox|queue|failed jobs",
)


class Kind(Enum):
    EXTENSION = auto()
    """At most one row for each of the parent's, as a subclass has."""
    TRANSLATION = auto()
    PART = auto()
    """Rows that have no life apart from the parent's, like a recipe's steps."""
    TAGGING = auto()
    """Each row ties the parent to a row of another table."""


@dataclass(frozen=True)
class Kinship:
    kind: Kind
    link: Link
    other: Link | None = None
    """For a tagging, the link to the other table."""


@dataclass(frozen=True)
class GenericTagging:
    """A table that ties tags to rows of any table, which each of its rows names."""

    profile: Profile
    kind_column: str
    id_column: str
    tag: Link


def is_accounts(profile: Profile) -> bool:
    has_password = any("pass" in words(f.name) for f in profile.fields.values())
    return _is_accounts(profile.name) and (has_password or singular(profile.name).endswith("user"))


def is_records(profile: Profile) -> bool:
    """What an application keeps for itself, and shows nobody as content."""
    name = profile.table.name
    is_titled_config = profile.title and not words(profile.name).endswith(
        ("log", "logs", "revision", "revisions", "version", "versions", "history", "logentry")
    )
    is_prisma_link = profile.fields.keys() == {"a", "b"}  # as in _PostToTag
    return (is_frameworks_own(name) and not is_prisma_link) or (
        _is_records(profile.name) and not is_titled_config
    )


def locale_of(survey: Survey, profile: Profile) -> tuple[str, Link | None, str] | None:
    """Its column of locales. Where that refers to a table of them, also the link and their column."""
    for name, own in profile.fields.items():
        if not _is_locale(own.name):
            continue
        if profile.table.columns[name].affinity != "INTEGER":
            return name, None, name
        for link in (link for link in profile.links if link.columns == (name,)):
            for code, other in survey.tables[link.parent].fields.items():
                if _is_locale_code(other.name) and other.role is not Role.CREDENTIAL:
                    return name, link, code
    return None


def kinships(survey: Survey, child: Profile) -> list[Kinship]:
    """None, for a table whose rows stand by themselves."""
    table, parents = child.table, [k for k in child.links if k.parent != child.table.name]
    for link in parents:
        if set(link.columns) == set(table.primary_key):
            return [Kinship(Kind.EXTENSION, link)]
    if (locale := locale_of(survey, child)) and child.searched:
        for link in (link for link in parents if locale[0] not in link.columns):
            if _is_translations(child.name) or {*link.columns, locale[0]} in table.unique:
                return [Kinship(Kind.TRANSLATION, link)]
    if len(parents) == 2 and not child.searched and not _has_own_facts(child):
        return [Kinship(Kind.TAGGING, *pair) for pair in (parents, parents[::-1])]
    owners = [link for link in parents if _owns(survey.tables[link.parent], link, child)]
    return [Kinship(Kind.PART, owners[0])] if owners else []


def generic_tagging(survey: Survey, profile: Profile) -> GenericTagging | None:
    """Django's `content_type_id` and `object_id`, or `taggable_type` and `taggable_id`."""
    by_words = {words(f.name): name for name, f in profile.fields.items()}
    pairs = [
        (name, by_words.get(f"{own[:-5]} id"))
        for own, name in by_words.items()
        if own.endswith(" type")
    ]
    pairs += [
        (k.columns[0], by_words.get("object id")) for k in profile.links if k.parent == DJANGO_TYPES
    ]
    tags = [k for k in profile.links if singular(k.parent).endswith(("tag", "label", "keyword"))]
    for kind_column, id_column in pairs:
        if id_column and tags and survey.tables[tags[0].parent].labels:
            return GenericTagging(profile, kind_column, id_column, tags[0])
    return None


def _has_own_facts(profile: Profile) -> bool:
    """As an order's line has its quantity and price."""
    others = profile.fields.keys() - profile.linked - set(profile.table.primary_key)
    return sum(profile.fields[name].role in (Role.NUMBER, Role.OTHER) for name in others) > 1


def _owns(parent: Profile, link: Link, child: Profile) -> bool:
    if is_accounts(parent) or is_frameworks_own(parent.table.name):
        return False
    key = set(child.table.primary_key)
    if not key or set(link.columns) < key:
        return len(child.links) == 1 or set(link.columns) < key
    is_required = all(child.table.columns[column].not_null for column in link.columns)
    is_ordered = any(is_position(f.name) and f.role is Role.OTHER for f in child.fields.values())
    is_named_after = singular(child.name).startswith(singular(parent.name))
    if child.title:  # it stands alone, unless it is one of a page's ordered blocks
        return is_required and "sort_order" in child.fields and len(child.links) == 1
    return is_ordered or (is_named_after and len(child.links) == 1)
