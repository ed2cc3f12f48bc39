"""Turns search terms into FTS5 expressions, and into the patterns that snippets highlight."""

from collections.abc import Sequence

from ftsync.kinds.fts import tokenizer
from ftsync.kinds.fts.spec import FtsSpec
from ftsync.search import snippets
from ftsync.search.query.terms import Term, any_of, parse, phrase
from ftsync.search.snippets import Pattern
from ftsync.text.locales import language_of
from ftsync.text.words import bare_stem, words

TRIGRAM = 3


def is_too_short(spec: FtsSpec, term: Term) -> bool:
    """Return whether the term is shorter than a trigram, and so must be looked for in the text."""
    return spec.has_trigrams and 0 < len(term.text) < TRIGRAM and any(map(str.isalnum, term.text))


def expression(spec: FtsSpec, term: Term) -> str:
    """Return the MATCH expression for a term, or "" if the term has no token."""
    if spec.tokenizer:
        return tokenizer.expression(spec.tokenizer, term, spec.identifiers)
    if not (tokens := words(term.text)):
        return ""
    exact, stem = phrase(" ".join(tokens), term.prefix), _stem(spec, term, tokens)
    return any_of([exact, phrase(stem)]) if stem and stem != tokens[0] else exact


def match_expression(spec: FtsSpec, query: str) -> str:
    """Return an expression that requires all the query's terms. With no terms, it matches nothing."""
    return " AND ".join(filter(None, (expression(spec, term) for term in parse(query)))) or '""'


def patterns(spec: FtsSpec, terms: Sequence[Term]) -> list[Pattern]:
    if spec.has_trigrams:
        return [snippets.Substring.of(term.text) for term in terms]
    return [snippets.Words.of(term, language(spec)) for term in terms]


def language(spec: FtsSpec) -> str | None:
    """Return the language whose words the index stems, if any."""
    if (spec.tokenizer or "").lower().startswith("porter"):
        return "en"
    return spec.language and language_of(spec.language)


def _stem(spec: FtsSpec, term: Term, tokens: Sequence[str]) -> str | None:
    """Return the term's stem. Stems are stored apart from words, so a phrase or prefix has none."""
    if spec.language and len(tokens) == 1 and not term.prefix:
        return bare_stem(term.text, spec.language)
    return None
