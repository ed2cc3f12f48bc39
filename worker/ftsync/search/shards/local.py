"""Searching a shard whose files are on this host."""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from ftsync import health
from ftsync.config import Config
from ftsync.errors import SearchError
from ftsync.health import Problem
from ftsync.indexfile import (
    catalog,
    faults,
    formats,
    sync_state,
)
from ftsync.indexfile.catalog import Generation
from ftsync.indexfile.files import open_index
from ftsync.indexfile.progress import coverage
from ftsync.kinds.vector.store import VectorStore
from ftsync.search import pipeline
from ftsync.search.concurrency import deadlines, forks
from ftsync.search.concurrency.deadlines import Deadline, DeadlineError
from ftsync.search.results import Request, ShardPage
from ftsync.search.scope import NOTHING, Scope
from ftsync.search.shards import interim, source_rows
from ftsync.search.shards.query_vectors import EmbedQuery
from ftsync.storage.connections import snapshot
from ftsync.storage.damage import error_code, is_corruption, reason
from ftsync.storage.followed import FollowedFile
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.errors import StorageError
from ftsync_producers.shared.sqlite.database import inode

if TYPE_CHECKING:
    from ftsync.kinds.vector.nearest import Matrix
    from ftsync.search.facets.facet_columns import Column

# A shard that is found healthy is taken to stay so for this long. Each index is asked every time.
HEALTHY_SECONDS = 0.25


class _Reader:
    """A connection, and the live generations as it last saw them."""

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
    """Safe across threads: each search borrows a connection, and holds no snapshot afterwards."""

    def __init__(self, config: Config, shard: Shard, *, open_the_source: bool) -> None:
        self._config = config
        self._shard = shard
        self._open_the_source = open_the_source
        self._idle: list[_Reader] = []
        self._matrices: dict[str, Matrix] = {}
        self._columns: dict[str, dict[str, Column]] = {}
        self._healthy_until = 0.0
        forks.before(self, LocalShard._close_connections)

    def search(self, request: Request, deadline: Deadline, embed_query: EmbedQuery) -> ShardPage:
        try:
            return self._search(request, deadline, embed_query)
        except sqlite3.Error:
            self.close()  # the file may only have changed under these connections
        file = inode(self._shard.index_file)
        try:
            return self._search(request, deadline, embed_query)
        except sqlite3.Error as error:
            self.close()
            if is_corruption(error):
                faults.record(self._shard, "damaged", reason(error), file)
            raise StorageError(f"{self._shard.index_file}: {reason(error)}.") from error

    def close(self) -> None:
        self._matrices.clear()
        self._columns.clear()
        with forks.postponed():
            self._close_connections()

    def _close_connections(self) -> None:
        with suppress(IndexError):
            while True:
                self._idle.pop().file.close()

    def _search(self, request: Request, deadline: Deadline, embed_query: EmbedQuery) -> ShardPage:
        page, moving = None, self._follow_link()
        with forks.postponed(), self._snapshot(request.index, deadline) as (db, generation, _):
            problems = [
                *moving,
                *self._shard_problems(db),
                *health.of_index(self._shard, db, generation),
            ]
            threshold = self._config.settings.coverage_threshold
            can_read_source = self._open_the_source or source_rows.can_start_child()
            covered = (
                generation.ready or coverage(db, generation.id) >= threshold or not can_read_source
            )
            if covered and not isinstance(generation.store, VectorStore):
                page = self._search_text(db, generation, request)
        if isinstance(generation.store, VectorStore):
            page = self._search_vectors(generation, request, deadline, embed_query)
        elif page is None:
            page = self._search_source(generation, request, deadline)
        listed = [{"shard": p.shard, "cause": p.cause, "message": str(p)} for p in problems]
        return replace(page, problems=listed) if listed else page

    def _follow_link(self) -> list[Problem]:
        """Where a symbolic link has been pointed elsewhere, move as soon as that has an index file."""
        if (current := self._shard.current()) == self._shard:
            return []
        if not current.index_file.exists():
            return [health.unchecked(current.number)]
        self._shard, self._healthy_until = current, 0.0
        return []

    def _shard_problems(self, db: sqlite3.Connection) -> list[Problem]:
        if time.monotonic() < self._healthy_until:
            return []
        problems = health.of_shard(self._shard, db, open_the_source=self._open_the_source).problems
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

    def _scope(self, db: sqlite3.Connection, generation: Generation, request: Request) -> Scope:
        held = self._columns.setdefault(request.index, {})
        return Scope(db, self._shard.number, generation, request, held)

    def _search_text(
        self, db: sqlite3.Connection, generation: Generation, request: Request
    ) -> ShardPage:
        try:
            return pipeline.search_text(self._scope(db, generation, request))
        except sqlite3.OperationalError as error:
            if request.match == "raw" and error_code(error) == sqlite3.SQLITE_ERROR:
                raise SearchError(f"FTS5 cannot read the query: {error}.") from None
            raise

    def _search_source(
        self, generation: Generation, request: Request, deadline: Deadline
    ) -> ShardPage:
        """However simple the query is, reading the source takes as long, so that is not timed."""
        with forks.postponed(), ExitStack() as stack:
            with deadline.paused():
                db, candidates = stack.enter_context(
                    interim.index_of_candidates(
                        self._shard,
                        generation.definition,
                        request,
                        in_child=not self._open_the_source,
                    )
                )
            stack.enter_context(deadline.enforced(db))
            return self._search_text(db, candidates, request)

    def _search_vectors(
        self, generation: Generation, request: Request, deadline: Deadline, embed_query: EmbedQuery
    ) -> ShardPage:
        with forks.postponed():  # a child would wait for ever on an import that was under way
            from ftsync.kinds.vector import nearest

        if request.match or request.fields:
            raise SearchError(
                f"{request.index} is a vector index, which takes neither match nor fields."
            )
        is_nearest = bool(request.query and request.query.strip())
        if is_nearest and request.order_by:
            raise SearchError("order_by: a vector search gives the nearest first. Leave it out.")
        embedded_for = generation.definition.spec
        query = embed_query(embedded_for) if is_nearest else b""
        matrix = self._matrices.setdefault(request.index, nearest.Matrix())
        with (
            forks.postponed(),
            matrix.lock,
            self._snapshot(request.index, deadline) as (db, current, file),
        ):
            store, scope = current.store, self._scope(db, current, request)
            if isinstance(store, VectorStore) and current.definition.spec == embedded_for:
                if request.query is None:
                    show = partial(nearest.show, scope, store)
                    return pipeline.answer(scope, partial(pipeline.listing, scope, show))
                if not is_nearest:
                    return pipeline.answer(scope, lambda: NOTHING)
                created = formats.created_at(db)
                with deadlines.exempt(db):
                    matrix.follow(db, store, len(query) // 4, (file, created, current.id))
                return pipeline.answer(scope, partial(nearest.match, scope, store, matrix, query))
        return self._search(request, deadline, embed_query)  # a rebuild was swapped in meanwhile
