"""The ways in which an index may hold a typed word, from the most faithful to the least."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ftsync.indexes.vocabulary import MAX_WORD, bare
from ftsync.search.corpus import Corpus
from ftsync.search.query.box import Word
from ftsync.search.query.terms import Term
from ftsync.search.scope import Scope
from ftsync.text.words import is_unspaced

# What a match counts for, beside 1 for the word as it was typed.
RESPELLED = 0.8
COMPLETED = 0.35
CORRECTED = 0.5

# Each word of a chunk looks for the whole chunk too, unless it is longer than this.
MAX_CHUNK = 80
# A word of this many letters is also completed to a few compounds, as `wif` is to "Wi-Fi".
SHORTEST_BEGUN = 3
MAX_COMPLETIONS = 8
# Of the entities that match one spelling: how many are counted, and how many read.
MAX_COUNTED = 1000
MAX_READ = 200

# Arabic and Hebrew write the article, and some conjunctions and prepositions, as part of the word.
_PROCLITICS = {
    re.compile("[\u0621-\u064a]{2}"): ("ال", "وال", "بال", "كال", "فال", "لل", "و", "ب", "ل"),
    re.compile("[\u05d0-\u05ea]{2}"): ("ה", "וה", "ו", "ב", "ל", "מ", "מה", "ש"),
}
_LETTERS_OR_DIGITS = re.compile(r"\d+|\D+")


class Variant(NamedTuple):
    terms: Sequence[Term]
    """Any one of them."""
    worth: float


def variants_of(
    scope: Scope, corpus: Corpus, word: Word, corrections: Sequence[str] = ()
) -> list[Variant]:
    # Where a tokenizer keeps punctuation, only the whole chunk is a token.
    skips_chunk = word.chunk == word.text or len(word.chunk) > MAX_CHUNK
    typed = [word.text] if skips_chunk else [word.text, word.chunk]
    compounds, longer = _compounds(scope, corpus, word)
    respelled = dict.fromkeys([*compounds, *_respellings(word)])
    begun = [*typed, *(n for n in word.neighbours if n.endswith(word.text)), _parted(word.text)]
    completed = [Term(text, True) for text in dict.fromkeys(begun)]
    completed += [Term(text, False) for text in longer]
    unchecked = [
        Variant([Term(text, False) for text in typed], 1),
        Variant([Term(text, False) for text in respelled if text != word.key], RESPELLED),
        Variant(completed if word.prefix else [], COMPLETED),
        Variant([Term(text, False) for text in corrections], CORRECTED),
    ]
    usable = [
        variant._replace(terms=list(filter(corpus.can_find, variant.terms)))
        for variant in unchecked
    ]
    return [variant for variant in usable if variant.terms]


def count_spelled(scope: Scope, corpus: Corpus, spelling: str) -> int:
    """How many entities pass the filters and match it, or 0 if none is seen to spell it just so.

    Only that shows it to be more than a word of a hidden row, with the same stem or tokens.
    """
    ids = scope.passing(corpus.having([Term(spelling, False)]))
    numbers = [n for (n,) in scope.db.execute(f"{ids.text} LIMIT {MAX_COUNTED}", ids.values)]
    alone = (
        re.compile(rf"(?<![^\W_])(?<!\w['’]){re.escape(spelling)}(?![^\W_])") if numbers else None
    )
    for number in numbers[:MAX_READ]:
        texts = corpus.texts([number]).get(number, ())
        if alone and alone.search(unicodedata.normalize("NFC", "\n".join(texts)).lower()):
            return len(numbers)
    return 0


def _compounds(scope: Scope, corpus: Corpus, word: Word) -> tuple[list[str], list[str]]:
    """What the index has that is this word with punctuation in it, and that it may be the start of."""
    if corpus.vocabulary is None:
        return [], []
    wholes = [bare(whole) for whole in (word.text, *word.neighbours)]
    same = [s for whole in wholes for s in corpus.vocabulary.spellings(whole) if not s.isalnum()]
    is_begun = word.prefix and len(wholes[0]) >= SHORTEST_BEGUN
    longer = corpus.vocabulary.compounds_from(wholes[0], MAX_COMPLETIONS) if is_begun else []
    if scope.request.filters:
        same = [spelling for spelling in same if count_spelled(scope, corpus, spelling)]
        longer = [spelling for spelling in longer if count_spelled(scope, corpus, spelling)]
    return same, longer


def _parted(text: str) -> str:
    return " ".join(_LETTERS_OR_DIGITS.findall(text))


def _respellings(word: Word) -> Iterator[str]:
    """With a space put in or left out."""
    text = word.key
    yield from word.neighbours
    if len(text) > MAX_WORD:
        return
    # One letter alone is too often the end of another word: `sand` is not in "a dog's and".
    margin = 1 if is_unspaced(text) else 2
    yield from (f"{text[:n]} {text[n:]}" for n in range(margin, len(text) - margin + 1))
    yield _parted(text)
    for script, proclitics in _PROCLITICS.items():
        if script.match(plain := bare(text)):
            article = proclitics[0]
            stem = plain.removeprefix(article) if len(plain) > len(article) + 2 else plain
            yield from (start + stem for start in ("", *proclitics))
