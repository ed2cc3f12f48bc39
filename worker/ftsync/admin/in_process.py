"""Applying a config and syncing in the caller's process, for tests and scripts."""

from contextlib import closing

from ftsync.admin import apply
from ftsync.config import load_config
from ftsync.indexfile import (
    failures,
    outages,
    pending,
    progress,
)
from ftsync.indexfile.files import open_index
from ftsync.storage.connections import index_errors
from ftsync_producers.shared.config.origin import ConfigLike


def catch_up(config: ConfigLike = None) -> int:
    """Apply `config`, and index all that has been committed. It needs no Redis and no worker.

    `config` is a path or a mapping, as for `Searcher`. As with `ftsync apply`, an index that it does
    not list is dropped. Returns the number of failures, which `ftsync failed list` explains,
    and of entities whose embedder is down. Raises ConfigError or StorageError where the config or a
    source cannot be used.
    """
    loaded, failed = load_config(config), 0
    shards = loaded.shards()
    apply.apply_all(loaded, shards)
    for shard in shards:
        with closing(open_index(shard)) as db, index_errors(shard):
            failed += len(failures.listing(db, shard.number))
            failed += len(progress.abandoned_rebuilds(db).keys() & loaded.indexes.keys())
            failed += sum(pending.count(db, number, "embed") for number in outages.current(db))
    return failed
