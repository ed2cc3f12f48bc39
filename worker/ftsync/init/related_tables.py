"""Adding to a draft what other tables say of its entity: names, parts, tags and translations."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from ftsync.init import expressions
from ftsync.init.draft import Draft, Use
from ftsync.init.expressions import column, join, label, text_of
from ftsync.init.frameworks import DJANGO_TYPES, RAILS_TEXTS
from ftsync.init.names import ending, singular, sql_name, words
from ftsync.init.relationships import (
    GenericTagging,
    Kind,
    Kinship,
    generic_tagging,
    is_accounts,
    is_position,
    is_records,
    kinships,
    locale_of,
)
from ftsync.init.roles import Role, is_category, is_label, is_owner
from ftsync.init.survey import Link, Profile, Survey
from ftsync.text.locales import canonical
from ftsync_producers.shared.sqlite.sqltext import fold_name, quote, quote_text

_is_author = ending("(?:author|writer)(?: ?id)?")
_is_tags = ending(r"\w*(?:tag|label|keyword|topic|genre)s?|\w*categor(?:y|ies)")


@dataclass(frozen=True)
class _Member:
    """The table of the entities, or one that extends it and so shares its key."""

    profile: Profile
    in_root: dict[str, str]
    """Each of its columns that is known without reading it, as an expression of `t`."""

    def matches(self, child: Profile, link: Link, alias: str) -> str | None:
        """The condition for the rows of `child` that refer to the entity."""
        if not all(other in self.in_root for _, other in link.pairs):
            return None
        return " AND ".join(
            f"{column(alias, child.fields[own])} = {self.in_root[other]}"
            for own, other in link.pairs
        )


def add_all(draft: Draft, survey: Survey, profile: Profile) -> None:
    _add_parents(draft, survey, profile)
    for child, kinship, where in _kin(survey, _root(profile), {profile.table.name}):
        if kinship.kind is Kind.EXTENSION:
            _add_extension(draft, child, where)
        elif kinship.kind is Kind.PART:
            _add_part(draft, child, where)
        elif kinship.other:
            _add_tags(draft, survey, profile, child, kinship.other, where)
    for other in survey.tables.values():
        if tagging := generic_tagging(survey, other):
            _add_generic_tags(draft, survey, profile, tagging)
    if texts := survey.tables.get(RAILS_TEXTS):
        _add_rich_texts(draft, survey, profile, texts)


def add_translations(draft: Draft, survey: Survey, profile: Profile) -> set[str]:
    """Returns the table's own columns that have become the default locale's text."""
    merged = set()
    for child, kinship, where in _kin(survey, _root(profile), {profile.table.name}):
        if kinship.kind is not Kind.TRANSLATION or not (found := locale_of(survey, child)):
            continue
        own_column, link, code = found
        source, tag = f"{sql_name(child.name)} AS c", column("c", child.fields[own_column])
        if link:
            locales = survey.tables[link.parent]
            source += (
                f" JOIN {sql_name(locales.name)} AS l ON {join(link, (child, 'c'), (locales, 'l'))}"
            )
            tag = column("l", locales.fields[code])
        for own in (f for f in child.searched if f.role is Role.TEXT):
            text, name = column("c", own), fold_name(own.name)
            texts = (
                f"(SELECT json_group_object({tag}, {text}) FROM {source}\n"
                f" WHERE {where} AND {text} != '')"
            )
            if (base := profile.fields.get(name)) and base.role is Role.TEXT:
                texts = f"json_patch(json_object('en', {column('t', base)}),\n{texts})"
                draft.comment(f"The text in {profile.name} itself is taken to be English, 'en'.")
                merged.add(name)
            heading: list[Use] = ["weights"] if is_label(own.name) else []
            draft.add(own.name, texts, *expressions.uses_of(own), *heading)
        draft.tables.add(child.table.name)
        draft.options["kind"] = "localized", f"{child.name} holds its text by locale."
        counted = survey.db.execute(f"SELECT {tag} FROM {source} GROUP BY 1 ORDER BY count(*) DESC")
        draft.locales += [] if merged else filter(None, (canonical(str(t)) for (t,) in counted))
    return merged


def _root(profile: Profile) -> _Member:
    return _Member(profile, {name: column("t", own) for name, own in profile.fields.items()})


def _kin(survey: Survey, member: _Member, seen: set[str]) -> Iterator[tuple[Profile, Kinship, str]]:
    """Each table whose rows belong to the entity, with the condition for those rows as `c`."""
    for child, link in survey.children(member.profile):
        where = member.matches(child, link, "c")
        if not where or child.holds_credentials or is_records(child):
            continue
        for kinship in (each for each in kinships(survey, child) if each.link == link):
            yield (
                child,
                kinship,
                " AND ".join([where, *expressions.visibility("c", child).values()]),
            )
            if kinship.kind is Kind.EXTENSION and child.table.name not in seen:
                known = {own: member.in_root[other] for own, other in link.pairs}
                yield from _kin(survey, _Member(child, known), {*seen, child.table.name})


def _add_parents(draft: Draft, survey: Survey, profile: Profile) -> None:
    for link in profile.links:
        parent, own = survey.tables[link.parent], profile.fields[link.columns[0]]
        name = re.sub(r"(?:[ _]?id|I[dD])$", "", own.name) or parent.name
        is_internal = parent.holds_credentials or not profile.is_safe(link.columns[0])
        if parent is profile or is_internal or own.name.startswith("locked"):
            continue
        row = f"FROM {sql_name(parent.name)} AS p WHERE {join(link, (profile, 't'), (parent, 'p'))}"
        if is_category(name) and (code := _code_of(parent)):
            draft.add(name, f"(SELECT p.{sql_name(code)} {row})", "unindexed")
            continue
        if is_records(parent) and not is_accounts(parent):
            continue
        # An author is named to readers, and an owner is not.
        is_private = is_accounts(parent) or is_owner(own.name)
        if parent.labels and (_is_author(own.name) or not is_private):
            row = " AND ".join([row, *expressions.visibility("p", parent).values()])
            shown = f"(SELECT {label('p', parent.labels)} {row})"
            draft.add(name if name != own.name else f"{name}_name", shown)
            draft.tables.add(link.parent)
            draft.comment("The names of the rows that it refers to are searched too.")
        if len(link.pairs) == 1 and own.name not in draft.outputs:
            draft.add(own.name, column("t", own), "unindexed")


def _code_of(lookup: Profile) -> str | None:
    """The column that names each row of a table of statuses, types or locales."""
    if lookup.table.name == DJANGO_TYPES:
        return "model"
    codes = [f for f in lookup.fields.values() if f.role is Role.CATEGORY]
    return next((f.name for f in (*lookup.labels[:1], *codes)), None)


def _short(profile: Profile) -> str:
    """Without the name of its Django application, or of its parent."""
    return profile.name.rpartition("_")[2] or profile.name


def _add_extension(draft: Draft, child: Profile, where: str) -> None:
    for own in (f for f in child.searched if f.role is not Role.TRANSLATIONS):
        text = text_of("c", own).replace("\n ", "\n" + " " * 9)
        gap = "\n " if "\n" in text else " "
        value = f"(SELECT {text}{gap}FROM {sql_name(child.name)} AS c WHERE {where})"
        draft.add(f"{_short(child)}_{own.name}", value, *expressions.uses_of(own))
        draft.texts += own.texts
        draft.tables.add(child.table.name)
        draft.comment(f"{child.name} extends these rows, so its text is theirs.")


def _add_part(draft: Draft, child: Profile, where: str) -> None:
    order = [column("c", f) for f in child.fields.values() if is_position(f.name)][:1]
    rows = f"FROM {sql_name(child.name)} AS c WHERE {where}"
    for own in (f for f in child.searched if f.role in (Role.TEXT, Role.JSON)):
        name, text = f"{_short(child)}_{own.name}", text_of("c", own)
        if _is_tags(own.name) or (_is_tags(child.name) and len(child.searched) == 1):
            draft.add(_short(child), f"(SELECT json_group_array({text}) {rows})", "lists")
        else:
            joined = (
                f"(SELECT group_concat(x, ' ')\n FROM (SELECT {text} AS x {rows} ORDER BY {order[0]}))"
                if order
                else f"(SELECT group_concat({text}, ' ') {rows})"
            )
            draft.add(name, joined, *expressions.uses_of(own))
            draft.texts += own.texts
        draft.tables.add(child.table.name)
        draft.comment(
            f"The rows of {child.name} are parts of these, so their text is searched too."
        )


def _add_tags(
    draft: Draft, survey: Survey, profile: Profile, child: Profile, link: Link, where: str
) -> None:
    tags = survey.tables[link.parent]
    is_tags = _is_tags(tags.name)
    # A film lists its actors, but an actor is not found by each of its films.
    is_lesser = tags.rows <= profile.rows and not tags.title and not _is_tags(profile.name)
    is_private = is_accounts(tags) or tags.holds_credentials or is_records(tags)
    if tags.labels and (is_tags or (is_lesser and not is_private)):
        name = "tags" if words(tags.name).endswith("tag") else _short(tags)
        draft.add(name, _listed(survey, child, link, "", where), "lists")
        draft.tables |= {child.table.name, link.parent}
        draft.comment(f"{child.name} ties each to rows of {tags.name}, whose names are a list.")


def _add_generic_tags(
    draft: Draft, survey: Survey, profile: Profile, tagging: GenericTagging
) -> None:
    child, key = tagging.profile, profile.table.primary_key
    kind, also = column("c", child.fields[tagging.kind_column]), ""
    source = f"{quote(child.name)} AS c"
    if len(key) != 1 or "tags" in draft.outputs:
        return
    if any(link.parent == DJANGO_TYPES for link in child.links):
        found = survey.db.execute(
            f"SELECT app_label, model FROM {DJANGO_TYPES} WHERE app_label || '_' || model = ?",
            (profile.table.name,),
        ).fetchone()
        if not found:
            return
        # By name, since each copy of a Django database numbers its content types in its own way.
        also = f"\n JOIN {DJANGO_TYPES} AS k ON k.id = {kind}"
        test = "k.app_label = {} AND k.model = {}".format(*map(quote_text, found))
    else:
        if not (model := _model_name(survey, profile, f"SELECT DISTINCT {kind} FROM {source}")):
            return
        test = f"{kind} = {quote_text(model)}"
    is_used = survey.db.execute(f"SELECT 1 FROM {source}{also} WHERE {test} LIMIT 1").fetchone()
    if is_used or not (profile.rows and child.rows):
        own_id = column("c", child.fields[tagging.id_column])
        where = f"{own_id} = {column('t', profile.fields[key[0]])} AND {test}"
        draft.add("tags", _listed(survey, child, tagging.tag, also, where), "lists")
        draft.tables |= {child.table.name, tagging.tag.parent}
        draft.comment(f"{child.name} can tag rows of any table, so their tags are a list.")


def _add_rich_texts(draft: Draft, survey: Survey, profile: Profile, texts: Profile) -> None:
    if not {"name", "body", "record_type", "record_id"} <= texts.fields.keys():
        return
    model = _model_name(survey, profile, f"SELECT DISTINCT record_type FROM {RAILS_TEXTS}")
    if model and "id" in profile.fields:
        rows = f"FROM {RAILS_TEXTS} AS c WHERE c.record_type = {quote_text(model)}"
        for (name,) in survey.db.execute(f"SELECT DISTINCT name {rows} ORDER BY 1").fetchall():
            where = f"AND c.record_id = t.id AND c.name = {quote_text(str(name))}"
            draft.add(str(name), f"(SELECT c.body {rows}\n {where})", "html")
        draft.texts += texts.fields["body"].texts
        draft.tables.add(RAILS_TEXTS)
        draft.comment(f"Its rich text is in {RAILS_TEXTS}.")


def _model_name(survey: Survey, profile: Profile, select: str) -> str | None:
    """As Rails and Laravel spell a table's model: `BlogPost`, or `App\\Models\\BlogPost`."""
    stored = (str(name) for (name,) in survey.db.execute(select).fetchall())
    own = singular(profile.name)
    return next((name for name in stored if singular(re.split(r"\\|::", name)[-1]) == own), None)


def _listed(survey: Survey, child: Profile, link: Link, also: str, where: str) -> str:
    tags = survey.tables[link.parent]
    where = " AND ".join([where, *expressions.visibility("p", tags).values()])
    return (
        f"(SELECT json_group_array({label('p', tags.labels)}) FROM {sql_name(child.name)} AS c\n"
        f" JOIN {sql_name(tags.name)} AS p ON {join(link, (child, 'c'), (tags, 'p'))}{also}\n"
        f" WHERE {where})"
    )
