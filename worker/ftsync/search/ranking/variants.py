"""Lists the variants of a typed word: the ways that an index may contain it, closest first.

The variants of `wifi` are the word as typed, respellings such as "wi fi" and "wi-fi", longer words
that start with it if it is a prefix, and any spelling corrections.
"""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ftsync.indexes.vocabulary import MAX_WORD, bare
from ftsync.search.corpus import Corpus
from ftsync.search.query.search_box import Word
from ftsync.search.query.terms import Term
from ftsync.search.scope import Scope
from ftsync.text.words import is_unspaced

# The worth of each kind of variant. The word as it was typed is worth 1.
RESPELLED = 0.8
COMPLETED = 0.35
CORRECTED = 0.5

# Each word also matches its whole chunk, unless the chunk is longer than this.
MAX_CHUNK = 80
# A prefix of at least this many letters is also completed to a few compounds, as `wif` is to
# "Wi-Fi".
SHORTEST_BEGUN = 3
MAX_COMPLETIONS = 8
# Limits on how many of a spelling's matches are counted, and how many have their text read.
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
    """An entity has the variant if it has any one of these terms."""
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
    """Count the entities that match a spelling and pass the filters, up to MAX_COUNTED.

    Return 0 unless one of the first MAX_READ has exactly this spelling. Otherwise a visible row
    with the same stem or tokens could leak a word that occurs only in a hidden row.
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
    """Return the indexed words that are this word with punctuation, and those that complete it.

    For example, `wifi` gives "wi-fi" in the first list, and the prefix `wif` gives it in the
    second.
    """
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
    """Put spaces between digits and other characters, so that `mp3` gives `mp 3`."""
    return " ".join(_LETTERS_OR_DIGITS.findall(text))


def _respellings(word: Word) -> Iterator[str]:
    """Yield the word with a space added or removed, and with Arabic or Hebrew proclitics."""
    text = word.key
    yield from word.neighbours
    if len(text) > MAX_WORD:
        return
    # Do not split off a single letter, which is too often the end of another word: `sand` must not
    # match "a dog's and".
    margin = 1 if is_unspaced(text) else 2
    yield from (f"{text[:n]} {text[n:]}" for n in range(margin, len(text) - margin + 1))
    yield _parted(text)
    for script, proclitics in _PROCLITICS.items():
        if script.match(plain := bare(text)):
            article = proclitics[0]
            stem = plain.removeprefix(article) if len(plain) > len(article) + 2 else plain
            yield from (start + stem for start in ("", *proclitics))
