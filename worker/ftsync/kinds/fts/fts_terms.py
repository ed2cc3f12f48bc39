"""Terms as FTS5 expressions for an `fts` index, and as patterns to mark in its text."""

from collections.abc import Iterable, Sequence

from ftsync.config import IndexSpec
from ftsync.kinds.fts import tokenizer
from ftsync.search import snippets
from ftsync.search.query.terms import Term, any_of, phrase
from ftsync.search.snippets import Pattern
from ftsync.text.locales import language_of
from ftsync.text.words import bare_stem, words

TRIGRAM = 3


def has_trigrams(spec: IndexSpec) -> bool:
    return "trigram" in (spec.tokenizer or "").lower()


def is_too_short(spec: IndexSpec, term: Term) -> bool:
    """Whether it has to be looked for in the text itself."""
    return has_trigrams(spec) and 0 < len(term.text) < TRIGRAM and any(map(str.isalnum, term.text))


def expression(spec: IndexSpec, term: Term) -> str:
    """Empty where the term has no token."""
    if spec.tokenizer:
        return tokenizer.expression(spec.tokenizer, term, spec.identifiers)
    if not (tokens := words(term.text)):
        return ""
    exact, stem = phrase(" ".join(tokens), term.prefix), _stem(spec, term, tokens)
    return any_of([exact, phrase(stem)]) if stem and stem != tokens[0] else exact


def all_of(spec: IndexSpec, terms: Iterable[Term]) -> str:
    return " AND ".join(filter(None, (expression(spec, term) for term in terms)))


def patterns(spec: IndexSpec, terms: Sequence[Term]) -> list[Pattern]:
    if has_trigrams(spec):
        return [snippets.Substring.of(term.text) for term in terms]
    return [snippets.Words.of(term, language(spec)) for term in terms]


def language(spec: IndexSpec) -> str | None:
    """The one that the index stems."""
    if (spec.tokenizer or "").lower().startswith("porter"):
        return "en"
    return spec.language and language_of(spec.language)


def _stem(spec: IndexSpec, term: Term, tokens: Sequence[str]) -> str | None:
    """Stems are stored apart from the words, so only a single whole word has one."""
    if spec.language and len(tokens) == 1 and not term.prefix:
        return bare_stem(term.text, spec.language)
    return None
