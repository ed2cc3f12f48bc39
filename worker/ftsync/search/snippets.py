"""Snippets of the original text, with the matches marked and everything else escaped."""

import html
from bisect import bisect_right
from collections.abc import Sequence
from functools import lru_cache

from ftsync.text.folding import fold
from ftsync.text.words import BREAK, spans, stems, words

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
    pieces, position = ["…" if start else ""], start
    for first, last in matches:
        if position <= first < end:
            joined = first == position and pieces[-1] == CLOSE
            pieces[-1:] = [] if joined else [pieces[-1], text[position:first], OPEN]
            pieces += [text[first:last], CLOSE]
            position = last
    is_cut = max(end, position) < len(text)
    return to_html("".join([*pieces, text[position:end], "…" if is_cut else ""]))


def substring_matches(text: str, folded_query: str) -> list[Span]:
    """Where the folded query first lies in the original text."""
    text = text[:MAX_SEARCHED]
    folded = fold(text)
    if (start := folded.find(folded_query)) < 0:
        return []
    end = start + len(folded_query)
    if len(folded) == len(text) and fold(text[start:end]) == folded_query:
        return [(start, end)]

    def original(position: int) -> int:
        """Folding changes lengths, but a longer piece of the text never folds to a shorter one."""
        return bisect_right(range(len(text) + 1), position, key=lambda n: len(fold(text[:n]))) - 1

    return [(original(start), max(original(end), original(end - 1) + 1))]


def word_matches(
    text: str, phrases: Sequence[tuple[list[str], bool]], locale: str | None = None
) -> list[Span]:
    """The first places where these token sequences lie. True marks one that ends in a prefix.

    With a locale, the tokens are its stems.
    """
    wanted = [
        (t[:-1], t[-1], prefix)
        for p, prefix in phrases
        if (t := [w for w in p if not w.endswith(BREAK)])
    ]
    tokens: list[str] = []
    starts: list[int] = []
    matches: list[Span] = []
    for start, end in spans(text[:MAX_SEARCHED]):
        if not wanted or (matches and start > matches[0][0] + LENGTH):
            break
        for token in _tokens(text[start:end], locale):
            starts.append(start)
            for leading, final, prefix in wanted:
                found = token == final or (prefix and token.startswith(final))
                if found and tokens[len(tokens) - len(leading) :] == leading:
                    matches.append((starts[-1 - len(leading)], end))
            tokens.append(token)
    return sorted(matches)


@lru_cache(maxsize=16_384)
def _tokens(word: str, locale: str | None) -> list[str]:
    return stems(word, locale) if locale else words(word)
