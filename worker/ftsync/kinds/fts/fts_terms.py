"""Terms as FTS5 expressions for an `fts` index, and as patterns to mark in its text."""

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
    """Whether it has to be looked for in the text itself."""
    return spec.has_trigrams and 0 < len(term.text) < TRIGRAM and any(map(str.isalnum, term.text))


def expression(spec: FtsSpec, term: Term) -> str:
    """Empty where the term has no token."""
    if spec.tokenizer:
        return tokenizer.expression(spec.tokenizer, term, spec.identifiers)
    if not (tokens := words(term.text)):
        return ""
    exact, stem = phrase(" ".join(tokens), term.prefix), _stem(spec, term, tokens)
    return any_of([exact, phrase(stem)]) if stem and stem != tokens[0] else exact


def match_expression(spec: FtsSpec, query: str) -> str:
    """Return an expression that finds all the terms of the query, or nothing if it has none."""
    return " AND ".join(filter(None, (expression(spec, term) for term in parse(query)))) or '""'


def patterns(spec: FtsSpec, terms: Sequence[Term]) -> list[Pattern]:
    if spec.has_trigrams:
        return [snippets.Substring.of(term.text) for term in terms]
    return [snippets.Words.of(term, language(spec)) for term in terms]


def language(spec: FtsSpec) -> str | None:
    """The one that the index stems."""
    if (spec.tokenizer or "").lower().startswith("porter"):
        return "en"
    return spec.language and language_of(spec.language)


def _stem(spec: FtsSpec, term: Term, tokens: Sequence[str]) -> str | None:
    """Stems are stored apart from the words, so only a single whole word has one."""
    if spec.language and len(tokens) == 1 and not term.prefix:
        return bare_stem(term.text, spec.language)
    return None
