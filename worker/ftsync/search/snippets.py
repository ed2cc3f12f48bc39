"""Snippets of the original text, with the matches marked and everything else escaped."""

import html
import unicodedata
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from itertools import accumulate

from ftsync.text.folding import fold
from ftsync.text.words import BREAK, spans, words

Span = tuple[int, int]

CONTEXT_BEFORE = 40
LENGTH = 160
# Finding matches costs microseconds a character, so only this much of a text is looked at.
MAX_SEARCHED = 20_000
# Unicode sets these aside for a program's own use.
OPEN, CLOSE = "\ufdd0", "\ufdd1"


def to_html(marked: str) -> str:
    return html.escape(marked, quote=False).replace(OPEN, "<mark>").replace(CLOSE, "</mark>")


def excerpt(text: str, matches: Sequence[Span]) -> str:
    start = max(matches[0][0] - CONTEXT_BEFORE, 0) if matches and len(text) > LENGTH else 0
    start = text.find(" ", start, matches[0][0]) + 1 or start if start else 0
    end = max(start + LENGTH, matches[0][1] if matches else 0)
    pieces, position = ["…" * bool(start)], start
    for first, last in matches:
        if position <= first < end:
            joined = first == position and pieces[-1] == CLOSE
            pieces[-1:] = [] if joined else [pieces[-1], text[position:first], OPEN]
            pieces += [text[first:last], CLOSE]
            position = last
    return to_html("".join([*pieces, text[position:end], "…" * (max(end, position) < len(text))]))


def substring_matches(text: str, folded_query: str) -> list[Span]:
    """Where the folded query lies in the original text."""
    text = text[:MAX_SEARCHED]
    if text.isascii() and len(folded := fold(text)) == len(text):
        start = folded.find(folded_query)
        return [(start, start + len(folded_query))] if start >= 0 else []
    # Folding changes lengths, so fold piece by piece, never cutting between characters that compose.
    cuts = [n for n, character in enumerate(text) if not n or not _joins(text[n - 1], character)]
    pieces = [fold(text[a:b]) for a, b in zip(cuts, [*cuts[1:], len(text)], strict=False)]
    if (start := "".join(pieces).find(folded_query)) < 0:
        return []
    ends = list(accumulate(map(len, pieces)))
    last = bisect_left(ends, start + len(folded_query)) + 1
    return [(cuts[bisect_right(ends, start)], cuts[last] if last < len(cuts) else len(text))]


def _joins(previous: str, character: str) -> bool:
    return (
        unicodedata.category(character)[0] == "M"
        or "\u1160" <= character <= "\u11ff"  # the vowels and finals of decomposed Hangul
        or character in "\uff9e\uff9f"  # half-width voicing marks
        or (previous.isspace() and character.isspace())
    )


def word_matches(
    text: str,
    phrases: Sequence[tuple[list[str], bool]],
    analyse: Callable[[str], list[str]] = words,
) -> list[Span]:
    """Where any of these token sequences lies. True marks one whose last token is a prefix."""
    found = [
        (token, span)
        for span in spans(text[:MAX_SEARCHED])
        for token in analyse(text[slice(*span)])
    ]
    tokens, matches = [token for token, _ in found], []
    for wanted, prefix in phrases:
        *leading, final = [token for token in wanted if not token.endswith(BREAK)] or [" "]
        for end in range(len(leading), len(tokens)):
            if tokens[end] == final or (prefix and tokens[end].startswith(final)):
                if tokens[end - len(leading) : end] == leading:
                    matches.append((found[end - len(leading)][1][0], found[end][1][1]))
    return sorted(matches)
