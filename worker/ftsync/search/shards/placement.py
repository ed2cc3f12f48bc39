"""Lets a long-running process follow changes to the config's `databases` and `remote`.

A placement says which shards exist, and which of them are on this host.
"""

import logging
import stat
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from ftsync.config import Config, load_config, written_placement
from ftsync.search.concurrency import forks
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.errors import ConfigError

log = logging.getLogger("ftsync.config")

# Two writes within one tick of a file system's clock get the same timestamps. So compare the
# config's bytes, and not just its stats, until its last change is this old.
SETTLE_SECONDS = 2.0
NOT_FOLLOWED = "The config's shards have changed, but this process still serves the earlier ones."


@dataclass(frozen=True)
class Placement:
    config: Config
    shards: Sequence[Shard]
    """The shards on this host."""


class PlacementWatch:
    """Watches the config for changes to the list of shards. Safe across threads and `fork`.

    If `only` is not empty, this host serves just those shard numbers.
    """

    def __init__(self, config: Config, shards: Sequence[Shard], only: tuple[int, ...] = ()) -> None:
        self._only = only
        self._origin = config.project.origin
        self._settled_stat: object = None
        self._text: bytes | None = None
        self.error: str | None = None
        """Why the shards that the config now names cannot be served."""
        self._place(config, shards)
        self._reset()
        forks.in_child(self, PlacementWatch._reset)

    def _reset(self) -> None:
        self._lock = threading.Lock()

    def look(self) -> Placement:
        """Return the placement, as the same object until it changes. This usually costs one `stat`."""
        if self._origin.mapping is None:
            with suppress(OSError):  # the file may be missing for a moment while it is replaced
                self._look_at_file()
        # A remote shard may have been set up on this host since the last look.
        if any(s.source.exists() and s.index_file.exists() for s in self._elsewhere):
            with self._lock:
                self._place(self.latest.config, self.latest.config.shards())
        return self.latest

    def _place(self, config: Config, shards: Sequence[Shard]) -> None:
        others = set() if self._only else config.remote.keys() - {s.number for s in shards}
        self.latest = Placement(config, shards)
        self._elsewhere = [s for s in map(config.project.shard, others) if not s.source.exists()]

    def _look_at_file(self) -> None:
        info = self._origin.path.stat()
        file_stat = info.st_ino, info.st_size, info.st_mtime_ns, info.st_ctime_ns
        if file_stat == self._settled_stat or not stat.S_ISREG(info.st_mode):
            return
        is_settled = time.time() - info.st_ctime > SETTLE_SECONDS
        text = self._origin.path.read_bytes()
        if text != self._text:
            with self._lock:
                # After a failure, reload on every look, since the fix may be in another file.
                self._text = text if self._reload() else None
        self._settled_stat = file_stat if is_settled and text == self._text else None

    def _reload(self) -> bool:
        """Returns whether the placement now agrees with the file."""
        try:
            table = self._origin.read()
        except ConfigError:
            return False  # keep the shards: `apply` cannot read this file either, so it added none
        if "databases" not in table:
            return False  # the file is being written
        try:
            if written_placement(table) != self.latest.config.placement:
                with forks.postponed():  # a fork during an import would hang the child
                    config = load_config(self._origin)
                self._place(config, config.shards(self._only))
        except ConfigError as error:
            if str(error) != self.error:
                log.error("%s %s", NOT_FOLLOWED, error)
            self.error = str(error)
        else:
            self.error = None
        return self.error is None


class _Closable(Protocol):
    def close(self) -> None: ...


Opened = TypeVar("Opened", bound=_Closable)


@dataclass
class _Lease(Generic[Opened]):
    placement: Placement
    opened: Opened
    users: int = 0


class Following(Generic[Opened]):
    """Keeps a set of connections that matches the latest placement.

    When the placement changes, it opens a new set, and closes the old set once no request uses it.
    """

    def __init__(self, watch: PlacementWatch, open_for: Callable[[Placement], Opened]) -> None:
        self._watch = watch
        self._open_for = open_for
        self._lease = _Lease(watch.latest, open_for(watch.latest))
        self._reset()
        forks.in_child(self, Following._reset)

    def _reset(self) -> None:
        self._lock = threading.Lock()

    @contextmanager
    def use(self) -> Iterator[Opened]:
        if self._watch.look() is not self._lease.placement:
            self._renew()
        with self._borrowed() as lease:
            yield lease.opened

    def close(self) -> None:
        self._lease.opened.close()

    def _renew(self) -> None:
        # Borrow the old lease, so that returning it closes it unless a request is still using it.
        with self._borrowed(), forks.postponed(), self._lock:
            if (placement := self._watch.latest) is not self._lease.placement:
                self._lease = _Lease(placement, self._open_for(placement))

    @contextmanager
    def _borrowed(self) -> Iterator[_Lease[Opened]]:
        with self._lock:
            lease = self._lease
            lease.users += 1
        try:
            yield lease
        finally:
            with self._lock:
                lease.users -= 1
                is_retired = not lease.users and lease is not self._lease
            if is_retired:
                lease.opened.close()
