"""Making a shard's indexes match the config.

`propose` works out the changes, `begin` makes them, and `finish` waits for the backfill.
"""

import sqlite3
from collections.abc import Iterable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace

from ftsync.admin import old_fts
from ftsync.config import Config, load_config
from ftsync.destinations.registry import destinations_of
from ftsync.indexes import embedder
from ftsync.indexes.generation import Generation
from ftsync.indexes.spec import IndexSpec
from ftsync.indexfile import catalog, formats, scans, sync_state
from ftsync.indexfile.files import create_index, open_index
from ftsync.sources.interface import Source
from ftsync.sources.registry import source_of
from ftsync.storage import locks
from ftsync.storage.connections import index_errors, open_source, source_errors, write_transaction
from ftsync.storage.damage import MissingIndexError, is_lost
from ftsync.storage.disk import require_room
from ftsync.storage.permissions import restrict_to
from ftsync.sync import builds
from ftsync.sync.catch_up import Report, catch_up, flush
from ftsync.sync.define import Resolved, check_keys, resolve_all
from ftsync.sync.shard import ShardSync
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.errors import ConfigError, StorageError
from ftsync_producers.shared.sqlite.access import wal_files
from ftsync_producers.shared.sqlite.database import inode
from ftsync_producers.shared.sqlite.source import CHECKSUMS, SourceConnection
from ftsync_producers.shared.state import SyncState, recorded_fault

_SWITCH_TO_WAL = "switch to WAL mode, so that readers never block the application"


@dataclass(frozen=True)
class Proposal:
    """What `apply` would do to one shard."""

    shard: Shard
    source: Source
    resolved: list[Resolved]
    source_changes: list[str]
    actions: dict[str, str]
    """For each index: "create", "rebuild", "resume", "update", "keep" or "drop"."""
    existing: list[Generation]
    notes: list[str]
    untouched: frozenset[str] = frozenset()
    """The indexes to leave as they are, although `resolved` does not list them."""

    def only(self, index: str) -> "Proposal":
        """Return a proposal that changes only this index."""
        resolved = [pair for pair in self.resolved if pair[0].name == index]
        others = frozenset(self.actions) - {index}
        actions = {index: self.actions[index]}
        return replace(self, resolved=resolved, actions=actions, untouched=others)


def propose(config: Config, shard: Shard) -> Proposal:
    """Work out what `apply` would do, and raise any error that can be foreseen. Changes nothing."""
    existing, source = _generations(shard) or [], source_of(config, shard)
    changes, notes = list[str](), list[str]()
    with source.planning() as db:
        resolved = resolve_all(config, db)
        actions = _checked_actions(config, None if shard.is_replica else db, existing, resolved)
        if isinstance(db, SourceConnection):  # the application's own file
            notes += old_fts.warnings(config, shard)
            if db.execute("PRAGMA journal_mode").fetchone()[0] != "wal":
                if existing or db.has_checksums:
                    why = CHECKSUMS if db.has_checksums else "the application has chosen that"
                    notes.append(f"{shard.source} stays out of WAL mode, since {why}.")
                else:
                    changes.append(_SWITCH_TO_WAL)
        for connector in (source, *destinations_of(config, shard)):
            more_changes, more_notes = connector.propose(db, resolved)
            changes, notes = changes + more_changes, notes + more_notes
    if existing:
        with closing(open_index(shard)) as index:
            if SyncState.read(index).capture != (capture := config.project.capture):
                switch = f'shard {shard.number} switches to capture = "{capture}"'
                notes.append(f"{switch}: {source.after_switch}.")
    return Proposal(shard, source, resolved, changes, actions, existing, notes)


def _checked_actions(
    config: Config,
    source: sqlite3.Connection | None,
    existing: list[Generation],
    resolved: list[Resolved],
) -> dict[str, str]:
    """Return each index's action, after checking the keys and the embedders that will be used.

    `source` is None for a replica that has no rows yet, whose keys cannot be checked.
    """
    actions = builds.changes_needed(existing, [definition for definition, _ in resolved])
    for definition, plan in resolved:
        try:
            if source and actions[definition.name] in ("create", "rebuild"):
                check_keys(source, plan)
            if (used := definition.spec.embedder_used()) and actions[definition.name] != "keep":
                embedder.load(used, config.folder)
        except ConfigError as error:
            raise ConfigError(f"{config.where(definition.name)}: {error}") from None
    return actions


def begin(config: Config, proposal: Proposal) -> None:
    """Set up the source and the index file, and leave the backfill to `finish` or to the workers.

    The watch list is written before the indexes are created, so that every change is seen by either
    the backfill or an event.
    """
    shard = proposal.shard
    for connector in (proposal.source, *destinations_of(config, shard)):
        connector.prepare(proposal.resolved)
    proposal.source.pull(for_apply=True)
    if shard.is_replica:  # the keys could not be checked before the rows were pulled
        with closing(open_source(shard)) as source, source_errors(shard):
            _checked_actions(config, source, proposal.existing, proposal.resolved)
    if proposal.source_changes or "create" in proposal.actions.values():
        require_room(shard.index_file)
    if _SWITCH_TO_WAL in proposal.source_changes:
        with closing(open_source(shard, write=True)) as source, source_errors(shard):
            if source.execute("PRAGMA journal_mode = WAL").fetchone()[0] != "wal":
                raise StorageError(f"{shard.source}: cannot use WAL mode. Move it to a local disk.")
    specs = [definition.spec for definition, _ in proposal.resolved]
    _watch(proposal.source, specs + [g.definition.spec for g in proposal.existing])
    with locks.locked(shard, "setup", wait=True):
        _install(config, shard, proposal.resolved, proposal.untouched)


def finish(config: Config, proposal: Proposal, report: Report | None = None) -> None:
    """Run the backfill, and then stop watching the columns that only replaced generations read."""
    with ShardSync(config, proposal.shard) as sync:
        catch_up(sync, report)
        _watch(proposal.source, [g.definition.spec for g in _generations(proposal.shard) or []])
        sync.step()
        flush(sync)


def begin_all(config: Config, shards: Sequence[Shard]) -> list[Proposal]:
    """Call `begin` for each shard, after checking all of them."""
    proposals = [propose(config, shard) for shard in shards]
    for proposal in proposals:
        begin(config, proposal)
    return proposals


def apply_all(config: Config, shards: Sequence[Shard]) -> None:
    for proposal in begin_all(config, shards):
        finish(config, proposal)


def was_applied(config: Config, shard: Shard) -> bool:
    """Whether `apply` has set the shard up, even if its index file has been lost since."""
    return shard.index_file.exists() or source_of(config, shard).is_set_up(locks.SetUpMark())


def recreate(sync: ShardSync) -> None:
    """Replace a missing or corrupt index file, using the current config. The source is only read."""
    shard, corrupt_inode = sync.shard, sync.index_file.inode
    sync.close()
    config = load_config(sync.config.project.origin)
    with closing(open_source(shard)) as source, source_errors(shard):

        def require_set_up() -> None:
            marked = source_of(config, shard).is_set_up(sync.set_up)
            if not (marked or sync.moved or shard.index_file.exists()):
                raise StorageError(f"{shard.source}: is not set up. Run `ftsync apply` first.")

        require_set_up()
        resolved = resolve_all(config, source, skip_broken=True)
        with locks.locked(shard, "setup", wait=True):
            # `remove` may have run while this process waited for the lock
            require_set_up()
            _install(config, shard, resolved, corrupt_inode=corrupt_inode)
    sync.moved = False


def _generations(shard: Shard) -> list[Generation] | None:
    """Return the shard's generations, or None if it has no usable index file."""
    if recorded_fault(shard, "damaged"):
        return None
    try:
        with closing(open_index(shard)) as db:
            return catalog.generations(db)
    except (MissingIndexError, sqlite3.DatabaseError) as error:
        if is_lost(error):
            return None
        raise


def _install(
    config: Config,
    shard: Shard,
    resolved: list[Resolved],
    untouched: frozenset[str] = frozenset(),
    corrupt_inode: int | None = None,
) -> None:
    source, destinations = source_of(config, shard), destinations_of(config, shard)
    version = max(connector.file_format for connector in (source, *destinations))

    def fill(db: sqlite3.Connection, left_alone: frozenset[str] = frozenset()) -> None:
        if (applied := SyncState.read(db).capture) != config.project.capture:
            source_of(config, shard, applied).deactivate(db)
            source.activate(db)
            sync_state.forget_source(db)
            # Reconcile each index once, in case neither kind of capture saw some change.
            ids = [generation.id for generation in catalog.generations(db)]
            scans.request_all(db, ids, "switch")
        for destination in destinations:
            destination.activate(db)
        builds.install(db, [definition for definition, _ in resolved], left_alone)

    if inode(shard.index_file) == corrupt_inode or _generations(shard) is None:
        create_index(shard, version, fill)
        return
    with closing(open_index(shard, write=True)) as db, index_errors(shard):
        formats.upgrade(db, version)
        with write_transaction(db):
            fill(db, untouched)
        for path in (shard.index_file, *wal_files(shard.index_file)):
            with suppress(OSError):
                restrict_to(path, shard.source)


def _watch(source: Source, specs: Iterable[IndexSpec]) -> None:
    source.watch(list(dict.fromkeys((spec.query, spec.key) for spec in specs)))
