"""Hybrid search, by reciprocal rank fusion of two indexes over the same keys."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

from ftsync.config import IndexSpec
from ftsync.errors import SearchError
from ftsync.search.results import Hit, Page, Request
from ftsync_producers.shared.values import dump_json

# The constant of the published method. It keeps one list's first hit from outweighing agreement.
RANK_OFFSET = 60
# The same for every page, or scores would shift and pages skip or repeat.
DEPTH = 200


def fuse(
    search: Callable[[Request], Page],
    request: Request,
    spec: IndexSpec,
    other: str,
    other_spec: IndexSpec,
) -> Page:
    if [spec.kind, other_spec.kind].count("vector") != 1 or len(spec.key) != len(other_spec.key):
        raise SearchError("hybrid: needs one text index and one vector index, over the same keys.")
    text, vector = (other, request.index) if spec.kind == "vector" else (request.index, other)
    top = replace(request, limit=DEPTH, offset=0)
    pages = (
        search(replace(top, index=text)),
        search(replace(top, index=vector, match=None, fields=())),
    )
    scores: dict[tuple[int, bytes], float] = defaultdict(float)
    hits: dict[tuple[int, bytes], Hit] = {}
    for page in pages:
        for rank, hit in enumerate(page.hits, 1):
            entity = hit.shard, dump_json(hit.key)
            scores[entity] += 1 / (RANK_OFFSET + rank)
            hits.setdefault(entity, hit)
    best = sorted(scores, key=lambda entity: -scores[entity])[request.offset :][: request.limit]
    unavailable = list({gap["shard"]: gap for page in pages for gap in page.unavailable}.values())
    problems = list({p["message"]: p for page in pages for p in page.problems}.values())
    return Page(
        len(scores),
        [replace(hits[entity], score=scores[entity]) for entity in best],
        bool(unavailable),
        unavailable,
        bool(problems),
        problems,
    )
