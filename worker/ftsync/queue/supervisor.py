"""Starting the workers and the embedded server, restarting them, and stopping them."""

import logging
import os
import sqlite3
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from itertools import count
from typing import Self

import msgspec

from ftsync.config import Config
from ftsync.indexes.definition import Definition
from ftsync.indexfile import catalog
from ftsync.indexfile.files import open_index
from ftsync.queue.child import EXIT_REFUSED, WorkerOptions
from ftsync.queue.embedded import EmbeddedServer
from ftsync.queue.queues import INDEX_QUEUES, connectors_of, queues_of
from ftsync.search.shards.placement import PlacementWatch
from ftsync_producers.shared.changes import broker
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.errors import FtsyncError
from ftsync_producers.shared.sqlite import access

log = logging.getLogger("ftsync.run")

# How long a worker has to stop before it is killed. Only an embedder or a slow query needs more
# than milliseconds.
STOP_SECONDS = 10.0
# Restart a worker no sooner than this after its start, so that a crash loop cannot fill a core.
MIN_LIFE_SECONDS = 1.0
# Wait this long to restart a worker that refused to run, say because of a typo in the config.
REFUSED_SECONDS = 5.0
# Look for a new vector index only once in this many checks, because opening the index files is most
# of an idle supervisor's work.
EMBEDDER_CHECK_EVERY = 4


class _Child:
    def __init__(self, options: WorkerOptions) -> None:
        self.options = options
        self.started = time.monotonic()
        # Start a new session, so that Ctrl-C reaches only the supervisor. -P keeps files in the
        # current folder, such as a user's `queue.py`, from shadowing the standard library.
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", "ftsync.queue.child", msgspec.json.encode(options)],
            stdin=subprocess.PIPE,
            start_new_session=True,
        )

    def ask_to_stop(self) -> None:
        if self.process.stdin:
            self.process.stdin.close()


class Supervisor:
    def __init__(
        self,
        config: Config,
        shards: Sequence[Shard],
        workers: int | None = None,
        *,
        burst: bool = False,
        log_format: str = "text",
        only: tuple[int, ...] = (),
    ) -> None:
        """Prepare to run workers for `shards`.

        When the config changes, switch to its local shards, or to the shards numbered in `only`.
        """
        for shard in shards:
            access.protect(shard.source)
            for connector in connectors_of(config, shard):
                connector.check_credentials()
        self._config = config
        self._shards = shards
        self._watch = PlacementWatch(config, shards, only)
        self._workers = workers
        self._burst = burst
        self._log_format = log_format
        self._server = None if config.project.redis_url else EmbeddedServer(config.project)
        self._children: list[_Child] = []
        self._founders: list[_Child] = []
        """The first workers. If one of them refuses to run, the supervisor exits."""
        self._has_embedder = burst
        self._checks = count()

    def __enter__(self) -> Self:
        for applied in filter(None, map(_applied, self._shards)):
            if names := self._config.unapplied(applied):
                log.warning("The config has changed for %s. Run `ftsync apply`.", ", ".join(names))
        try:
            if self._server:
                self._server.ensure_running()
            self._start_workers()
            self._founders = self._children.copy()
        except BaseException:
            self.__exit__()
            raise
        return self

    def check(self) -> int | None:
        """Restart any process that has died. Returns an exit status if the supervisor should stop."""
        if not self._burst:
            self._follow_config()
        if self._server:
            self._server.ensure_running()
        should_look = not self._has_embedder and next(self._checks) % EMBEDDER_CHECK_EVERY == 0
        if should_look and self._needs_embedder():
            # Embed in a separate process, so that a slow embedder delays no other index.
            self._children.append(self._spawn({"embed"}))
            self._has_embedder = True
        statuses = [child.process.poll() for child in self._children]
        if any(child.process.returncode == EXIT_REFUSED for child in self._founders):
            return EXIT_REFUSED
        for position, (child, status) in enumerate(zip(self._children, statuses, strict=True)):
            died = status is not None and (status < 0 or not self._burst)
            pause = REFUSED_SECONDS if status == EXIT_REFUSED else MIN_LIFE_SECONDS
            if died and time.monotonic() - child.started > pause:
                pid = child.process.pid
                log.error("Worker %d ended with status %d. Starting another.", pid, status)
                child.ask_to_stop()
                self._children[position] = _Child(child.options)
        ended = [status for status in statuses if status is not None and status >= 0]
        return max(ended) if self._burst and len(ended) == len(statuses) else None

    def __exit__(self, *exception: object) -> None:
        self._stop_workers()
        if self._server:
            self._server.stop()

    def _follow_config(self) -> None:
        """Replace the workers when the shards change. A new shard joins once `apply` has set it up."""
        placement, served = self._watch.look(), {shard.named for shard in self._shards}
        config, local = placement.config, placement.shards
        shards = [s for s in local if s.named in served or s.current().index_file.exists()]
        if _assignment(config, shards) == _assignment(self._config, self._shards):
            return
        log.info("The config's shards have changed. Starting workers for %d of them.", len(shards))
        self._stop_workers()
        # If variables choose the databases, the embedded server's address changes with the
        # databases.
        if broker.describe(config.project) != broker.describe(self._config.project):
            if self._server:
                self._server.stop()
            self._server = None if config.project.redis_url else EmbeddedServer(config.project)
        self._config, self._shards = config, shards
        self._children, self._founders, self._has_embedder = [], [], False
        if self._server:
            self._server.ensure_running()
        self._start_workers()

    def _start_workers(self) -> None:
        if not self._shards:
            return  # a worker that is given no queue would serve every shard
        queues = {name for shard in self._shards for name in queues_of(self._config, shard)}
        # An index file has one writer at a time, so workers beyond one for each shard would be
        # idle.
        for _ in range(self._workers or min(len(self._shards), os.cpu_count() or 1)):
            self._children.append(self._spawn(queues if self._burst else {"live"}))
        # A connector's queue gets one process, which can then ask for all its shards in one request.
        for name in () if self._burst else sorted(queues.difference(INDEX_QUEUES)):
            self._children.append(self._spawn({name}))

    def _stop_workers(self) -> None:
        for child in self._children:
            child.ask_to_stop()
        deadline = time.monotonic() + STOP_SECONDS
        for child in self._children:
            with suppress(subprocess.TimeoutExpired):
                child.process.wait(max(deadline - time.monotonic(), 0))
            child.process.kill()
            child.process.wait()

    def _spawn(self, names: set[str]) -> _Child:
        project = self._config.project
        queues = [
            broker.key(project, shard.number, name)
            for shard in self._shards
            for name in queues_of(self._config, shard)
            if name in names
        ]
        return _Child(WorkerOptions(str(project.path), queues, self._burst, self._log_format))

    def _needs_embedder(self) -> bool:
        """Read the index files rather than the config, to notice a vector index that is applied later."""
        return any(d.spec.embedder_used() for shard in self._shards for d in _applied(shard))


def _assignment(config: Config, shards: Sequence[Shard]) -> object:
    """Return a value that changes whenever the workers' databases or queues would change."""
    project = config.project
    return project.name, broker.describe(project), [(shard.number, shard.named) for shard in shards]


def _applied(shard: Shard) -> list[Definition]:
    """Return the applied definitions, or none if the file cannot be read. The workers report that."""
    with suppress(FtsyncError, sqlite3.Error), closing(open_index(shard.current())) as db:
        return catalog.definitions(db)
    return []
