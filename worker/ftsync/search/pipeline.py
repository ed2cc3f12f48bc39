"""A search of one shard: parse, match, filter, rank, page and present.

The kinds of index differ only in how they match and in the text that they show.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import orjson

from ftsync.search.corpus import Corpus
from ftsync.search.facets import counting
from ftsync.search.query import search_box
from ftsync.search.ranking import order, spelling
from ftsync.search.results import Field, Hit, ShardPage
from ftsync.search.scope import Matches, Scope, Show
from ftsync.search.sql import Sql
from ftsync.text.words import BETWEEN_ITEMS
from ftsync_producers.shared.values import public_key


def text_search(corpus_of: Callable[[Scope, Any], Corpus]) -> Callable[[Scope, Any], ShardPage]:
    """Return the search function of a kind that matches text, given how to make its corpus."""
    return lambda scope, store: _search_text(scope, corpus_of(scope, store))


def _search_text(scope: Scope, corpus: Corpus) -> ShardPage:
    query = scope.request.query
    match = scope.request.match or scope.definition.default_match
    if query is None or (match == "best" and not query.strip()):
        return answer(scope, partial(listing, scope, partial(corpus.show, terms=[])))
    if match != "best":
        return answer(scope, partial(getattr(corpus, match), query))
    # Split an identifier into its parts only once it is known that no shard contains it whole.
    keeps, known_missing = corpus.keeps_identifiers, scope.request.corrections
    typed = search_box.parse(query, lambda name: keeps and name not in known_missing)
    if scope.request.check_spelling and (unknown := spelling.unknown(scope, corpus, typed)):
        if keeps:
            parts = search_box.parse(query, lambda name: name not in unknown)
            unknown = spelling.unknown(scope, corpus, parts) | unknown
        return ShardPage(0, [], [], [], unknown=unknown)
    # NumPy takes a tenth of a second to import, and the other match modes do not need it.
    from ftsync.search.ranking import best

    return answer(scope, partial(best.match, scope, corpus, typed))


def listing(scope: Scope, show: Show) -> Matches:
    scored = Sql(f"SELECT id, NULL AS extra FROM {scope.generation.entities.table}")
    return Matches(scope.everything(), scored, "unused", show, walk=True)


def answer(scope: Scope, match: Callable[[], Matches]) -> ShardPage:
    # Check the request's column names first, so that a wrong name is an error even if nothing
    # matches.
    sort_order, columns = order.requested_order(scope), counting.columns(scope)
    matches = match()
    ranked = order.rank(scope, matches, sort_order)
    shown = matches.show({row.id: row.extra for row in ranked.rows})
    entities = {e.id: (key, e) for key, e in scope.generation.entities.by_id(list(shown)).items()}
    # Skip a row that has no entity. Something other than ftsync has put it in the FTS5 table.
    rows, hits = [row for row in ranked.rows if row.id in entities], []
    for row in rows:
        key, entity = entities[row.id]
        searched, snippet, locale, field, text = shown[row.id]
        fields = _fields(scope, searched, entity.attributes)
        text = text and text.replace(BETWEEN_ITEMS, ", ")
        hit = Hit(public_key(key), row.score, scope.shard, fields, snippet, locale, field, text)
        hits.append(hit)
    return ShardPage(
        ranked.total,
        hits,
        [row.sort_values for row in rows],
        ranked.directions,
        facets=counting.count(scope, matches, columns, ranked.total),
        approximate=matches.approximate,
    )


def _fields(scope: Scope, searched: Mapping[str, Field], row: Sequence[Field]) -> dict[str, Field]:
    stored = dict(zip(scope.definition.stored, row, strict=True))
    lists = {name: orjson.loads(str(stored[name])) for name in scope.definition.spec.lists}
    return {**searched, **stored, **lists}
