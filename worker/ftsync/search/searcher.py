"""Searching a project: every shard at once, merged into one order."""

import logging
import threading
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Self

from ftsync.config import Config, IndexSpec, load_config
from ftsync.errors import EntityError, UnknownIndexError
from ftsync.indexes.embedder import embed
from ftsync.search import fusion, ranking, terms
from ftsync.search.host import MAX_THREADS, LocalHost
from ftsync.search.local import EmbedQuery
from ftsync.search.remote import RemoteHost
from ftsync.search.results import MAX_OFFSET, Page, Request, ShardPage
from ftsync_producers.shared.errors import ConfigError, StorageError
from ftsync_producers.shared.project import ConfigPath

slow_log = logging.getLogger("ftsync.slow")


class Searcher:
    """Reads the index files, and needs no Redis. Safe across threads.

    `config` is the path of the project's config: by default `$FTSYNC_CONFIG`, or `./ftsync.toml`.
    Raises ConfigError if that cannot be used. Leaving a `with` block calls `close`.
    """

    # In an application's process, the source is left alone: closing it there would drop the locks
    # of any other SQLite library, and a fork at that moment would confuse the child's.
    _opens_sources = False

    def __init__(self, config: ConfigPath = None) -> None:
        self._config = loaded = load_config(config)
        local = loaded.shards()
        by_url: dict[str, list[int]] = defaultdict(list)
        for number in sorted(loaded.remote.keys() - {shard.number for shard in local}):
            by_url[loaded.remote[number]].append(number)
        self._local = LocalHost(loaded, local, open_the_source=self._opens_sources)
        self._remote = [(RemoteHost(loaded, url), numbers) for url, numbers in by_url.items()]
        self._pool = ThreadPoolExecutor(MAX_THREADS, "ftsync-remote")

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
        """Return up to `limit` hits for `query` in the index named `index`, after `offset` others.

        `locale` is the reader's language tag, for a localized index. `match` is "words", "contains"
        or "raw"; by default "contains" for a localized index, and otherwise "words".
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
        """Close the index files and the connections to other hosts."""
        self._pool.shutdown()
        self._local.close()
        for host, _ in self._remote:
            host.close()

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
        only_one = len(self._config.project.databases) == 1
        depth = min(request.offset + request.limit, MAX_OFFSET)
        asked = request if only_one else replace(request, offset=0, limit=depth)
        elsewhere = [self._pool.submit(host.search, shards, asked) for host, shards in self._remote]
        answers = self._local.search(list(self._local.shards), asked, embed_query)
        for future in elsewhere:
            answers |= future.result()
        pages = [page for _, page in sorted(answers.items()) if isinstance(page, ShardPage)]
        unavailable = [
            {"shard": n, "error": error}
            for n, error in sorted(answers.items())
            if isinstance(error, str)
        ]
        if not pages:
            preface = "" if only_one else "No shard can be searched. "
            raise StorageError(f"{preface}{unavailable[0]['error']}")
        problems = [problem for page in pages for problem in page.problems]
        return Page(
            total=sum(page.total for page in pages),
            hits=pages[0].hits if only_one else ranking.merge(pages, request.offset, request.limit),
            partial=bool(unavailable),
            unavailable=unavailable,
            degraded=bool(problems),
            problems=problems,
        )


class ServerSearcher(Searcher):
    """For ftsync's own processes, which may also read the sources to see what is waiting there."""

    _opens_sources = True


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
