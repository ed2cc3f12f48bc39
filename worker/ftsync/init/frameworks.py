"""What no name or sample can tell: the tables that common frameworks keep for themselves."""

import re
from typing import NamedTuple

from ftsync.plan.schema import Schema

WAGTAIL_PAGES = "wagtailcore_page"
RAILS_TEXTS = "action_text_rich_texts"
DJANGO_TYPES = "django_content_type"

_OWN = re.compile(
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
        "The tree's root is no page. Pages behind a login are included: filter hits by `.public()`.",
    ),
}


def is_frameworks_own(table: str) -> bool:
    """`table` is folded, here and below."""
    return bool(_OWN.match(table)) and table not in _CONTENT


def holds_rich_text(schema: Schema, table: str) -> bool:
    """Whether a long text column is likely to hold HTML, where it has no values to judge by."""
    return table != WAGTAIL_PAGES and any(
        key.parent == WAGTAIL_PAGES for key in schema.foreign_keys[table]
    )
