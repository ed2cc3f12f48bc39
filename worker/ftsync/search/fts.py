"""Searching one shard of an `fts` index."""

import sqlite3
from collections.abc import Callable, Sequence
from functools import partial

from ftsync.indexes.catalog import Generation
from ftsync.indexes.definition import IDENTIFIERS
from ftsync.indexes.fts import FtsStore
from ftsync.indexes.store import as_text
from ftsync.search import ranking, snippets, terms, tokenizer
from ftsync.search.ranking import Ranked, Select
from ftsync.search.results import NO_HITS, Hit, Request, ShardPage
from ftsync.search.snippets import Span
from ftsync.text.folding import fold
from ftsync.text.words import words
from ftsync_producers.shared.sqltext import marks, quote
from ftsync_producers.shared.values import Value

SNIPPET_TOKENS = 20
DEFAULT_IDENTIFIERS_WEIGHT = 0.25

Shown = dict[int, tuple[Sequence[Value], str]]
"""By entity number: its fields and its snippet."""


def search(
    db: sqlite3.Connection, shard: int, generation: Generation, store: FtsStore, request: Request
) -> ShardPage:
    spec = generation.definition.spec
    fields = ranking.searched_fields(generation, request)
    if request.match == "contains":
        return _contains(db, shard, generation, store, request, fields)
    typed = terms.parse(request.query)
    fts5_alone = spec.tokenizer and not spec.identifiers
    phrases = [] if fts5_alone else [(t, term.prefix) for term in typed if (t := words(term.text))]
    if request.match == "raw":
        expression = terms.clean(request.query).strip()
    elif spec.tokenizer:
        expression = tokenizer.expression(spec.tokenizer, typed, spec.identifiers)
    else:
        expression = " AND ".join(
            terms.phrase(" ".join(tokens), prefix) for tokens, prefix in phrases
        )
    if not expression:
        return NO_HITS
    if request.fields:
        expression = f"{{{' '.join(map(terms.phrase, fields))}}} : ({expression})"
    defaults = {IDENTIFIERS: DEFAULT_IDENTIFIERS_WEIGHT} if spec.identifiers else {}
    weights = [spec.weights.get(column, defaults.get(column, 1.0)) for column in store.columns]
    found = f"FROM {store.table} WHERE {store.table} MATCH ?"
    score = f"-bm25({store.table}, {marks(len(weights))})"
    ranked = ranking.rank(
        db,
        generation,
        request,
        Select(
            f"SELECT rowid AS id, {score} AS score, NULL AS extra {found}", [*weights, expression]
        ),
        Select(f"SELECT rowid AS id {found}", [expression]),
        "last" if spec.order_by else "first",
    )
    if fts5_alone:
        return _page(shard, generation, ranked, _with_fts5_snippets(db, store, expression, ranked))
    find = partial(snippets.word_matches, phrases=phrases)
    return _page(shard, generation, ranked, _with_snippets(generation, store, ranked, fields, find))


def _contains(
    db: sqlite3.Connection,
    shard: int,
    generation: Generation,
    store: FtsStore,
    request: Request,
    fields: Sequence[str],
) -> ShardPage:
    """No index serves this: it reads every document. A localized index has one."""
    if not (needle := fold(terms.clean(request.query)).strip()):
        return NO_HITS
    names = generation.definition.fields
    columns = [f"f{names.index(field)}" if store.originals else quote(field) for field in fields]
    db.create_function("ftsync_contains", 1, lambda text: needle in fold(text or ""))
    tests = " OR ".join(f"ftsync_contains(CAST({column} AS TEXT))" for column in columns)
    table = store.originals or store.table
    matches = Select(f"SELECT rowid AS id, NULL AS extra FROM {table} WHERE {tests}")
    ranked = ranking.rank(db, generation, request, matches, matches, "unused")
    find = partial(snippets.substring_matches, folded_query=needle)
    return _page(shard, generation, ranked, _with_snippets(generation, store, ranked, fields, find))


def _with_fts5_snippets(
    db: sqlite3.Connection, store: FtsStore, expression: str, ranked: Ranked
) -> Shown:
    if not (ids := [row[0] for row in ranked.rows]):
        return {}
    # The plus keeps FTS5 to one pass over its matches; it would expand each prefix again for each row.
    rows = db.execute(
        f"SELECT rowid, snippet({store.table}, -1, ?, ?, '…', {SNIPPET_TOKENS}), * FROM {store.table} "
        f"WHERE {store.table} MATCH ? AND rowid BETWEEN ? AND ? "
        f"AND +rowid IN (SELECT value FROM json_each(?))",
        [snippets.OPEN, snippets.CLOSE, expression, min(ids), max(ids), str(ids)],
    )
    return {row[0]: (row[2:], snippets.to_html(row[1] or "")) for row in rows}


def _with_snippets(
    generation: Generation,
    store: FtsStore,
    ranked: Ranked,
    fields: Sequence[str],
    find: Callable[[str], list[Span]],
) -> Shown:
    shown: Shown = {}
    for number, values in store.texts([row[0] for row in ranked.rows]).items():
        texts = [as_text(values[generation.definition.fields.index(f)], f) for f in fields]
        matched = ((text, spans) for text in texts if (spans := find(text)))
        shown[number] = values, snippets.excerpt(*next(matched, (texts[0], [])))
    return shown


def _page(shard: int, generation: Generation, ranked: Ranked, shown: Shown) -> ShardPage:
    names = generation.definition.fields
    entities = ranking.keys_and_attributes(generation, list(shown))
    ranked = ranked.only(entities)
    hits = []
    for number, score, *_ in ranked.rows:
        (key, attributes), (values, snippet) = entities[number], shown[number]
        fields = dict(zip(names, values, strict=True)) | attributes
        hits.append(Hit(key, score, shard, fields, snippet))
    return ranked.page(hits)
