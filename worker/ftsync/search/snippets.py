"""Builds snippets: the best passage of a text, as HTML, with the matches marked."""

import html
import re
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

from ftsync.search.query.terms import Term
from ftsync.text.folding import fold
from ftsync.text.words import BETWEEN_ITEMS, BREAK, ITEM_BREAK, spans, stems, words

Span = tuple[int, int]

CONTEXT_BEFORE = 40
LENGTH = 160
# Finding words costs a microsecond a character, so a long text is cut into windows, and only the
# promising windows are tokenized. Windows overlap by the length of the longest query.
WINDOW = 3000
OVERLAP = 1000
MAX_WINDOWS = 20
# These mark the start and end of a match. Unicode reserves them for a program's internal use.
OPEN, CLOSE = "\ufdd0", "\ufdd1"


@dataclass(frozen=True)
class Substring:
    """A pattern that matches folded text anywhere, even inside a word."""

    folded: str
    at_most: int = 1
    """The largest number of matches to find."""

    @classmethod
    def of(cls, text: str) -> "Substring":
        """Return a pattern that finds up to 8 matches, since the first may not give the best snippet."""
        return cls(fold(text).strip(), at_most=8)

    def may_be_in(self, folded: str) -> bool:
        return self.folded in folded

    def find(self, text: str) -> list[Span]:
        folded = fold(text)

        def original(position: int) -> int:
            """Map a position in the folded text back to a position in the original.

            Folding changes lengths, but a longer prefix never folds to a shorter result, so a
            binary search works.
            """
            lengths = range(len(text) + 1)
            return bisect_right(lengths, position, key=lambda n: len(fold(text[:n]))) - 1

        places, limit = [], self.at_most if self.folded else 0
        for match in islice(re.finditer(re.escape(self.folded), folded), limit):
            start, end = match.span()
            if len(folded) != len(text) or fold(text[start:end]) != self.folded:
                start, end = original(start), max(original(end), original(end - 1) + 1)
            places.append((start, end))
        return places


@dataclass(frozen=True)
class Words:
    """A pattern that matches a word or a phrase, token by token."""

    tokens: tuple[str, ...]
    prefix: bool
    locale: str | None
    stemmed: tuple[str, ...]

    @classmethod
    def of(cls, term: Term, locale: str | None) -> "Words":
        """Return a term's pattern. Given a locale, it also matches words with the same stems."""
        stemmed = stems(term.text, locale) if locale and not term.prefix else []
        return cls(_whole(words(term.text)), term.prefix, locale, _whole(stemmed))

    def may_be_in(self, folded: str) -> bool:
        """Cheaply test whether the folded text is likely to contain a match.

        The last two letters of a stem are ignored, since a stemmer may respell a word's ending.
        """
        stems = (stem.partition(BREAK)[2] for stem in self.stemmed)
        has_stems = self.stemmed and all(stem[: max(len(stem) - 2, 2)] in folded for stem in stems)
        return has_stems or all(token in folded for token in self.tokens)

    def find(self, text: str) -> list[Span]:
        places = set(_find(text, self.tokens, self.prefix, None))
        return sorted(places.union(_find(text, self.stemmed, False, self.locale)))


Pattern = Substring | Words


class Passage(NamedTuple):
    terms: int
    """The number of different patterns that match in the passage."""
    matches: Sequence[Span]
    """The matches in the window, starting with the passage's first."""


def to_html(marked: str) -> str:
    text = marked.replace(BETWEEN_ITEMS, ", ").replace(ITEM_BREAK, "")
    return html.escape(text, quote=False).replace(OPEN, "<mark>").replace(CLOSE, "</mark>")


def best_of(texts: Sequence[str], patterns: Sequence[Pattern]) -> str:
    """Return the snippet of the text whose best passage has the most patterns.

    Ties go to the first.
    """
    chosen, best = texts[0], Passage(0, [])
    for text in texts:
        if (current := passage(text, patterns, best.terms)).terms > best.terms:
            chosen, best = text, current
    return excerpt(chosen, best)


def passage(text: str, patterns: Sequence[Pattern], beyond: int = 0) -> Passage:
    """Return the passage that matches the most patterns. Ties go to the first.

    Windows that cannot match more than `beyond` patterns are skipped.
    """
    best = Passage(0, [])
    reach = LENGTH if len(text) <= LENGTH else LENGTH - CONTEXT_BEFORE
    for likely, start, end in _windows(text, patterns):
        if len(likely) <= max(best.terms, beyond):
            break
        window = text[start:end]
        marks = sorted((s, n) for n, pattern in enumerate(likely) for s in pattern.find(window))
        starts = [span[0] for span, _ in marks]
        for first, begins in enumerate(starts):
            last = bisect_right(starts, begins + reach)
            if (count := len({n for _, n in marks[first:last]})) > best.terms:
                best = Passage(count, [(start + a, start + b) for (a, b), _ in marks[first:]])
    return best


def excerpt(text: str, chosen: Passage) -> str:
    """Return the HTML for a passage, cut at spaces, with its matches marked."""
    matches = chosen.matches
    start = max(matches[0][0] - CONTEXT_BEFORE, 0) if matches and len(text) > LENGTH else 0
    start = _first_boundary(text, start, matches[0][0]) if start else 0
    shown = [span for span in matches if span[0] <= start + LENGTH]
    least = max((last for _, last in shown), default=start + 1)
    end = _last_boundary(text, least, max(start + LENGTH, least))
    pieces, position = ["…" if start else ""], start
    for first, last in shown:
        if last > position:
            joined = first <= position and pieces[-1] == CLOSE
            pieces[-1:] = [] if joined else [pieces[-1], text[position:first], OPEN]
            pieces += [text[max(first, position) : last], CLOSE]
            position = last
    return to_html("".join([*pieces, text[position:end], "…" if end < len(text) else ""]))


def _first_boundary(text: str, low: int, high: int) -> int:
    """Return the first position from `low` to `high` that follows a space, or else `low`."""
    return next((n for n in range(low, high + 1) if text[n - 1].isspace()), low)


def _last_boundary(text: str, low: int, high: int) -> int:
    """Return the last position from `low` to `high` at a space or the end, or else `high`."""
    if high >= len(text):
        return len(text)
    return next((n for n in range(high, low - 1, -1) if text[n].isspace()), high)


def _windows(text: str, patterns: Sequence[Pattern]) -> list[tuple[list[Pattern], int, int]]:
    """Return each window's likely patterns, start and end, the most promising window first."""
    windows = []
    for position in range(0, max(len(text) - OVERLAP, 1), WINDOW - OVERLAP) if patterns else ():
        stop = position + WINDOW
        start = position and _first_boundary(text, position, position + CONTEXT_BEFORE)
        end = _last_boundary(text, stop - CONTEXT_BEFORE, stop)
        folded = fold(text[start:end])
        windows.append(([pattern for pattern in patterns if pattern.may_be_in(folded)], start, end))
    return sorted(windows, key=lambda window: -len(window[0]))[:MAX_WINDOWS]


def _whole(tokens: Sequence[str]) -> tuple[str, ...]:
    return tuple(token for token in tokens if not token.endswith(BREAK))


def _find(text: str, wanted: tuple[str, ...], prefix: bool, locale: str | None) -> Iterator[Span]:
    if not wanted:
        return
    tokens, places, positions = _tokenized(text, locale)
    *leading, final = wanted
    for token in [t for t in positions if t.startswith(final)] if prefix else [final]:
        for last in positions.get(token, ()):
            if (first := last - len(leading)) >= 0 and tokens[first:last] == leading:
                yield places[first][0], places[last][1]


@lru_cache(maxsize=8)
def _tokenized(text: str, locale: str | None) -> tuple[list[str], list[Span], dict[str, list[int]]]:
    """Return a window's tokens, the span of each, and the positions of each distinct token."""
    tokens: list[str] = []
    places: list[Span] = []
    positions: dict[str, list[int]] = {}
    for start, end in spans(text):
        for token in _tokens(text[start:end], locale):
            positions.setdefault(token, []).append(len(tokens))
            tokens.append(token)
            places.append((start, end))
    return tokens, places, positions


@lru_cache(maxsize=16_384)
def _tokens(word: str, locale: str | None) -> list[str]:
    return stems(word, locale) if locale else words(word)
