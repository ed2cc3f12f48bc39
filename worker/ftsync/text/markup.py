"""Extracts the text of an HTML document, as a reader sees it."""

import re
import threading
from functools import cache
from typing import Any

# The parser's own limit. It also bounds the time that unmatched end tags can take.
MAX_DEPTH = 2048

# Any tag but these, such as <p>, <br> or <td>, separates the words on either side of it.
_INLINE = "a abbr b bdi bdo big cite code data del dfn em font i ins kbd mark q s samp small span "
_INLINE += "strike strong sub sup time tt u var wbr"
_BLOCK = re.compile(rf"<(?=/?[a-z])(?!/?(?:{'|'.join(_INLINE.split())})[\s/>])", re.IGNORECASE)
_UNSEEN = re.compile(r"<(?:script|style|template)|</(?:html|body)", re.IGNORECASE)
_CLOSING = re.compile(r"</(?:html|body)\s*>", re.IGNORECASE)

_local = threading.local()


def plain_text(html: str) -> str:
    """Return the visible text, with each run of whitespace as one space.

    Raises ValueError for markup that is nested too deeply.
    """
    if "<" in html or "&" in html:
        html = _parsed(html)
    return " ".join(html.split())


@cache
def _etree() -> Any:
    from lxml import etree

    return etree


def _parsed(html: str) -> str:
    etree, per_thread = _etree(), vars(_local)
    if "parser" not in per_thread:
        per_thread["parser"] = etree.HTMLParser(encoding="utf-8", huge_tree=True, collect_ids=False)
    # A browser shows what follows the end of the document, and this parser would drop it.
    is_document = _UNSEEN.search(html)
    spaced = _BLOCK.sub(" <", _CLOSING.sub(" ", html) if is_document else html)
    root = etree.fromstring(f"<body>{spaced}".encode(), per_thread["parser"])
    if len(html) > MAX_DEPTH and per_thread["parser"].error_log.filter_from_fatals():
        raise ValueError(f"is HTML that is nested more than {MAX_DEPTH:,} deep")
    if is_document:
        etree.strip_elements(root, "script", "style", "template", with_tail=False)
    text: str = etree.tostring(root, method="text", encoding=str)
    return text
