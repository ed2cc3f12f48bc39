"""Searching a shard whose files are on this host."""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from importlib import import_module

from ftsync import health
from ftsync.config import Config
from ftsync.errors import SearchError
from ftsync.indexes.generation import Generation
from ftsync.indexes.spec import Embedder
from ftsync.indexfile import catalog, faults, sync_state
from ftsync.indexfile.files import open_index
from ftsync.indexfile.progress import coverage
from ftsync.kinds.registry import kind_named
from ftsync.problems import Problem, unchecked
from ftsync.search.concurrency import forks
from ftsync.search.concurrency.deadlines import Deadline, DeadlineError
from ftsync.search.results import Request, ShardPage
from ftsync.search.scope import Cache, Scope
from ftsync.search.shards import interim, source_rows
from ftsync.search.shards.query_vectors import EmbedQuery
from ftsync.storage.connections import snapshot
from ftsync.storage.damage import error_code, is_corruption, reason
from ftsync.storage.followed import FollowedFile
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.errors import StorageError
from ftsync_producers.shared.sqlite.database import inode

# After a shard is found healthy, its check is skipped for this long. The searched index's own
# health is checked every time.
HEALTHY_SECONDS = 0.25


class _Reader:
    """A connection to the index file, with a cache of the live generations."""

    def __init__(self, shard: Shard) -> None:
        self.shard = shard
        self.file = FollowedFile(shard.index_file, lambda: open_index(shard))
        self._seen: object = None
        self._live: dict[str, Generation] = {}

    def generation(self, db: sqlite3.Connection, name: str) -> Generation | None:
        if (seen := (db, sync_state.catalog_version(db))) != self._seen:
            self._live, self._seen = catalog.live_generations(db), seen
        return self._live.get(name)


class LocalShard:
    """Searches one shard from any thread. Each search borrows a connection and ends its snapshot."""

    def __init__(self, config: Config, shard: Shard, *, open_the_source: bool) -> None:
        self._config = config
        self._shard = shard
        self._open_the_source = open_the_source
        self._idle: list[_Reader] = []
        self._caches: dict[str, Cache] = {}
        self._healthy_until = 0.0
        forks.before(self, LocalShard._close_connections)

    def search(self, request: Request, deadline: Deadline, embed_query: EmbedQuery) -> ShardPage:
        try:
            return self._search(request, deadline, embed_query)
        except sqlite3.Error:
            self.close()  # retry with new connections, in case the file was replaced
        file = inode(self._shard.index_file)
        try:
            return self._search(request, deadline, embed_query)
        except sqlite3.Error as error:
            self.close()
            if is_corruption(error):
                faults.record(self._shard, "damaged", reason(error), file)
            raise StorageError(f"{self._shard.index_file}: {reason(error)}.") from error

    def close(self) -> None:
        self._caches.clear()
        with forks.postponed():
            self._close_connections()

    def _close_connections(self) -> None:
        with suppress(IndexError):
            while True:
                self._idle.pop().file.close()

    def _search(self, request: Request, deadline: Deadline, embed_query: EmbedQuery) -> ShardPage:
        page, problems = None, self._follow_link()
        with forks.postponed(), self._snapshot(request.index, deadline) as (db, generation, _):
            problems += self._shard_problems(db)
            problems += health.of_index(self._shard, db, generation)
            threshold = self._config.settings.coverage_threshold
            can_read_source = self._open_the_source or source_rows.can_start_child()
            covered = (
                generation.ready or coverage(db, generation.id) >= threshold or not can_read_source
            )
            embedder = generation.definition.spec.embedder_used()
            if covered and not embedder:
                page = self._answer(db, generation, request, self._cache(request.index))
        if embedder:
            page = self._search_by_embedding(generation, embedder, request, deadline, embed_query)
        elif page is None:
            page = self._search_source(generation, request, deadline)
        as_dicts = [{"shard": p.shard, "cause": p.cause, "message": str(p)} for p in problems]
        return replace(page, problems=as_dicts) if as_dicts else page

    def _follow_link(self) -> list[Problem]:
        """If a symbolic link points to a new source, switch to it once it has an index file.

        Until then, return a problem that marks the results as degraded.
        """
        if (current := self._shard.current()) == self._shard:
            return []
        if not current.index_file.exists():
            return [unchecked(current.number)]
        self._shard, self._healthy_until = current, 0.0
        return []

    def _shard_problems(self, db: sqlite3.Connection) -> list[Problem]:
        if time.monotonic() < self._healthy_until:
            return []
        opens = self._open_the_source
        problems = health.of_shard(self._config, self._shard, db, open_the_source=opens).problems
        if not problems:
            self._healthy_until = time.monotonic() + HEALTHY_SECONDS
        return problems

    @contextmanager
    def _snapshot(
        self, index: str, deadline: Deadline
    ) -> Iterator[tuple[sqlite3.Connection, Generation, int]]:
        try:
            reader = self._idle.pop()
        except IndexError:
            reader = _Reader(self._shard)
        if reader.shard != self._shard:
            reader.file.close()
            reader = _Reader(self._shard)
        try:
            db = reader.file.connection()
            with deadline.enforced(db), snapshot(db):
                if (generation := reader.generation(db, index)) is None:
                    raise StorageError(
                        f'{self._shard.index_file}: has no index "{index}" yet. Run `ftsync apply`.'
                    )
                yield db, generation, reader.file.inode
        except DeadlineError:
            reader.file.close()
            raise
        finally:
            self._idle.append(reader)

    def _cache(self, index: str) -> Cache:
        return self._caches.get(index) or self._caches.setdefault(index, Cache())

    def _answer(
        self,
        db: sqlite3.Connection,
        generation: Generation,
        request: Request,
        cache: Cache,
        query_vector: bytes = b"",
    ) -> ShardPage:
        scope = Scope(db, self._shard.number, generation, request, cache, query_vector)
        try:
            return kind_named(generation.definition.spec.kind).search(scope, generation.store)
        except sqlite3.OperationalError as error:
            if request.match == "raw" and error_code(error) == sqlite3.SQLITE_ERROR:
                raise SearchError(f"FTS5 cannot read the query: {error}.") from None
            raise

    def _search_source(
        self, generation: Generation, request: Request, deadline: Deadline
    ) -> ShardPage:
        """Search a temporary index.

        Building it is exempt from the deadline, because reading the source is slow however simple
        the query is.
        """
        in_child = not self._open_the_source
        index = interim.index_of_candidates(self._shard, generation.definition, request, in_child)
        with forks.postponed(), ExitStack() as stack:
            with deadline.paused():
                db, candidates = stack.enter_context(index)
            stack.enter_context(deadline.enforced(db))
            return self._answer(db, candidates, request, self._cache(request.index))

    def _search_by_embedding(
        self,
        generation: Generation,
        embedder: Embedder,
        request: Request,
        deadline: Deadline,
        embed_query: EmbedQuery,
    ) -> ShardPage:
        """Embed the query and search by its vector. No snapshot is open while the slow embedder runs."""
        with forks.postponed():  # a child forked during the import would wait for it for ever
            import_module("numpy")
        if request.match or request.fields:
            raise SearchError(
                f"{request.index} is a vector index, which takes neither match nor fields."
            )
        is_nearest = bool(request.query and request.query.strip())
        if is_nearest and request.order_by:
            raise SearchError("order_by: a vector search gives the nearest first. Leave it out.")
        vector, cache = embed_query(embedder) if is_nearest else b"", self._cache(request.index)
        with (
            forks.postponed(),
            cache.lock,
            self._snapshot(request.index, deadline) as (db, current, cache.inode),
        ):
            if current.definition.spec == generation.definition.spec:
                return self._answer(db, current, request, cache, vector)
        return self._search(request, deadline, embed_query)  # a rebuild was swapped in meanwhile
