"""The ways in which an index may hold a typed word, from the most faithful to the least."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ftsync.indexes.vocabulary import MAX_WORD, bare
from ftsync.search.box import Word
from ftsync.search.corpus import Corpus
from ftsync.search.terms import Term
from ftsync.text.words import is_unspaced

# What a match counts for, beside 1 for the word as it was typed.
RESPELLED = 0.8
COMPLETED = 0.6
CORRECTED = 0.5

# Arabic and Hebrew write the article, and some conjunctions and prepositions, as part of the word.
_PROCLITICS = {
    re.compile("[\u0621-\u064a]{2}"): ("ال", "وال", "بال", "كال", "فال", "لل", "و", "ب", "ل"),
    re.compile("[\u05d0-\u05ea]{2}"): ("ה", "וה", "ו", "ב", "ל", "מ", "מה", "ש"),
}
_LETTERS_OR_DIGITS = re.compile(r"\d+|\D+")


class Form(NamedTuple):
    terms: Sequence[Term]
    """Any one of them."""
    worth: float


def forms(corpus: Corpus, word: Word, corrections: Sequence[str] = ()) -> list[Form]:
    # Where a tokenizer keeps punctuation, only the whole chunk is a token.
    typed = list(dict.fromkeys([word.text, word.chunk]))
    respelled = [text for text in dict.fromkeys(_respellings(corpus, word)) if text != word.key]
    found = [
        Form([Term(text, False) for text in typed], 1),
        Form([Term(text, False) for text in respelled], RESPELLED),
        Form([Term(text, True) for text in typed if word.prefix], COMPLETED),
        Form([Term(text, False) for text in corrections], CORRECTED),
    ]
    usable = [form._replace(terms=list(filter(corpus.can_find, form.terms))) for form in found]
    return [form for form in usable if form.terms]


def _respellings(corpus: Corpus, word: Word) -> Iterator[str]:
    """With punctuation or spaces put in or left out."""
    text = word.key
    yield from word.neighbours
    if len(text) > MAX_WORD:
        return
    for whole in (text, *word.neighbours) if corpus.vocabulary else ():
        assert corpus.vocabulary
        yield from (s for s in corpus.vocabulary.spellings(bare(whole)) if not s.isalnum())
    # One letter alone is too often the end of another word: `sand` is not in "a dog's and".
    margin = 1 if is_unspaced(text) else 2
    yield from (f"{text[:n]} {text[n:]}" for n in range(margin, len(text) - margin + 1))
    yield " ".join(_LETTERS_OR_DIGITS.findall(text))
    for script, proclitics in _PROCLITICS.items():
        if script.match(plain := bare(text)):
            stem = (
                plain.removeprefix(proclitics[0]) if len(plain) > len(proclitics[0]) + 2 else plain
            )
            yield from (start + stem for start in ("", *proclitics))
