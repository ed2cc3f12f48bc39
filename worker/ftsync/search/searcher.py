"""Searching all of a project's shards at once, and merging their hits into one ranking."""

import logging
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Self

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
    """The local shards and the clients for other hosts, for one version of the config."""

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
    """Searches a project's indexes by reading the index files. It needs no Redis.

        with Searcher("ftsync.toml") as searcher:
            for hit in searcher.search("recipes", "saffron").hits:
                print(hit.key, hit.snippet)

    `config` is the path of the config file, or a mapping with the same keys. The default is
    `$FTSYNC_CONFIG`, or else `./ftsync.toml`. Raises ConfigError if the config cannot be used.

    One searcher can be shared between threads, and used after a `fork`. If the config file comes to
    name other shards, later searches use those shards. Leaving a `with` block calls `close`.
    """

    # Never open a source in an application's process. Closing it would drop the locks that any
    # other SQLite library in the process holds, and a fork while it is open would leave the child
    # with wrong lock state.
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
        """Search the index named `index` for `query`, and return one page of hits.

        If `query` is None, every entity that passes the filters matches. The page skips the first
        `offset` hits, and has at most `limit`.

        - `locale` is the reader's language tag, for a localized index.
        - `match` is "best", "words", "contains" or "raw". The default is the index's own setting.
        - `fields` names the columns in which to match. The default is all searched columns.
        - `filters` keeps only the entities that pass it, as in `{"year": {"$gte": 2020}}`.
        - `order_by` sorts the hits by columns, as in `"year DESC"`.
        - `facets` names columns whose values are counted over all matches, as in `["tags"]`.
        - `hybrid` names a second index with the same keys, whose ranking is fused with the first's.
          One of the two must be a vector index, and the other a text index.

        `filters`, `order_by` and `facets` can name unindexed, list and key columns.

        Raises SearchError for an invalid request. Raises StorageError if no shard can be searched,
        or if none answers within `search_timeout_seconds`. If only some shards fail, the page is
        `partial`.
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
        """Turn a user's `query` into a safe argument for MATCH, for use in your own SQL.

        `index` names an `fts` index, whose public FTS5 table the SQL queries. The expression
        matches the rows that contain all the words, "phrases" and prefixes* of the query. If the
        query has none of those, it matches no row. Raises SearchError for another kind of index, or
        for a query that is too long.
        """
        spec = self._spec(Request(index, query).index)
        if not (expression_for := kind_named(spec.kind).match_expression):
            raise SearchError(f"{index} is a {spec.kind} index, which has no public FTS5 table.")
        with forks.postponed():  # tokenizing uses SQLite, so a fork must wait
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
            if (
                index not in self._config.indexes
            ):  # the index may have been added to the config file
                indexes = load_config(self._config.project.origin).indexes
                self._config = replace(self._config, indexes=indexes)
            return self._config.index(index)
        except ConfigError as error:
            message = str(error).removeprefix(f"{self._config.project.path}: ")
            raise UnknownIndexError(message) from None

    def _embeds(self, index: str) -> bool:
        return index in self._config.indexes and bool(self._config.indexes[index].embedder_used())

    def _search(self, hosts: _Hosts, deadline: Deadline, request: Request) -> tuple[Page, Request]:
        """Return the page, with its facets not yet cut short, and the request with its corrections."""
        self._spec(request.index)
        only_one = len(hosts.config.project.databases) == 1

        def ask(request: Request) -> tuple[Answers, list[ShardPage]]:
            if not only_one:  # any shard may have all the hits up to the end of the page
                depth = min(request.offset + request.limit, MAX_OFFSET)
                request = replace(request, offset=0, limit=depth)
            answers = hosts.search(request, deadline, embeds=self._embeds(request.index))
            return answers, [p for _, p in sorted(answers.items()) if isinstance(p, ShardPage)]

        answers, pages = ask(request)
        # Correct only the words that no shard contains, and send every shard the same corrections.
        if any(page.unknown for page in pages):
            request = replace(request, check_spelling=False, corrections=spelling.choose(pages))
            answers, pages = ask(request)
        errors = [(n, error) for n, error in sorted(answers.items()) if isinstance(error, str)]
        unavailable = [{"shard": n, "error": error} for n, error in errors]
        if not pages:
            preface = "" if only_one else "No shard can be searched. "
            raise NoShardError(f"{preface}{unavailable[0]['error']}", unavailable)
        problems = [problem for page in pages for problem in page.problems]
        fixes = request.corrections
        page = Page(
            total=sum(page.total for page in pages),
            hits=pages[0].hits if only_one else order.merge(pages, request.offset, request.limit),
            partial=bool(unavailable),
            unavailable=unavailable,
            degraded=bool(problems),
            problems=problems,
            facets=merge(page.facets for page in pages),
            corrected=search_box.corrected(request.query or "", fixes) if fixes else None,
            approximate=any(page.approximate for page in pages),
        )
        return page, request


class ServerSearcher(Searcher):
    """The searcher of ftsync's own processes. It also opens the sources, to measure the lag."""

    _opens_sources = True

    def embeds(self, index: str) -> bool:
        """Whether a search of this index calls an embedder. Reads no file."""
        return self._embeds(index)


def _names(names: Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names or ())
