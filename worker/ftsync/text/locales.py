"""BCP 47 tags, and the chain of locales that a request falls back through."""

import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

MAX_TAG_LENGTH = 64

_TAG = re.compile(
    r"(?P<language>[a-z]{2,3}(?:-[a-z]{3})?)(?:-(?P<script>[a-z]{4}))?"
    r"(?:-(?P<region>[a-z]{2}|[0-9]{3}))?"
    r"(?P<rest>(?:-(?:[a-z0-9]{5,8}|[0-9][a-z0-9]{3}))*(?:-[a-z0-9](?:-[a-z0-9]{1,8})+)?)"
)


class _Locale(NamedTuple):
    language: str
    script: str
    region: str
    rest: str


@lru_cache(maxsize=4096)
def canonical(tag: str) -> str | None:
    """`PT_br` becomes `pt-BR`. Returns None for what is not a tag."""
    locale = _parse(tag)
    return locale and "-".join(filter(None, locale[:3])) + locale.rest


@lru_cache(maxsize=4096)
def language_of(tag: str) -> str:
    return _identity(tag).language


def fallback_chain(requested: str, default: str, stored: Iterable[str]) -> list[str]:
    """The stored locales that answer a request, best first."""
    order = [*_ancestors(_identity(requested)), *_ancestors(_identity(default))]
    found = [tag for tag in stored if _identity(tag) in order]
    return sorted(found, key=lambda tag: (order.index(_identity(tag)), tag != requested, tag))


def _parse(tag: str) -> _Locale | None:
    found = len(tag) <= MAX_TAG_LENGTH and _TAG.fullmatch(tag.strip().lower().replace("_", "-"))
    if not found:
        return None
    script, region = found["script"] or "", found["region"] or ""
    return _Locale(found["language"], script.title(), region.upper(), found["rest"])


def _cldr(table: Any) -> Any:
    from babel.core import get_global

    return get_global(table)


@lru_cache(maxsize=4096)
def _identity(tag: str) -> _Locale:
    """Spell out the script and replace retired codes, so that `zh-TW` and `zh-Hant-TW` are one."""
    language, script, region, rest = _parse(tag) or _Locale("und", "", "", "")
    language = language.rpartition("-")[2]
    if alias := _parse(_cldr("language_aliases").get(language, "")):
        language, script, region = alias.language, script or alias.script, region or alias.region
    return _Locale(language, script or _likely_script(language, region), region, rest)


def _likely_script(language: str, region: str) -> str:
    likely = _cldr("likely_subtags")
    full = _parse(likely.get(f"{language}_{region}") or likely.get(language, ""))
    return full.script if full else ""


def _ancestors(locale: _Locale) -> Iterator[_Locale]:
    while True:
        yield locale
        language, script, region, rest = locale
        spellings = ["_".join(filter(None, (language, script, region)))]
        if script == _likely_script(language, region):
            spellings.append("_".join(filter(None, (language, region))))
        parent = next(filter(None, map(_cldr("parent_exceptions").get, spellings)), None)
        if rest:
            locale = locale._replace(rest=rest.rpartition("-")[0])
        elif parent and parent != "root":
            locale = _identity(parent)
        elif region:
            locale = locale._replace(region="")
        else:
            return  # the script is never dropped: a reader of `sr-Latn` is not shown Cyrillic
