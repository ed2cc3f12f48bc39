"""Searching a project: every shard at once, merged into one order."""

import logging
import threading
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Self

from ftsync.config import Config, IndexSpec, load_config
from ftsync.errors import EntityError, UnknownIndexError
from ftsync.indexes.embedder import embed
from ftsync.search import fusion, ranking, terms
from ftsync.search.local import EmbedQuery, LocalShard
from ftsync.search.remote import RemoteShard
from ftsync.search.results import MAX_OFFSET, Page, Request, ShardPage
from ftsync_producers.errors import ConfigError, StorageError
from ftsync_producers.project import ConfigPath

slow_log = logging.getLogger("ftsync.slow")

MAX_THREADS = 32


class Searcher:
    """Reads the index files, and needs no Redis. Safe across threads."""

    def __init__(self, config: ConfigPath = None) -> None:
        self._config = loaded = load_config(config)
        local = loaded.shards()
        self._shards = [
            LocalShard(loaded, shard) if shard in local else RemoteShard(loaded, shard.number)
            for shard in loaded.project.shards
        ]
        self._pool = ThreadPoolExecutor(MAX_THREADS, "ftsync-search")

    def search(
        self,
        index: str,
        query: str,
        locale: str | None = None,
        match: str | None = None,
        limit: int = 20,
        offset: int = 0,
        *,
        fields: Sequence[str] = (),
        filters: Mapping[str, object] | None = None,
        hybrid: str | None = None,
    ) -> Page:
        """Return one page of hits.

        `fields` limits the match to some columns, `filters` asks for equal unindexed columns, and
        `hybrid` names a second index over the same keys whose ranking is fused with this one's.
        Raises SearchError for a bad request, and StorageError if no shard can answer.
        """
        started = time.perf_counter()
        names = (fields,) if isinstance(fields, str) else tuple(fields)
        request = Request(
            index,
            terms.clean(query),
            locale,
            match or None,
            limit,
            offset,
            names,
            tuple((filters or {}).items()),
        )
        if hybrid:
            page = fusion.fuse(self._search, request, self._spec(index), hybrid, self._spec(hybrid))
        else:
            page = self._search(request)
        if (
            milliseconds := (time.perf_counter() - started) * 1000
        ) >= self._config.settings.slow_query_ms:
            slow_log.warning(
                "Slow search: %r in %s took %.0f ms.", query[:200], index, milliseconds
            )
        return page

    def close(self) -> None:
        self._pool.shutdown()
        for shard in self._shards:
            shard.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _spec(self, index: str) -> IndexSpec:
        try:
            if index not in self._config.indexes:  # it may have been added since
                self._config = replace(
                    self._config, indexes=load_config(self._config.project.path).indexes
                )
            return self._config.index(index)
        except ConfigError as error:
            raise UnknownIndexError(
                str(error).removeprefix(f"{self._config.project.path}: ")
            ) from None

    def _search(self, request: Request) -> Page:
        self._spec(request.index)
        embed_query = query_embedder(self._config, request)
        if len(self._shards) == 1:
            only = self._shards[0].search(request, embed_query)
            return Page(only.total, only.hits, degraded=only.degraded)
        top = replace(request, offset=0, limit=min(request.offset + request.limit, MAX_OFFSET))
        answers = [self._pool.submit(shard.search, top, embed_query) for shard in self._shards]
        pages: list[ShardPage] = []
        unavailable = []
        for number, answer in enumerate(answers):
            try:
                pages.append(answer.result())
            except StorageError as error:
                unavailable.append({"shard": number, "error": str(error)})
        if not pages:
            raise StorageError(f"No shard can be searched. {unavailable[0]['error']}")
        return Page(
            sum(page.total for page in pages),
            ranking.merge(pages, request.offset, request.limit),
            bool(unavailable),
            unavailable,
            any(page.degraded for page in pages),
        )


def query_embedder(config: Config, request: Request) -> EmbedQuery:
    """Embeds the query once, however many shards ask."""
    lock, known = threading.Lock(), {}

    def embed_query(spec: IndexSpec) -> bytes:
        with lock:
            if (model := (spec.embedder, spec.model, spec.dimensions)) not in known:
                known[model] = embed(spec, config.folder, [request.query])[0]
        if isinstance(vector := known[model], EntityError):
            raise StorageError(f"The query cannot be embedded: {vector}")
        return vector

    return embed_query
