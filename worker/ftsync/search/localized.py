"""Searching one shard of a `localized` index."""

import sqlite3
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ftsync.errors import SearchError
from ftsync.indexes.catalog import Generation
from ftsync.indexes.localized import (
    ENTITY_SHIFT,
    FIELD_BITS,
    GRAM,
    LOCALE_BITS,
    MAX_FIELDS,
    LocalizedStore,
    gram_tag,
    locale_of,
    projection_id,
)
from ftsync.search import ranking, snippets, terms
from ftsync.search.results import NO_HITS, Hit, Request, ShardPage
from ftsync.search.snippets import Span
from ftsync.text.folding import fold
from ftsync.text.locales import canonical, fallback_chain
from ftsync.text.words import stems, words
from ftsync_producers.values import Value

# Each gram narrows the candidates less than the one before, and all are checked against the text.
MAX_GRAMS = 12

_FIELD = f"(rowid & {MAX_FIELDS - 1})"
_LOCALE = f"(rowid >> {FIELD_BITS} & {(1 << LOCALE_BITS) - 1})"


@dataclass(frozen=True)
class _Scope:
    """The projections that a request may match. All its SQL is made of integers."""

    store: LocalizedStore
    chain: dict[str, int]
    """Locale ids, best first."""
    fields: list[int]
    missing: bool

    @property
    def preference(self) -> str:
        ranks = " ".join(
            f"WHEN {number} THEN {rank}" for rank, number in enumerate(self.chain.values())
        )
        return f"CASE {_LOCALE} {ranks} END"

    def tests(self, table: str) -> str:
        tests = [f"{_LOCALE} IN ({', '.join(map(str, self.chain.values()))})"]
        tests.append(f"{_FIELD} IN ({', '.join(map(str, self.fields))})")
        ids = list(self.chain.values())
        for rank, number in enumerate(ids if self.missing else []):
            if better := [
                f"{table}.rowid + {(other - number) << FIELD_BITS}" for other in ids[:rank]
            ]:
                exists = f"SELECT 1 FROM {self.store.projections} WHERE id IN ({', '.join(better)})"
                tests.append(f"({_LOCALE} != {number} OR NOT EXISTS ({exists}))")
        return " AND ".join(tests)


def search(
    db: sqlite3.Connection,
    shard: int,
    generation: Generation,
    store: LocalizedStore,
    request: Request,
) -> ShardPage:
    definition = generation.definition
    default = definition.default_locale or "en"
    if (locale := canonical(request.locale or default)) is None:
        raise SearchError('locale: write a language tag, such as "en" or "pt-BR".')
    ids = store.locale_ids()
    chain = {tag: ids[tag] for tag in fallback_chain(locale, default, ids)}
    fields = [definition.searched.index(f) for f in ranking.searched_fields(generation, request)]
    scope = _Scope(store, chain, fields, definition.spec.fallback == "missing")
    contains = request.match in (None, "contains")
    found = (_contains if contains else _words)(generation, scope, request) if chain else None
    if found is None:
        return NO_HITS
    matches, values, counted, find = found
    ranked = ranking.rank(
        db, generation, request, matches, values, by_score=not contains, counted=counted
    )
    entities = ranking.keys_and_attributes(generation, [row[0] for row in ranked.rows])
    # For each field of each hit: its projections in the chain, best first.
    places = {
        number: [[projection_id(number, locale, field) for locale in chain.values()] for field in range(len(definition.searched))]
        for number in entities
    }
    texts = store.texts([p for fields in places.values() for field in fields for p in field])
    tags = {number: tag for tag, number in chain.items()}
    hits = []
    for number, score, matched, *_ in ranked.rows:
        key, attributes = entities[number]
        tag, field, text = tags[locale_of(matched)], definition.searched[matched % MAX_FIELDS], texts[matched]
        best = [next((texts[p] for p in projections if p in texts), None) for projections in places[number]]
        shown: dict[str, Value] = dict(zip(definition.searched, best, strict=True))
        snippet = snippets.excerpt(text, find(text, tag))
        hits.append(Hit(key, score, shard, shown | {field: text} | attributes, snippet, tag, field, text))
    return ranked.page(hits)


_Found = tuple[
    str, Sequence[object], tuple[str, Sequence[object]], Callable[[str, str], list[Span]]
]
"""The matches and their values, a cheaper SELECT to count, and how to find a match in its text."""


def _contains(generation: Generation, scope: _Scope, request: Request) -> _Found | None:
    if not (needle := fold(terms.clean(request.query)).strip()):
        return None
    last = max(len(needle) - GRAM, 0)
    grams = dict.fromkeys(
        needle[n : n + GRAM] for n in [last, *range(0, last, max(2, last // MAX_GRAMS))]
    )
    expression = " OR ".join(
        "("
        + " AND ".join(terms.phrase(gram_tag(number) + gram, len(gram) < GRAM) for gram in grams)
        + ")"
        for number in scope.chain.values()
    )
    table, values = scope.store.grams, [expression]
    found = f"FROM {table} WHERE {table} MATCH ? AND {scope.tests(table)}"
    if len(needle) > GRAM:
        found += f" AND instr((SELECT folded FROM {scope.store.projections} WHERE id = {table}.rowid), ?)"
        values.append(needle)
    entity = f"rowid >> {ENTITY_SHIFT}"
    best = f"min({scope.preference} << {FIELD_BITS} | {_FIELD})"
    matches = f"SELECT {entity} AS id, 1.0 AS score, rowid AS extra, {best} {found} GROUP BY 1"
    counted = f"SELECT DISTINCT {entity} AS id {found}", values
    return matches, values, counted, lambda text, _: snippets.substring_matches(text, needle)


def _words(generation: Generation, scope: _Scope, request: Request) -> _Found | None:
    typed = [term for term in terms.parse(request.query) if words(term.text)]

    def alternatives(term: terms.Term) -> str:
        stemmed = [] if term.prefix else [" ".join(stems(term.text, tag)) for tag in scope.chain]
        exact = f"words : {terms.phrase(' '.join(words(term.text)), term.prefix)}"
        return terms.any_of(
            [exact, *(f"stems : {terms.phrase(s)}" for s in dict.fromkeys(stemmed) if s)]
        )

    def find(text: str, tag: str) -> list[Span]:
        exact = snippets.word_matches(text, [(words(term.text), term.prefix) for term in typed])
        phrases = [(stems(term.text, tag), False) for term in typed if not term.prefix]
        return sorted({*exact, *snippets.word_matches(text, phrases, tag)})

    raw = request.match == "raw"
    expression = (
        terms.clean(request.query).strip() if raw else " AND ".join(map(alternatives, typed))
    )
    if not expression:
        return None
    definition, table = generation.definition, scope.store.words
    weights = [definition.spec.weights.get(field, 1.0) for field in definition.searched]
    weight = f"CASE {_FIELD} {' '.join(f'WHEN {n} THEN ?' for n in range(len(weights)))} END"
    found = f"FROM {table} WHERE {table} MATCH ? AND {scope.tests(table)}"
    # bm25() cannot be used under an aggregate, and the LIMIT keeps SQLite from moving it there.
    scored = f"SELECT rowid AS extra, -bm25({table}) * {weight} AS score, {scope.preference} AS preference {found} LIMIT -1"
    best = "max(score * (1 - preference * 1e-9))"  # of equal scores, the preferred locale's
    matches = (
        f"SELECT extra >> {ENTITY_SHIFT} AS id, score, extra, {best} FROM ({scored}) GROUP BY 1"
    )
    counted = f"SELECT DISTINCT rowid >> {ENTITY_SHIFT} AS id {found}", [expression]
    return matches, [*weights, expression], counted, find
