"""Applying a config and syncing in the caller's process, for tests and scripts."""

from contextlib import closing

from ftsync.admin import apply
from ftsync.config import load_config
from ftsync.indexfile import failures, outages, pending, progress
from ftsync.indexfile.files import open_index
from ftsync.storage.connections import index_errors
from ftsync_producers.shared.config.origin import ConfigLike


def catch_up(config: ConfigLike = None) -> int:
    """Apply the config and index every committed change, in this process, with no Redis or worker.

    `config` is a path or a mapping, as for `Searcher`. As with `ftsync apply`, an index that the
    config does not list is dropped.

    Returns 0 if everything was indexed. Otherwise the result counts the failures that `ftsync
    failed list` shows, the abandoned rebuilds, and the entities whose embedder is down. Raises
    ConfigError if the config cannot be used, and StorageError if a source cannot.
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
