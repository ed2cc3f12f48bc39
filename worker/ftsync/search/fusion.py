"""Hybrid search: reciprocal rank fusion of a text index and a vector index with the same keys.

The matches are all of the text index's matches, plus the vector index's nearest entities. The first
`DEPTH` hits of each index are fused into one ranking. The remaining text matches follow in their
own order.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace

from ftsync.errors import SearchError
from ftsync.indexes.spec import IndexSpec
from ftsync.search.facets import counting
from ftsync.search.results import MAX_OFFSET, Hit, NoShardError, Page, Request
from ftsync_producers.shared.values import Value, dump_json

# The constant k of reciprocal rank fusion. It keeps the first hit of one ranking from outscoring a
# hit that both rankings place well.
RANK_OFFSET = 60
# The number of hits fused from each index. If it depended on the page, scores would shift, and
# pages would skip or repeat hits.
DEPTH = 200

Entity = tuple[int, bytes]
Search = Callable[[Request], tuple[Page, Request]]
"""Runs a request. Returns the page, and the request with its spelling corrections filled in."""


def fuse(
    search: Search, request: Request, spec: IndexSpec, other: str, other_spec: IndexSpec
) -> Page:
    embeds = bool(spec.embedder_used())
    if embeds == bool(other_spec.embedder_used()) or len(spec.key) != len(other_spec.key):
        raise SearchError("hybrid: needs one text index and one vector index, over the same keys.")
    text_index, vector_index = (other, request.index) if embeds else (request.index, other)
    if request.query is None or not request.query.strip():
        return search(replace(request, index=text_index))[0]
    if request.order_by:
        raise SearchError(
            "order_by: a hybrid search has an order of its own. Leave one of them out."
        )
    top = replace(request, limit=DEPTH, offset=0)
    text, corrected = search(replace(top, index=text_index))
    nearest = replace(top, index=vector_index, match=None, fields=(), facets=())
    vector = _nearest(search, nearest, text)
    fused, pages = _fused(text.hits, vector.hits), [text, vector]
    corrected = replace(corrected, facets=(), check_spelling=False)
    from_vector = _without(vector.hits, text.hits)
    # A vector hit may also match the text below the first DEPTH hits. It must be counted only once.
    further: list[Hit] = []
    if from_vector and text.total > DEPTH:
        further = search(replace(corrected, keys=_keys(from_vector)))[0].hits
    only_near = _without(from_vector, further)
    if only_near and request.facets:
        listing = replace(top, index=text_index, query=None, limit=0, keys=_keys(only_near))
        pages.append(search(listing)[0])
    end = request.offset + request.limit
    if end > len(fused) and text.total > DEPTH:
        wanted = min(end - len(fused) + len(further), MAX_OFFSET)
        rest = _without(search(replace(corrected, offset=DEPTH, limit=wanted))[0].hits, further)
        for rank, hit in enumerate(rest, DEPTH + 1):
            fused.append(replace(hit, score=1 / (RANK_OFFSET + rank)))
    unavailable = list({gap["shard"]: gap for page in pages for gap in page.unavailable}.values())
    problems = list({p["message"]: p for page in pages for p in page.problems}.values())
    return replace(
        text,
        total=text.total + len(only_near),
        hits=fused[request.offset : end],
        partial=bool(unavailable),
        unavailable=unavailable,
        degraded=bool(problems),
        problems=problems,
        facets=counting.merge(page.facets for page in pages),
    )


def _nearest(search: Search, request: Request, text: Page) -> Page:
    """Search the vector index.

    A shard that fails here but gave `text` hits is still in the results, so it makes the page
    degraded rather than partial.
    """
    try:
        page, _ = search(request)
    except NoShardError as error:
        page = Page(0, [], unavailable=error.unavailable)
    left_out = {gap["shard"] for gap in text.unavailable}
    problems = [
        {
            "shard": gap["shard"],
            "cause": "text_only",
            "message": f"Shard {gap['shard']} gave only its text hits. {gap['error']}",
        }
        for gap in page.unavailable
        if gap["shard"] not in left_out
    ]
    return replace(page, unavailable=[], problems=page.problems + problems)


def _entity(hit: Hit) -> Entity:
    return hit.shard, dump_json(hit.key)


def _fused(*rankings: Iterable[Hit]) -> list[Hit]:
    scores: dict[Entity, float] = defaultdict(float)
    hits: dict[Entity, Hit] = {}
    for ranking in rankings:
        for rank, hit in enumerate(ranking, 1):
            scores[_entity(hit)] += 1 / (RANK_OFFSET + rank)
            hits.setdefault(_entity(hit), hit)
    return [replace(hits[e], score=scores[e]) for e in sorted(scores, key=lambda e: -scores[e])]


def _without(hits: Iterable[Hit], others: Iterable[Hit]) -> list[Hit]:
    excluded = set(map(_entity, others))
    return [hit for hit in hits if _entity(hit) not in excluded]


def _keys(hits: Iterable[Hit]) -> dict[int, list[list[Value]]]:
    keys: dict[int, list[list[Value]]] = {}
    for hit in hits:
        keys.setdefault(hit.shard, []).append(hit.key if isinstance(hit.key, list) else [hit.key])
    return keys
