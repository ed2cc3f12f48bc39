"""Searching a project: every shard at once, merged into one order."""

import logging
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

from ftsync.config import load_config
from ftsync.errors import SearchError, UnknownIndexError
from ftsync.indexes.spec import IndexSpec
from ftsync.kinds.registry import kind_named
from ftsync.search import fusion
from ftsync.search.concurrency import forks
from ftsync.search.concurrency.deadlines import Deadline
from ftsync.search.concurrency.threads import SearchPools
from ftsync.search.facets.counting import commonest, merge
from ftsync.search.query import search_box, terms
from ftsync.search.query.filters import pairs_of
from ftsync.search.ranking import order, spelling
from ftsync.search.results import MAX_OFFSET, Answers, NoShardError, Page, Request, ShardPage
from ftsync.search.shards.host import LocalHost
from ftsync.search.shards.placement import NOT_FOLLOWED, Following, Placement, PlacementWatch
from ftsync.search.shards.remote import RemoteHost
from ftsync_producers.shared.config.origin import ConfigLike
from ftsync_producers.shared.errors import ConfigError

slow_log = logging.getLogger("ftsync.slow")


class _Hosts:
    """This host's shards and the other hosts', as one version of the config places them."""

    def __init__(self, placement: Placement, *, open_the_source: bool) -> None:
        self.config = config = placement.config
        by_url: dict[str, list[int]] = defaultdict(list)
        for number in sorted(config.remote.keys() - {shard.number for shard in placement.shards}):
            by_url[config.remote[number]].append(number)
        self._local = LocalHost(config, placement.shards, open_the_source=open_the_source)
        self._remote = [(RemoteHost(config, url), numbers) for url, numbers in by_url.items()]
        self._pools = SearchPools("ftsync-remote")

    def search(self, request: Request, deadline: Deadline, *, embeds: bool) -> Answers:
        pool = self._pools.choose(embeds=embeds)
        elsewhere = [
            pool.submit(host.search, shards, request, embeds=embeds)
            for host, shards in self._remote
        ]
        answers = self._local.search(list(self._local.shards), request, deadline, embeds=embeds)
        for future in elsewhere:
            answers |= future.result()
        return answers

    def close(self) -> None:
        self._pools.shutdown()
        self._local.close()
        for host, _ in self._remote:
            host.close()


class Searcher:
    """Reads the index files, and needs no Redis. Safe across threads and `fork`.

    `config` is the path of the project's config, by default `$FTSYNC_CONFIG` or `./ftsync.toml`, or
    a mapping with the same keys. Raises ConfigError if that cannot be used. Leaving a `with` block
    calls `close`. Each search uses the shards that the config names at that moment.
    """

    # In an application's process, the source is left alone: closing it there would drop the locks
    # of any other SQLite library, and a fork at that moment would confuse the child's.
    _opens_sources = False

    def __init__(self, config: ConfigLike = None) -> None:
        self._config = loaded = load_config(config)
        self._watch = PlacementWatch(loaded, loaded.shards())
        self._hosts = Following(self._watch, partial(_Hosts, open_the_source=self._opens_sources))

    def search(
        self,
        index: str,
        query: str | None,
        locale: str | None = None,
        match: str | None = None,
        limit: int = 20,
        offset: int = 0,
        *,
        fields: Sequence[str] = (),
        filters: Mapping[str, object] | None = None,
        order_by: str | None = None,
        facets: Sequence[str] = (),
        hybrid: str | None = None,
    ) -> Page:
        """Return up to `limit` hits for `query` in the index named `index`, after `offset` others.

        A `query` of None lists. `locale` is the reader's language tag, for a localized index.
        `match` is "best", "words", "contains" or "raw", and by default the index's own.
        `fields` limits the match to some columns. `filters`, `order_by` and `facets` name unindexed,
        list or key columns, as in `{"year": {"$gte": 2020}}`, `"year DESC"` and `["tags"]`.
        `hybrid` names a second index over the same keys whose ranking is fused with this one's.
        Raises SearchError for a bad request, and StorageError if no shard can answer, or
        none does within `search_timeout_seconds`.
        """
        started = time.perf_counter()
        request = Request(
            index,
            query and terms.clean(query),
            locale,
            match or None,
            limit,
            offset,
            fields=_names(fields),
            filters=() if filters is None else tuple(pairs_of(filters)),
            order_by=order_by and terms.clean(order_by),
            facets=_names(facets),
            check_spelling=True,
        )
        with self._hosts.use() as hosts:
            settings = hosts.config.settings
            search = partial(self._search, hosts, Deadline(settings.search_timeout_seconds))
            if hybrid:
                page = fusion.fuse(search, request, self._spec(index), hybrid, self._spec(hybrid))
            else:
                page, _ = search(request)
        if error := self._watch.error:
            problem = {"shard": None, "cause": "config", "message": f"{NOT_FOLLOWED} {error}"}
            page = replace(page, degraded=True, problems=[*page.problems, problem])
        if (milliseconds := (time.perf_counter() - started) * 1000) >= settings.slow_query_ms:
            slow_log.warning(
                "Slow search: %r in %s took %.0f ms.", query and query[:200], index, milliseconds
            )
        return replace(page, facets=commonest(page.facets)) if page.facets else page

    def match_expression(self, index: str, query: str) -> str:
        """A safe argument for MATCH on the public FTS5 table of the `fts` index named `index`.

        It finds all the words, "phrases" and prefixes* of `query`, and nothing if that has none.
        Raises SearchError for another kind of index, or a query that is too long.
        """
        spec = self._spec(Request(index, query).index)
        if not (expression_for := kind_named(spec.kind).match_expression):
            raise SearchError(f"{index} is a {spec.kind} index, which has no public FTS5 table.")
        with forks.postponed():  # a tokenizer is asked through SQLite
            return expression_for(spec, terms.clean(query))

    def close(self) -> None:
        """Close the index files and the connections to other hosts."""
        self._hosts.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _spec(self, index: str) -> IndexSpec:
        try:
            if index not in self._config.indexes:  # it may have been added since
                self._config = replace(
                    self._config, indexes=load_config(self._config.project.origin).indexes
                )
            return self._config.index(index)
        except ConfigError as error:
            raise UnknownIndexError(
                str(error).removeprefix(f"{self._config.project.path}: ")
            ) from None

    def _embeds(self, index: str) -> bool:
        return index in self._config.indexes and bool(self._config.indexes[index].embedder_used())

    def _ask(
        self, hosts: _Hosts, deadline: Deadline, request: Request
    ) -> tuple[Answers, list[ShardPage]]:
        answers = hosts.search(request, deadline, embeds=self._embeds(request.index))
        return answers, [page for _, page in sorted(answers.items()) if isinstance(page, ShardPage)]

    def _search(self, hosts: _Hosts, deadline: Deadline, request: Request) -> tuple[Page, Request]:
        """Also returns the request with its spelling settled. The page has every facet's value."""
        self._spec(request.index)
        only_one = len(hosts.config.project.databases) == 1
        depth = min(request.offset + request.limit, MAX_OFFSET)
        window: dict[str, Any] = {} if only_one else {"offset": 0, "limit": depth}
        answers, pages = self._ask(
            hosts, deadline, replace(request, **window) if window else request
        )
        # Only a word that no shard has is corrected, and every shard must search for the same.
        if any(page.unknown for page in pages):
            request = replace(request, check_spelling=False, corrections=spelling.choose(pages))
            answers, pages = self._ask(hosts, deadline, replace(request, **window))
        unavailable = [
            {"shard": n, "error": error}
            for n, error in sorted(answers.items())
            if isinstance(error, str)
        ]
        if not pages:
            preface = "" if only_one else "No shard can be searched. "
            raise NoShardError(f"{preface}{unavailable[0]['error']}", unavailable)
        problems = [problem for page in pages for problem in page.problems]
        page = Page(
            total=sum(page.total for page in pages),
            hits=pages[0].hits if only_one else order.merge(pages, request.offset, request.limit),
            partial=bool(unavailable),
            unavailable=unavailable,
            degraded=bool(problems),
            problems=problems,
            facets=merge(page.facets for page in pages),
            corrected=search_box.corrected(request.query or "", request.corrections)
            if request.corrections
            else None,
            approximate=any(page.approximate for page in pages),
        )
        return page, request


class ServerSearcher(Searcher):
    """For ftsync's own processes, which may also read the sources to see what is waiting there."""

    _opens_sources = True

    def embeds(self, index: str) -> bool:
        """Whether a search of this index calls an embedder. Reads no file."""
        return self._embeds(index)


def _names(given: Sequence[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given or ())
