"""Searching one shard of a `localized` index."""

import sqlite3
from collections.abc import Callable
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
    owned_by,
    projection_id,
)
from ftsync.search import ranking, snippets, terms
from ftsync.search.ranking import Ranked, Select
from ftsync.search.results import NO_HITS, Hit, Request, ShardPage
from ftsync.search.snippets import Span
from ftsync.text.folding import fold
from ftsync.text.locales import canonical, fallback_chain
from ftsync.text.words import stems, words
from ftsync_producers.shared.values import Value

# Each gram narrows the candidates less than the one before, and all are checked against the text.
MAX_GRAMS = 12
# Matches may bunch at the far end of the order, so walking has to look this many times cheaper.
WALK_MARGIN = 4

_FIELD = f"(rowid & {MAX_FIELDS - 1})"
_LOCALE = f"(rowid >> {FIELD_BITS} & {(1 << LOCALE_BITS) - 1})"


@dataclass(frozen=True)
class _Scope:
    """The projections that a request may match. All its SQL is made of integers."""

    store: LocalizedStore
    chain: dict[str, int]
    """Locale ids, best first."""
    fields: list[int]
    """Empty for all."""
    missing: bool

    @property
    def preference(self) -> str:
        ranks = " ".join(
            f"WHEN {number} THEN {rank}" for rank, number in enumerate(self.chain.values())
        )
        return f"CASE {_LOCALE} {ranks} END"

    def tests(self, table: str, any_locale: bool = True) -> str:
        """`any_locale` says that the rows may be of locales outside the chain."""
        ids = list(self.chain.values())
        tests = [f"{_LOCALE} IN ({', '.join(map(str, ids))})"] if any_locale else []
        if self.fields:
            tests.append(f"{_FIELD} IN ({', '.join(map(str, self.fields))})")
        for rank, number in enumerate(ids if self.missing else []):
            if better := [
                f"{table}.rowid + {(other - number) << FIELD_BITS}" for other in ids[:rank]
            ]:
                exists = f"SELECT 1 FROM {self.store.projections} WHERE id IN ({', '.join(better)})"
                tests.append(f"({_LOCALE} != {number} OR NOT EXISTS ({exists}))")
        return " AND ".join(tests) or "1"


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
    scope = _Scope(
        store, chain, fields if request.fields else [], definition.spec.fallback == "missing"
    )
    method = _contains if request.match in (None, "contains") else _words
    if not chain or not (found := method(db, generation, scope, request)):
        return NO_HITS
    ranked, find = found
    entities = ranking.keys_and_attributes(generation, [row[0] for row in ranked.rows])
    # For each field of each hit: its projections in the chain, best first.
    places = {
        number: [
            [projection_id(number, locale, field) for locale in chain.values()]
            for field in range(len(definition.searched))
        ]
        for number in entities
    }
    texts = store.texts([p for fields in places.values() for field in fields for p in field])
    tags = {number: tag for tag, number in chain.items()}
    hits = []
    for number, score, matched, *_ in ranked.rows:
        key, attributes = entities[number]
        tag, text = tags[locale_of(matched)], texts[matched]
        field = definition.searched[matched % MAX_FIELDS]
        best = [
            next((texts[p] for p in projections if p in texts), None)
            for projections in places[number]
        ]
        shown: dict[str, Value] = dict(zip(definition.searched, best, strict=True))
        snippet = snippets.excerpt(text, find(text, tag))
        hits.append(
            Hit(key, score, shard, shown | {field: text} | attributes, snippet, tag, field, text)
        )
    return ranked.page(hits)


_Found = tuple[Ranked, Callable[[str, str], list[Span]]]
"""The page, and how to find the match in a text of some locale."""


def _contains(
    db: sqlite3.Connection, generation: Generation, scope: _Scope, request: Request
) -> _Found | None:
    if not (needle := fold(terms.clean(request.query)).strip()):
        return None
    last = max(len(needle) - GRAM, 0)
    grams = dict.fromkeys(
        needle[n : n + GRAM] for n in [last, *range(0, last, max(2, last // MAX_GRAMS))]
    )
    expression = terms.any_of(
        f"({' AND '.join(terms.phrase(gram_tag(number) + gram, len(gram) == 2) for gram in grams)})"
        for number in scope.chain.values()
    )
    table, projections, values = scope.store.grams, scope.store.projections, [expression]
    found = f"FROM {table} WHERE {table} MATCH ? AND {scope.tests(table, any_locale=False)}"
    if len(needle) > GRAM:
        found += f" AND instr((SELECT folded FROM {projections} WHERE id = {table}.rowid), ?)"
        values.append(needle)
    entity, preferred = f"rowid >> {ENTITY_SHIFT}", f"{scope.preference} << {FIELD_BITS} | {_FIELD}"
    total = ranking.count(
        db, generation, request, Select(f"SELECT DISTINCT {entity} AS id {found}", values)
    )
    # Trying entities in order costs (page size / share that match) lookups; sorting costs one a match.
    (highest,) = db.execute(f"SELECT max(id) FROM {generation.entities.table}").fetchone()
    if walk := total * total > WALK_MARGIN * (request.offset + request.limit) * (highest or 0):
        own = f"FROM {projections} p WHERE {owned_by('m.id')} AND {scope.tests('p')} AND instr(folded, ?)"
        best = f"(SELECT p.id {own} ORDER BY {preferred} LIMIT 1)"
        matches = Select(
            f"SELECT id, {best} AS extra FROM {generation.entities.table} m WHERE extra", [needle]
        )
    else:
        matches = Select(
            f"SELECT {entity} AS id, rowid AS extra, min({preferred}) {found} GROUP BY 1", values
        )
    ranked = ranking.rank(db, generation, request, matches, total, "unused", walk)
    return ranked, lambda text, _: snippets.substring_matches(text, needle)


def _words(
    db: sqlite3.Connection, generation: Generation, scope: _Scope, request: Request
) -> _Found | None:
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
    columns = (
        f"rowid AS extra, -bm25({table}) * {weight} AS score, {scope.preference} AS preference"
    )
    scored = f"SELECT {columns} {found} LIMIT -1"
    best = "max(score * (1 - preference * 1e-9))"  # of equal scores, the preferred locale's
    matches = (
        f"SELECT extra >> {ENTITY_SHIFT} AS id, score, extra, {best} FROM ({scored}) GROUP BY 1"
    )
    ids = Select(f"SELECT DISTINCT rowid >> {ENTITY_SHIFT} AS id {found}", [expression])
    return ranking.rank(
        db, generation, request, Select(matches, [*weights, expression]), ids, "first"
    ), find
