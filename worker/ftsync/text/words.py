"""Splits text into the tokens that are given to FTS5's `ascii` tokenizer, and stems them."""

import re
import threading
import unicodedata
from collections.abc import Iterator
from functools import cache
from itertools import chain
from typing import Any

from ftsync.text.folding import fold
from ftsync.text.locales import language_of

# Scripts with no spaces between words are indexed by character and searched by phrase, which needs
# no dictionary. Korean joins them because its particles attach to the word.
_UNSPACED_SCRIPTS = (
    "Han Hiragana Katakana Bopomofo Hangul Yi Thai Lao Khmer Myanmar "
    "Tai_Tham Tai_Viet Tai_Le New_Tai_Lue Javanese Balinese"
)
# This token replaces a space or punctuation in such text, so that no phrase matches across it.
BREAK = "\u00b7"

# This token separates the items of a list. Every tokenizer treats it as a word, so no phrase spans
# two items.
ITEM_BREAK = "\ufdd2"
BETWEEN_ITEMS = f" {ITEM_BREAK} "
# A writer remembers the stems of this many words.
MAX_STEMS_KEPT = 200_000

_ASCII_WORD = re.compile("[a-z0-9]+")
# A table for `bytes.translate`, which finds words several times faster than _ASCII_WORD does.
_ASCII_TOKENS = bytes(code if _ASCII_WORD.match(chr(code)) else ord(" ") for code in range(256))
_SNOWBALL_CODES = {"nb": "no", "nn": "no"}
_stemmers = threading.local()


@cache
def _patterns() -> tuple[Any, Any]:
    import regex

    scripts = "".join(rf"\p{{sc={script}}}" for script in _UNSPACED_SCRIPTS.split())
    unspaced = rf"[[{scripts}\u30fc]&&\p{{L}}]"
    # Characters that attach to the previous one: marks, joiners, Thai and Lao AM, Hangul jamo and
    # Japanese voicing.
    mark = r"[\p{M}\p{Cf}\u0e33\u0eb3\u1160-\u11ff\uff9e\uff9f]"
    word = rf"[[\p{{L}}\p{{N}}{mark}]--{unspaced}]+|[\p{{So}}{ITEM_BREAK}]"
    run = rf"((?:{unspaced}{mark}*)+)|({word})"
    return regex.compile(run, regex.V1), regex.compile(f".{mark}*")


@cache
def _symbols() -> Any:
    import regex

    return regex.compile(r"[\p{So}\p{No}]|(?<=[\p{Lu}\p{Ll}\d])\u200b")


def is_unspaced(text: str) -> bool:
    """Return whether the text begins in a script that has no spaces between words."""
    return not text.isascii() and bool((match := _patterns()[0].match(text)) and match[1])


def spans(text: str) -> Iterator[tuple[int, int]]:
    """Yield the start and end of each token of `text`."""
    if text.isascii():
        yield from (word.span() for word in _ASCII_WORD.finditer(text.lower()))
        return
    runs, characters = _patterns()
    for run in runs.finditer(text):
        for token in characters.finditer(text, *run.span()) if run[1] else [run]:
            yield token.span()


def split(text: str) -> list[str]:
    """Return the tokens of text that is already in lower case."""
    if text.isascii():
        return text.encode().translate(_ASCII_TOKENS).decode().split()
    runs, characters = _patterns()
    tokens: list[str] = []
    after_unspaced = False
    for unspaced, word in runs.findall(text):
        if unspaced and after_unspaced:
            tokens.append(BREAK)
        tokens += characters.findall(unspaced) if unspaced else [word]
        after_unspaced = bool(unspaced)
    return tokens


def words(text: str) -> list[str]:
    return split(text.lower() if text.isascii() else fold(_set_apart(text)))


def indexed_words(text: str) -> str:
    """Return the text's tokens, separated by spaces, as they are indexed.

    People type a word that contains a zero-width non-joiner, as in Persian, either as one word or
    as two. Such a word is indexed both ways.
    """
    if ITEM_BREAK in text:
        return BETWEEN_ITEMS.join(map(indexed_words, text.split(ITEM_BREAK)))
    if "\u200c" in text:
        halves = [word.replace("\u200c", " ") for word in text.split() if "\u200c" in word]
        text = " ".join([text, *halves])
    return " ".join(words(text))


def _set_apart(text: str) -> str:
    """Put spaces around symbols such as `™`, `¹` and `½`.

    Folding turns them into letters and digits, which would otherwise join the neighbouring word.
    """
    return text if text.isascii() else _symbols().sub(r" \g<0> ", text)


def stems(text: str, locale: str) -> list[str]:
    """Return the stems of the text's words, or [] if Snowball has no stemmer for the locale.

    Each stem is prefixed with its language, so that stems of different languages never match.
    """
    language = language_of(locale)
    if (stemmer := _stemmer(language)) is None:
        return []
    stemmed = stemmer.stemWords(_unfolded_words(text, language))
    return [f"{language}{BREAK}{token}" for token in map(fold, stemmed) if token]


def has_stemmer(locale: str) -> bool:
    return _stemmer(language_of(locale)) is not None


def bare_stem(word: str, locale: str) -> str:
    """Return a word's stem without the language prefix."""
    return "".join(stem.partition(BREAK)[2] for stem in stems(word, locale))


def indexed_with_stems(text: str, locale: str) -> str:
    """Return the text's tokens, followed by each stem that differs from its word.

    A search for a stem then counts every inflection, including the word that is its own stem.
    """
    language = language_of(locale)
    if language != "tr" and text.replace(ITEM_BREAK, "").isascii():
        items = list(map(words, text.split(ITEM_BREAK)))
        indexed, tokens = list(map(" ".join, items)), list(chain.from_iterable(items))
    else:
        indexed, tokens = [indexed_words(text)], _unfolded_words(text, language)
    other_stems = filter(None, map(_other_stems(language).__getitem__, tokens))
    return BETWEEN_ITEMS.join([*indexed, *other_stems])


class _OtherStems(dict[str, str]):
    """Caches each word's stem, or "" if the stem is the word itself."""

    def __init__(self, language: str) -> None:
        self._language = language

    def __missing__(self, word: str) -> str:
        if len(self) > MAX_STEMS_KEPT:
            self.clear()
        stem = fold(_stemmer(self._language).stemWord(word))
        other = self[word] = "" if stem == fold(word) else stem
        return other


_other_stems = cache(_OtherStems)


def _unfolded_words(text: str, language: str) -> list[str]:
    """Return lower-case words with their accents, which stemmers need to recognise suffixes."""
    if language == "tr":
        text = text.replace("I", "\u0131").replace("\u0130", "i")
    return split(unicodedata.normalize("NFKC", _set_apart(text)).lower())


def stemmer_version() -> str:
    import Stemmer

    return ".".join(Stemmer.version().split(".")[:2])


def _stemmer(language: str) -> Any:
    """Return this thread's stemmer for a language, or None. Threads cannot share a stemmer."""
    import Stemmer

    stemmers, code = vars(_stemmers), _SNOWBALL_CODES.get(language, language)
    if code not in stemmers:
        try:
            stemmers[code] = Stemmer.Stemmer(code) if len(code) == 2 else None
        except KeyError:
            stemmers[code] = None
    return stemmers[code]
