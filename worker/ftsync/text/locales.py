"""BCP 47 tags, and the chain of locales that a request falls back through."""

import json
import re
from collections.abc import Iterable, Iterator
from functools import cache, lru_cache
from pathlib import Path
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
    """Return a tag in its standard spelling, so `PT_br` gives `pt-BR`, or None if it is invalid."""
    locale = _parse(tag)
    return locale and "-".join(filter(None, locale[:3])) + locale.rest


@lru_cache(maxsize=4096)
def language_of(tag: str) -> str:
    return _identity(tag).language


def is_cldr_language(code: str) -> bool:
    """Return whether the CLDR has a locale for a lower-case language code, such as `pt`."""
    return code in _cldr()["languages"]


def fallback_chain(requested: str, default: str, stored: Iterable[str]) -> list[str]:
    """Return the stored locales that can answer a request, best first."""
    order = [*_ancestors(_identity(requested)), *_ancestors(_identity(default))]
    chain = [tag for tag in stored if _identity(tag) in order]
    return sorted(chain, key=lambda tag: (order.index(_identity(tag)), tag != requested, tag))


def _parse(tag: str) -> _Locale | None:
    match = len(tag) <= MAX_TAG_LENGTH and _TAG.fullmatch(tag.strip().lower().replace("_", "-"))
    if not match:
        return None
    script, region = match["script"] or "", match["region"] or ""
    return _Locale(match["language"], script.title(), region.upper(), match["rest"])


@cache
def _cldr() -> dict[str, Any]:
    """Load the tables from the Unicode CLDR. `make js-data` generates the file."""
    tables: dict[str, Any] = json.loads(Path(__file__).with_name("cldr.json").read_bytes())
    by_script = tables["scripts"].items()
    tables["scripts"] = {name: script for script, names in by_script for name in names.split()}
    tables["languages"] = frozenset(tables["languages"].split())
    return tables


@lru_cache(maxsize=4096)
def _identity(tag: str) -> _Locale:
    """Add the script and replace retired codes, so that `zh-TW` and `zh-Hant-TW` are equal."""
    language, script, region, rest = _parse(tag) or _Locale("und", "", "", "")
    language = language.rpartition("-")[2]
    if alias := _parse(_cldr()["aliases"].get(language, "")):
        language, script, region = alias.language, script or alias.script, region or alias.region
    return _Locale(language, script or _likely_script(language, region), region, rest)


def _likely_script(language: str, region: str) -> str:
    scripts: dict[str, str] = _cldr()["scripts"]
    return scripts.get(f"{language}_{region}", scripts.get(language, ""))


def _ancestors(locale: _Locale) -> Iterator[_Locale]:
    """Yield a locale, and then each locale that it falls back to, such as en-AU, en-001, en."""
    while True:
        yield locale
        language, script, region, rest = locale
        spellings = ["_".join(filter(None, (language, script, region)))]
        if script == _likely_script(language, region):
            spellings.append("_".join(filter(None, (language, region))))
        parent = next(filter(None, map(_cldr()["parents"].get, spellings)), None)
        if rest:
            locale = locale._replace(rest=rest.rpartition("-")[0])
        elif parent and parent != "root":
            locale = _identity(parent)
        elif region:
            locale = locale._replace(region="")
        else:
            return  # the script is never dropped: a reader of `sr-Latn` is not shown Cyrillic
