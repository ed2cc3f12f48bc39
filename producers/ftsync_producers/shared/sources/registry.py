"""The steps that each source adds to `wait`, which must work with no worker package installed."""

from collections.abc import Callable, Iterator

from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.sources import d1, wal
from ftsync_producers.shared.sqlite.source import SourceConnection
from ftsync_producers.shared.state import SyncState


def until_pulled(shard: Shard) -> Iterator[None]:
    """Yield until the shard's source file has all that its remote database has now."""
    return d1.until_pulled(shard) if shard.binding else iter(())


def progress_check() -> Callable[[SyncState, SourceConnection], bool]:
    """Return a function that tells whether workers have seen the commits that wrote no event."""
    return wal.WalProgress().has_seen


def until_sent(shard: Shard) -> Iterator[None]:
    """Yield until D1 has all that the index file has now. `state.unsent` covers other destinations."""
    return d1.until_sent(shard) if shard.binding else iter(())
