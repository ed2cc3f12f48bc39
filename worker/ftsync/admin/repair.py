"""The repairs that an operator can ask for: fixing drift, rebuilding, and retrying failures."""

import sqlite3
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial

from ftsync.admin.apply import recreate
from ftsync.admin.verify import verify
from ftsync.config import Config
from ftsync.destinations.registry import destinations_of
from ftsync.indexfile import catalog, failures, pending
from ftsync.sources.registry import source_of
from ftsync.storage.damage import MissingIndexError, is_lost
from ftsync.sync import builds, live
from ftsync.sync.catch_up import Report, catch_up, keep_up
from ftsync.sync.shard import ShardSync
from ftsync.verdict import Verdict
from ftsync_producers.shared.changes import events
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.errors import ConfigError
from ftsync_producers.shared.state import failure_count, now_ms


def verify_shard(
    sync: ShardSync, unread: Callable[[ShardSync], Sequence[bytes]], repair: bool
) -> list[Verdict]:
    """Verify each copy of the data, in the order that changes reach them.

    `unread` returns the direct events that are still on the stream.
    """
    meanwhile = partial(keep_up, sync)
    verdicts = source_of(sync.config, sync.shard).verify(repair, meanwhile)
    verdicts += (_repair if repair else verify)(sync, unread(sync))
    for destination in destinations_of(sync.config, sync.shard):
        verdicts += destination.verify(repair, meanwhile)
    return verdicts


def _repair(sync: ShardSync, unread: Sequence[bytes]) -> list[Verdict]:
    """Verify the indexes, repair what is wrong, and return the verdicts of a check after the repair."""
    verdicts = None
    try:
        catch_up(sync)
        verdicts = verify(sync, unread, queue_repairs=True)
    except (MissingIndexError, sqlite3.DatabaseError) as error:
        if not is_lost(error):
            raise
    if verdicts is None or any(verdict.damaged == "file" for verdict in verdicts):
        recreate(sync)
    elif all(verdict.ok for verdict in verdicts):
        return verdicts
    elif damaged := [verdict.index for verdict in verdicts if verdict.damaged]:
        rebuild(sync, damaged)
    catch_up(sync)
    drift = {verdict.index: verdict.drift for verdict in verdicts or ()}
    after = verify(sync, unread)
    return [replace(v, repaired=max(drift.get(v.index, 0) - v.drift, 0)) for v in after]


def rebuild(sync: ShardSync, names: Collection[str], report: Report | None = None) -> None:
    """Build a new generation of each named index from its applied definition, and swap it in."""
    with sync.turn() as turn:
        newest = {generation.name: generation for generation in catalog.generations(turn.db)}
        for name in names:
            if name not in newest:
                where = sync.config.where(name)
                raise ConfigError(f"{where}: is not built yet. Run `ftsync apply`.")
            if newest[name].ready:  # otherwise a build is under way, and `catch_up` resumes it
                builds.start(turn.db, newest[name].definition, live=False)
    catch_up(sync, report)


def retry_failures(sync: ShardSync) -> int:
    """Retry every failure once, and return how many there were."""
    with sync.turn() as turn:
        count = failure_count(turn.db)
        failures.retry_paused_indexes(turn.db)
        for index in turn.plans.indexes.values():
            keys = pending.batched(failures.failed_keys(turn.db, index.id), index.plan.slice_size)
            pending.add(turn.db, index.id, "bulk", keys, now_ms())
        live.apply_events(turn, failures.take_events(turn.db), now_ms())
        live.retry_due(turn)
    catch_up(sync)
    return count


def discard_events(sync: ShardSync) -> int:
    """Delete the malformed events, and return how many there were.

    Each of them may have reported a real change, so every index is reconciled.
    """
    with sync.turn() as turn:
        if count := len(failures.take_events(turn.db)):
            live.apply_events(turn, [events.ANYTHING_CHANGED.encode()], now_ms())
    catch_up(sync)
    return count


def apply_now(config: Config, shard: Shard, encoded: Sequence[bytes]) -> None:
    """Apply events directly to the index file, for a source that has no outbox to store them."""
    with ShardSync(config, shard) as sync, sync.turn() as turn:
        live.apply_events(turn, encoded, now_ms())
