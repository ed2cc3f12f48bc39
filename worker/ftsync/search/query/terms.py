"""Parses a query into words, "phrases" and prefixes*. No other character is special."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from ftsync.text.words import ITEM_BREAK

PHRASE = r'["\u201c\u201e](?P<phrase>[^"\u201c\u201d]*)["\u201c\u201d](?P<star>\*?)'

_TERM = re.compile(rf"(?<!\S){PHRASE}|\S+")
_UNUSABLE = re.compile(f"[\0\ud800-\udfff{ITEM_BREAK}]")


class Term(NamedTuple):
    text: str
    prefix: bool


def clean(query: str) -> str:
    """Replace with spaces the characters that SQLite cannot take, or that ftsync reserves."""
    return _UNUSABLE.sub(" ", query)


def parse(query: str) -> list[Term]:
    """Return a query's distinct terms.

    A quote opens a phrase only at the start of a word, and only if it is closed. So `12"` is a
    word.
    """
    terms = (
        Term(match[0].rstrip("*"), match[0].endswith("*"))
        if match["phrase"] is None
        else Term(match["phrase"], bool(match["star"]) or match["phrase"].endswith("*"))
        for match in _TERM.finditer(query)
    )
    return list(dict.fromkeys(terms))


def phrase(text: str, prefix: bool = False) -> str:
    """Quote text as an FTS5 string, so that nothing in it is read as query syntax."""
    return '"' + text.replace('"', '""') + '"' + ("*" if prefix else "")


def any_of(expressions: Iterable[str]) -> str:
    return f"({' OR '.join(expressions)})"
