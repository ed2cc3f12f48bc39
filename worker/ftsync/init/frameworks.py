"""Facts about common frameworks' tables that names and samples cannot reveal.

Every `table` argument is a folded name.
"""

import re
from typing import NamedTuple

from ftsync.plan.schema import Schema

WAGTAIL_PAGES = "wagtailcore_page"
RAILS_TEXTS = "action_text_rich_texts"
DJANGO_TYPES = "django_content_type"

_FRAMEWORK_PREFIX = re.compile(
    r"""_|(?:django|auth|authtoken|socialaccount|oauth2|otp|axes|reversion|celery|huey|silk|taggit
          |easy_thumbnails|alembic|ar_internal|active_storage|action_mailbox|action_text|solid|knex|kysely
          |strapi|directus|payload|goose|flyway|litestream
          |wagtail(?:core|admin|search|searchpromotions|users|embeds|redirects|forms))_
      |account_email|sequelize""",
    re.VERBOSE,
)
_CONTENT = {WAGTAIL_PAGES, "django_flatpage", "django_comments"}


class Rule(NamedTuple):
    condition: str
    comment: str


RULES = {
    WAGTAIL_PAGES: Rule(
        "t.depth > 1",
        "The tree's root is left out. Pages behind a login are included: filter hits by `.public()`.",
    ),
}


def is_framework_table(table: str) -> bool:
    return bool(_FRAMEWORK_PREFIX.match(table)) and table not in _CONTENT


def stores_rich_text(schema: Schema, table: str) -> bool:
    """Return whether the table is a Wagtail page type, whose TEXT columns probably contain HTML."""
    parents = {key.parent for key in schema.foreign_keys[table]}
    return table != WAGTAIL_PAGES and WAGTAIL_PAGES in parents
