"""Parses what a user types into a search box, for `match = "best"`.

In `wi-fi "access point" -cable rout`, the words are `wi`, `fi` and `rout`. The phrase is required,
and `cable` is excluded. The last word is also a prefix, since the user may still be typing it.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

from ftsync.indexes.vocabulary import MAX_WORD
from ftsync.search.query.terms import PHRASE, Term
from ftsync.text.words import is_unspaced, spans

_CHUNK = re.compile(rf"(?<!\S)(?P<minus>-(?=[^\s-]))?(?:{PHRASE})|\S+")
_IDENTIFIER = re.compile(r"\w+(?:\.\w+)*")
_OPERATORS = ("AND", "OR")


@dataclass(frozen=True)
class Word:
    text: str
    start: int
    """The word's offset in the query."""
    chunk: str
    """The text between spaces that contains the word, such as `wi-fi` for `wi`."""
    prefix: bool = False
    neighbours: tuple[str, ...] = ()
    """The word joined to the words beside it, such as `wifi` for `wi` in `wi fi`."""

    @property
    def key(self) -> str:
        return self.text.lower()

    @property
    def is_code(self) -> bool:
        return any(character.isdigit() or character == "_" for character in self.chunk)


@dataclass
class ParsedQuery:
    words: list[Word] = field(default_factory=list)
    required: list[Term] = field(default_factory=list)
    excluded: list[Word] = field(default_factory=list)
    pairs: list[tuple[Word, Word]] = field(default_factory=list)
    """Words that were typed one after the other."""

    @property
    def distinct(self) -> dict[str, Word]:
        """The words by key. A repeated word keeps its last use, since that may be a prefix."""
        return {word.key: word for word in self.words}


def parse(query: str, is_whole: Callable[[str], bool] = lambda _: False) -> ParsedQuery:
    """Parse a query.

    An identifier such as `os.path` is split into words, unless `is_whole` is true of its lower-case
    text.
    """
    parsed, runs = ParsedQuery(), [list[Word]()]
    chunks = list(_CHUNK.finditer(query))
    for match in [chunk for chunk in chunks if chunk[0] not in _OPERATORS] or chunks:
        text, is_starred = match[0].rstrip("*"), match[0].endswith("*")
        if match["phrase"] is not None:
            term = Term(match["phrase"], is_starred or match["phrase"].endswith("*"))
            if match["minus"]:
                parsed.excluded.append(Word(term.text, match.start(), term.text, term.prefix))
            else:
                parsed.required.append(term)
            runs.append([])
        elif re.match(r"-[^-]", text):
            negated = text[1:]
            joined = "".join(negated[start:end] for start, end in spans(negated))
            parsed.excluded.append(Word(negated, match.start(), negated, is_starred, (joined,)))
            runs.append([])
        else:
            # A word at the very end of the query may be unfinished.
            is_open = is_starred or match.end() == len(query)
            for start, end in _identifiers(text, is_whole):
                prefix = is_open and end == len(text)
                runs[-1].append(Word(text[start:end], match.start() + start, text, prefix))
    for run in runs:
        words = [_with_neighbours(run, n) for n in range(len(run))]
        parsed.words += words
        parsed.pairs += [(a, b) for a, b in pairwise(words) if b.start >= a.start + len(a.text)]
    return parsed


def corrected(query: str, corrections: Mapping[str, Sequence[str]]) -> str | None:
    """Return the query with each misspelled word's first correction, or None if nothing changes."""
    changed = query
    for word in reversed(parse(query).words):
        if spellings := corrections.get(word.key):
            changed = changed[: word.start] + spellings[0] + changed[word.start + len(word.text) :]
    return None if changed == query else changed


def _identifiers(chunk: str, is_whole: Callable[[str], bool]) -> list[tuple[int, int]]:
    """Return the spans of a chunk's words, with one span for each identifier that stays whole."""
    pieces = list(_pieces(chunk))
    for match in _IDENTIFIER.finditer(chunk):
        if re.search("[_.]", match[0]) and is_whole(match[0].lower()):
            others = [piece for piece in pieces if not match.start() <= piece[0] < match.end()]
            pieces = sorted([*others, match.span()])
    return pieces


def _pieces(chunk: str) -> Iterator[tuple[int, int]]:
    """Yield the spans of a chunk's words. In unspaced scripts, each character bigram is a word."""
    tokens = list(spans(chunk))
    joined = [
        one[1] == other[0] and is_unspaced(chunk[one[0]]) and is_unspaced(chunk[other[0]])
        for one, other in pairwise(tokens)
    ]
    for n, (start, end) in enumerate(tokens):
        if joined[n : n + 1] == [True]:
            yield start, tokens[n + 1][1]
        elif not (n and joined[n - 1]):
            yield start, end


def _with_neighbours(run: Sequence[Word], position: int) -> Word:
    word = run[position]
    if is_unspaced(word.text):
        return word
    stretches = [run[max(position - back, 0) :][:size] for size in (2, 3) for back in range(size)]
    stretches.append([other for other in run if other.chunk is word.chunk])
    joined = ("".join(part.text for part in stretch) for stretch in stretches if len(stretch) > 1)
    neighbours = tuple(text for text in dict.fromkeys(joined) if len(text) <= MAX_WORD)
    return replace(word, neighbours=neighbours)
