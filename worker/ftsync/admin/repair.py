"""What an operator can ask for by hand: repairing drift, rebuilding, and replaying failures."""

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
    """Return how things stand afterwards."""
    found = None
    try:
        catch_up(sync)
        found = verify(sync, unread, queue_repairs=True)
    except (MissingIndexError, sqlite3.DatabaseError) as error:
        if not is_lost(error):
            raise
    if found is None or any(verdict.damaged == "file" for verdict in found):
        recreate(sync)
    elif all(verdict.ok for verdict in found):
        return found
    elif damaged := [verdict.index for verdict in found if verdict.damaged]:
        rebuild(sync, damaged)
    catch_up(sync)
    before = {verdict.index: verdict.drift for verdict in found or ()}
    return [
        replace(v, repaired=max(before.get(v.index, 0) - v.drift, 0)) for v in verify(sync, unread)
    ]


def rebuild(sync: ShardSync, names: Collection[str], report: Report | None = None) -> None:
    """Build these indexes afresh as they were applied, beside the live ones, and swap them in."""
    with sync.turn() as turn:
        generations = catalog.generations(turn.db)
        for name in names:
            own = [generation for generation in generations if generation.name == name]
            if not own:
                raise ConfigError(
                    f"{sync.config.where(name)}: is not built yet. Run `ftsync apply`."
                )
            if own[-1].ready:  # or else a build is under way, and is resumed
                builds.start(turn.db, own[-1].definition, live=False)
    catch_up(sync, report)


def retry_failures(sync: ShardSync) -> int:
    """Try everything that has failed once more, and return how many that was."""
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
    """Each may have stood for a real change, so all is compared once they are gone."""
    with sync.turn() as turn:
        if count := len(failures.take_events(turn.db)):
            live.apply_events(turn, [events.ANYTHING_CHANGED.encode()], now_ms())
    catch_up(sync)
    return count


def apply_now(config: Config, shard: Shard, encoded: Sequence[bytes]) -> None:
    """For events that have no outbox to wait in."""
    with ShardSync(config, shard) as sync, sync.turn() as turn:
        live.apply_events(turn, encoded, now_ms())
