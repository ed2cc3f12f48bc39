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

# A slice takes milliseconds; only an embedder or a slow query needs this long to finish.
STOP_SECONDS = 10.0
# Keeps a worker that dies at once from taking a whole core to be restarted.
MIN_LIFE_SECONDS = 1.0
# A replacement that is refused, say for a typo in the config, is tried again after this.
REFUSED_SECONDS = 5.0
# Opening the index files is most of what an idle supervisor does, so not every check does it.
EMBEDDER_CHECK_EVERY = 4


class _Child:
    def __init__(self, options: WorkerOptions) -> None:
        self.options = options
        self.started = time.monotonic()
        # In a session of its own, so that Ctrl-C reaches the supervisor alone. -P keeps files in the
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
        """As the config changes, it syncs all the local shards, or `only` some."""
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
        """Restart whatever has died. Returns an exit status once there is no reason to go on."""
        if not self._burst:
            self._follow_config()
        if self._server:
            self._server.ensure_running()
        if (
            not self._has_embedder
            and next(self._checks) % EMBEDDER_CHECK_EVERY == 0
            and self._needs_embedder()
        ):
            # A process of its own, so that a slow embedder holds back no other index.
            self._children.append(self._spawn({"embed"}))
            self._has_embedder = True
        statuses = [child.process.poll() for child in self._children]
        if any(child.process.returncode == EXIT_REFUSED for child in self._founders):
            return EXIT_REFUSED
        for position, (child, status) in enumerate(zip(self._children, statuses, strict=True)):
            died = status is not None and (status < 0 or not self._burst)
            pause = REFUSED_SECONDS if status == EXIT_REFUSED else MIN_LIFE_SECONDS
            if died and time.monotonic() - child.started > pause:
                log.error(
                    "Worker %d ended with status %d. Starting another.", child.process.pid, status
                )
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
        placement, known = self._watch.look(), {shard.named for shard in self._shards}
        config = placement.config
        shards = [
            s for s in placement.shards if s.named in known or s.current().index_file.exists()
        ]
        if _assignment(config, shards) == _assignment(self._config, self._shards):
            return
        log.info("The config's shards have changed. Starting workers for %d of them.", len(shards))
        self._stop_workers()
        # Where variables choose the databases, the embedded server's address depends on them.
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
        # A shard's index has one writer at a time, so more workers than shards only stand by.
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
        """Asked of the index files, so that a vector index applied later is noticed."""
        return any(d.spec.embedder_used() for shard in self._shards for d in _applied(shard))


def _assignment(config: Config, shards: Sequence[Shard]) -> object:
    """Which database the workers sync through which queues."""
    project = config.project
    return project.name, broker.describe(project), [(shard.number, shard.named) for shard in shards]


def _applied(shard: Shard) -> list[Definition]:
    """Nothing, for a file that cannot be read: the workers deal with that."""
    with suppress(FtsyncError, sqlite3.Error), closing(open_index(shard.current())) as db:
        return catalog.definitions(db)
    return []
