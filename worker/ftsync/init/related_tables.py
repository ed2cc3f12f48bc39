"""Adds text from related tables to a draft: parents' names, parts, tags and translations.

In the SQL, `t` is the entity's table, `c` is a child table, and `p` is a table that `t` or `c`
refers to.
"""

import re
from collections.abc import Iterator

from ftsync.init import expressions, relationships
from ftsync.init.draft import Draft, Use
from ftsync.init.expressions import column, join, label, text_of
from ftsync.init.frameworks import DJANGO_TYPES, RAILS_TEXTS
from ftsync.init.names import ending, singular, sql_name, words
from ftsync.init.relationships import Relation, Relationship, is_accounts, is_bookkeeping
from ftsync.init.roles import Role, is_category, is_label, is_owner
from ftsync.init.survey import Profile, Reference, Survey
from ftsync.text.locales import canonical
from ftsync_producers.shared.sqlite.sqltext import fold_name, quote, quote_text

_is_author = ending("(?:author|writer)(?: ?id)?")
_is_tags = ending(r"\w*(?:tag|label|keyword|topic|genre)s?|\w*categor(?:y|ies)")


def add_all(draft: Draft, survey: Survey, profile: Profile) -> None:
    _add_parents(draft, survey, profile)
    for child, relationship, where in _child_tables(survey, profile):
        if relationship.relation is Relation.EXTENSION:
            _add_extension(draft, child, where)
        elif relationship.relation is Relation.PART:
            _add_part(draft, child, where)
        elif relationship.other:
            _add_tags(draft, survey, profile, child, relationship.other, where)
    for other in survey.tables.values():
        if tagging := relationships.generic_tagging(survey, other):
            _add_generic_tags(draft, survey, profile, tagging)
    if texts := survey.tables.get(RAILS_TEXTS):
        _add_rich_texts(draft, survey, profile, texts)


def add_translations(draft: Draft, survey: Survey, profile: Profile) -> set[str]:
    """Add the text of the entity's translation tables.

    Return the names of the entity's own columns that were merged in as the English text.
    """
    merged = set()
    for child, relationship, where in _child_tables(survey, profile):
        locale = relationships.locale_of(survey, child)
        if relationship.relation is not Relation.TRANSLATION or not locale:
            continue
        locale_column, reference, code = locale
        source, tag = f"{sql_name(child.name)} AS c", column("c", child.fields[locale_column])
        if reference:
            locales = survey.tables[reference.parent]
            condition = join(reference, (child, "c"), (locales, "l"))
            source += f" JOIN {sql_name(locales.name)} AS l ON {condition}"
            tag = column("l", locales.fields[code])
        for field in (f for f in child.searched if f.role is Role.TEXT):
            text, name = column("c", field), fold_name(field.name)
            texts = (
                f"(SELECT json_group_object({tag}, {text}) FROM {source}\n"
                f" WHERE {where} AND {text} != '')"
            )
            if (base := profile.fields.get(name)) and base.role is Role.TEXT:
                texts = f"json_patch(json_object('en', {column('t', base)}),\n{texts})"
                draft.comment(f"The text in {profile.name} itself is assumed to be English, 'en'.")
                merged.add(name)
            heading: list[Use] = ["weights"] if is_label(field.name) else []
            draft.add(field.name, texts, *expressions.uses_of(field), *heading)
        draft.tables.add(child.table.name)
        draft.options["kind"] = "localized", f"{child.name} stores its text by locale."
        counted = survey.db.execute(f"SELECT {tag} FROM {source} GROUP BY 1 ORDER BY count(*) DESC")
        draft.locales += [] if merged else filter(None, (canonical(str(t)) for (t,) in counted))
    return merged


def _child_tables(survey: Survey, root: Profile) -> Iterator[tuple[Profile, Relationship, str]]:
    """Yield each table whose rows belong to the entity, with the condition that selects those rows.

    A table that extends the entity's table shares its key, so its children belong to the entity too.
    """

    def visit(
        parent: Profile, from_root: dict[str, str], seen: set[str]
    ) -> Iterator[tuple[Profile, Relationship, str]]:
        # `from_root` has the parent's columns whose values `t` supplies, as expressions over `t`.
        for child, reference in survey.children(parent):
            is_reachable = all(target in from_root for _, target in reference.pairs)
            if not is_reachable or child.stores_credentials or is_bookkeeping(child):
                continue
            pairs = [(source, from_root[target]) for source, target in reference.pairs]
            tests = [f"{column('c', child.fields[name])} = {value}" for name, value in pairs]
            where = " AND ".join([*tests, *expressions.visibility("c", child).values()])
            for relationship in relationships.relationships_of(survey, child):
                if relationship.reference != reference:
                    continue
                yield child, relationship, where
                if relationship.relation is Relation.EXTENSION and child.table.name not in seen:
                    yield from visit(child, dict(pairs), {*seen, child.table.name})

    return visit(root, {name: column("t", f) for name, f in root.fields.items()}, {root.table.name})


def _add_parents(draft: Draft, survey: Survey, profile: Profile) -> None:
    for reference in profile.references:
        parent, field = survey.tables[reference.parent], profile.fields[reference.columns[0]]
        name = re.sub(r"(?:[ _]?id|I[dD])$", "", field.name) or parent.name
        is_internal = parent.stores_credentials or not profile.is_safe(reference.columns[0])
        if parent is profile or is_internal or field.name.startswith("locked"):
            continue
        row = f"FROM {sql_name(parent.name)} AS p WHERE {join(reference, (profile, 't'), (parent, 'p'))}"
        if is_category(name) and (code := _code_of(parent)):
            draft.add(name, f"(SELECT p.{sql_name(code)} {row})", "unindexed")
            continue
        if is_bookkeeping(parent) and not is_accounts(parent):
            continue
        # An author's name is public, but the name of an owner or another account is not.
        is_private = is_accounts(parent) or is_owner(field.name)
        if parent.labels and (_is_author(field.name) or not is_private):
            row = " AND ".join([row, *expressions.visibility("p", parent).values()])
            parent_name = f"(SELECT {label('p', parent.labels)} {row})"
            draft.add(name if name != field.name else f"{name}_name", parent_name)
            draft.tables.add(reference.parent)
            draft.comment("The names of the rows that this table refers to are searched too.")
        if len(reference.pairs) == 1 and field.name not in draft.outputs:
            draft.add(field.name, column("t", field), "unindexed")


def _code_of(lookup: Profile) -> str | None:
    """Return the column that names each row of a lookup table of statuses, types or locales."""
    if lookup.table.name == DJANGO_TYPES:
        return "model"
    codes = [f for f in lookup.fields.values() if f.role is Role.CATEGORY]
    return next((f.name for f in (*lookup.labels[:1], *codes)), None)


def _short_name(profile: Profile) -> str:
    """Return the table's name without its prefix, which names a Django app or the parent table."""
    return profile.name.rpartition("_")[2] or profile.name


def _add_extension(draft: Draft, child: Profile, where: str) -> None:
    for field in (f for f in child.searched if f.role is not Role.TRANSLATIONS):
        text = text_of("c", field).replace("\n ", "\n" + " " * 9)
        gap = "\n " if "\n" in text else " "
        value = f"(SELECT {text}{gap}FROM {sql_name(child.name)} AS c WHERE {where})"
        draft.add(f"{_short_name(child)}_{field.name}", value, *expressions.uses_of(field))
        draft.texts += field.texts
        draft.tables.add(child.table.name)
        draft.comment(f"{child.name} extends this table, so its text is searched too.")


def _add_part(draft: Draft, child: Profile, where: str) -> None:
    order = [column("c", f) for f in child.fields.values() if relationships.is_position(f.name)][:1]
    rows = f"FROM {sql_name(child.name)} AS c WHERE {where}"
    for field in (f for f in child.searched if f.role in (Role.TEXT, Role.JSON)):
        name, text = f"{_short_name(child)}_{field.name}", text_of("c", field)
        if _is_tags(field.name) or (_is_tags(child.name) and len(child.searched) == 1):
            draft.add(_short_name(child), f"(SELECT json_group_array({text}) {rows})", "lists")
        else:
            if order:
                ordered = f"SELECT {text} AS x {rows} ORDER BY {order[0]}"
                joined = f"(SELECT group_concat(x, ' ')\n FROM ({ordered}))"
            else:
                joined = f"(SELECT group_concat({text}, ' ') {rows})"
            draft.add(name, joined, *expressions.uses_of(field))
            draft.texts += field.texts
        draft.tables.add(child.table.name)
        draft.comment(f"Each row's parts in {child.name} are searched with it.")


def _add_tags(
    draft: Draft, survey: Survey, profile: Profile, child: Profile, reference: Reference, where: str
) -> None:
    tags = survey.tables[reference.parent]
    is_tags = _is_tags(tags.name)
    # Index a film with its actors' names, but not an actor with the titles of their films.
    is_lesser = tags.rows <= profile.rows and not tags.title and not _is_tags(profile.name)
    is_private = is_accounts(tags) or tags.stores_credentials or is_bookkeeping(tags)
    if tags.labels and (is_tags or (is_lesser and not is_private)):
        name = "tags" if words(tags.name).endswith("tag") else _short_name(tags)
        draft.add(name, _tag_list(survey, child, reference, "", where), "lists")
        draft.tables |= {child.table.name, reference.parent}
        draft.comment(f"The names from {tags.name}, joined through {child.name}, are a list.")


def _add_generic_tags(
    draft: Draft, survey: Survey, profile: Profile, tagging: relationships.GenericTagging
) -> None:
    child, key = tagging.profile, profile.table.primary_key
    type_column, type_join = column("c", child.fields[tagging.type_column]), ""
    source = f"{quote(child.name)} AS c"
    if len(key) != 1 or "tags" in draft.outputs:
        return
    if any(reference.parent == DJANGO_TYPES for reference in child.references):
        content_type = survey.db.execute(
            f"SELECT app_label, model FROM {DJANGO_TYPES} WHERE app_label || '_' || model = ?",
            (profile.table.name,),
        ).fetchone()
        if not content_type:
            return
        # Match the content type by name, since its id differs between copies of a database.
        type_join = f"\n JOIN {DJANGO_TYPES} AS k ON k.id = {type_column}"
        test = "k.app_label = {} AND k.model = {}".format(*map(quote_text, content_type))
    else:
        model = _model_name(survey, profile, f"SELECT DISTINCT {type_column} FROM {source}")
        if not model:
            return
        test = f"{type_column} = {quote_text(model)}"
    any_tag = f"SELECT 1 FROM {source}{type_join} WHERE {test} LIMIT 1"
    if survey.db.execute(any_tag).fetchone() or not (profile.rows and child.rows):
        tagged_id = column("c", child.fields[tagging.id_column])
        where = f"{tagged_id} = {column('t', profile.fields[key[0]])} AND {test}"
        draft.add("tags", _tag_list(survey, child, tagging.tag, type_join, where), "lists")
        draft.tables |= {child.table.name, tagging.tag.parent}
        draft.comment(f"{child.name} tags rows of any table. This table's tags are a list.")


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
        draft.comment(f"This table's rich text is in {RAILS_TEXTS}.")


def _model_name(survey: Survey, profile: Profile, select: str) -> str | None:
    """Return the result of `select` that names this table's Rails or Laravel model, if any.

    For `blog_posts`, that would be `BlogPost` or `App\\Models\\BlogPost`.
    """
    stored = (str(name) for (name,) in survey.db.execute(select).fetchall())
    noun = singular(profile.name)
    return next((name for name in stored if singular(re.split(r"\\|::", name)[-1]) == noun), None)


def _tag_list(
    survey: Survey, child: Profile, reference: Reference, type_join: str, where: str
) -> str:
    tags = survey.tables[reference.parent]
    where = " AND ".join([where, *expressions.visibility("p", tags).values()])
    return (
        f"(SELECT json_group_array({label('p', tags.labels)}) FROM {sql_name(child.name)} AS c\n"
        f" JOIN {sql_name(tags.name)} AS p ON {join(reference, (child, 'c'), (tags, 'p'))}{type_join}\n"
        f" WHERE {where})"
    )
