"""Reads a localized value: a JSON object of texts by locale, or plain text."""

import re

import orjson

from ftsync.errors import EntityError
from ftsync.indexes.store import as_text
from ftsync.text.locales import canonical
from ftsync_producers.shared.values import Value

_OPENS_LIKE_TRANSLATIONS = re.compile(r'\s*\{\s*"([^"]*)"\s*:')


def project(value: Value, field: str, default_locale: str) -> dict[str, str]:
    """Return the texts by locale, leaving out the empty ones. Raises EntityError."""
    text = as_text(value, field)
    translations = {default_locale: text}
    if text.lstrip().startswith("{"):
        try:
            translations = orjson.loads(text)
        except orjson.JSONDecodeError as error:
            # "{draft} notes" is plain text, but '{"en": "cut sho' is broken JSON and must be
            # reported.
            opening = _OPENS_LIKE_TRANSLATIONS.match(text)
            if opening and canonical(opening[1]):
                raise EntityError(f"{field} is malformed JSON: {error}") from None
    texts: dict[str, str] = {}
    for tag, translation in translations.items():
        if (locale := canonical(tag)) is None:
            raise EntityError(f"{field} has the key {tag[:40]!r}, which is not a language tag")
        if isinstance(translation, dict | list | bool):
            raise EntityError(f"{field} has something other than text under {tag!r}")
        content = as_text(translation, field)
        if content.strip() and texts.setdefault(locale, content) != content:
            raise EntityError(f"{field} has two different texts for {locale}")
    return texts
