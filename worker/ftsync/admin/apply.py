"""Setting a project up from its config."""

import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace

from ftsync.admin import capture, old_fts
from ftsync.config import Config, load_config
from ftsync.destinations.d1 import unsent
from ftsync.indexes import embedder
from ftsync.indexes.generation import Generation
from ftsync.indexfile import catalog, formats
from ftsync.indexfile.files import create_index, open_index
from ftsync.plan.planner import Plan, plannable, watch_for
from ftsync.plan.schema import Schema
from ftsync.sources.d1 import planning
from ftsync.storage import locks
from ftsync.storage.connections import index_errors, open_source, source_errors, write_transaction
from ftsync.storage.damage import MissingIndexError, is_lost
from ftsync.storage.disk import require_room
from ftsync.storage.permissions import restrict_to
from ftsync.sync import layout
from ftsync.sync.catch_up import Report, catch_up
from ftsync.sync.define import Resolved, check_keys, resolve_all
from ftsync.sync.shard import ShardSync
from ftsync_producers.shared.changes import events, outbox, watch
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.errors import ConfigError, StorageError
from ftsync_producers.shared.sources.d1 import is_set_up
from ftsync_producers.shared.sqlite.access import companions
from ftsync_producers.shared.sqlite.database import has_table, inode
from ftsync_producers.shared.sqlite.source import CHECKSUMS
from ftsync_producers.shared.state import recorded_fault

_SWITCH_TO_WAL = "switch to WAL mode, so that readers never block the application"


@dataclass(frozen=True)
class Proposal:
    """What `apply` would do to one shard."""

    shard: Shard
    resolved: list[Resolved]
    source_changes: list[str]
    actions: dict[str, str]
    existing: list[Generation]
    captures_wal: bool
    notes: list[str]
    untouched: frozenset[str] = frozenset()
    outlook: planning.Outlook | None = None
    """For a shard on D1."""

    def only(self, index: str) -> "Proposal":
        """The same for one index, leaving the others as they are."""
        resolved = [pair for pair in self.resolved if pair[0].name == index]
        others = frozenset(self.actions) - {index}
        return replace(
            self, resolved=resolved, actions={index: self.actions[index]}, untouched=others
        )


def propose(config: Config, shard: Shard) -> Proposal:
    """Check everything that can be checked, and change nothing."""
    existing = _generations(shard) or []
    if shard.binding:
        outlook = planning.look(config, shard)
        actions = _checked_actions(config, None, existing, outlook.resolved)
        return Proposal(
            shard,
            outlook.resolved,
            outlook.changes,
            actions,
            existing,
            False,
            outlook.notes,
            outlook=outlook,
        )
    with closing(open_source(shard)) as source, source_errors(shard):
        resolved = resolve_all(config, source)
        actions = _checked_actions(config, source, existing, resolved)
        wal, notes, changes = config.project.captures_wal, old_fts.warnings(config, shard), []
        if source.has_checksums and not wal:
            raise StorageError(
                f'{shard.source}: {CHECKSUMS}. Set capture = "wal", which only reads.'
            )
        if source.execute("PRAGMA journal_mode").fetchone()[0] != "wal":
            if existing or source.has_checksums:
                why = CHECKSUMS if source.has_checksums else "the application has chosen that"
                notes.append(f"{shard.source} stays out of WAL mode, since {why}.")
            else:
                changes.append(_SWITCH_TO_WAL)
        if not wal:
            changes += _outbox_changes(source, [plan for _, plan in resolved])
        elif has_table(source, outbox.TABLE):
            notes.append(
                f"{shard.source} keeps its outbox, since other writers may insert into it. Once none "
                f"does: DROP TABLE {outbox.TABLE}; DROP TABLE {watch.TABLE};"
            )
    if existing and capture.is_from_wal(shard) != wal:
        after = (
            "every writer is seen" if wal else "restart the writers, so that they report changes"
        )
        notes.append(
            f'shard {shard.number} switches to capture = "{"wal" if wal else "outbox"}": {after}.'
        )
    return Proposal(shard, resolved, changes, actions, existing, wal, notes)


def _checked_actions(
    config: Config,
    source: sqlite3.Connection | None,
    existing: list[Generation],
    resolved: list[Resolved],
) -> dict[str, str]:
    """With no `source`, there are no rows yet whose keys could be checked."""
    actions = layout.changes_needed(existing, [definition for definition, _ in resolved])
    for definition, plan in resolved:
        try:
            if source and actions[definition.name] in ("create", "rebuild"):
                check_keys(source, plan)
            if (used := definition.spec.embedder_used()) and actions[definition.name] != "keep":
                embedder.load(used, config.folder)
        except ConfigError as error:
            raise ConfigError(f"{config.where(definition.name)}: {error}") from None
    return actions


def _outbox_changes(source: sqlite3.Connection, plans: list[Plan]) -> Iterator[str]:
    if not has_table(source, outbox.TABLE):
        yield f"add the table {outbox.TABLE}, which holds events until they are applied"
    if (watched := watch.read_watch(source)) != watch_for(plans):
        verb = "add" if watched is None else "update"
        yield f"{verb} the table {watch.TABLE}, which tells writers what to report"


def begin(config: Config, proposal: Proposal) -> None:
    """Writers start to report first, so that nothing falls between the backfill and the events."""
    shard, plans = proposal.shard, [plan for _, plan in proposal.resolved]
    if proposal.outlook:
        planning.copy(config, shard, proposal.outlook, proposal.resolved)
        with closing(open_source(shard)) as source, source_errors(shard):
            _checked_actions(config, source, proposal.existing, proposal.resolved)
    if proposal.source_changes or "create" in proposal.actions.values():
        require_room(shard.index_file)
    if _SWITCH_TO_WAL in proposal.source_changes:
        with closing(open_source(shard, write=True)) as source, source_errors(shard):
            if source.execute("PRAGMA journal_mode = WAL").fetchone()[0] != "wal":
                raise StorageError(f"{shard.source}: cannot use WAL mode. Move it to a local disk.")
    if not proposal.captures_wal:
        with closing(open_source(shard, write=True)) as source, source_errors(shard):
            _write_watch(source, [*plans, *_still_plannable(source, proposal.existing)])
    with locks.locked(shard, "setup", wait=True):
        _install(config, shard, proposal.resolved, proposal.untouched)


def finish(config: Config, proposal: Proposal, report: Report | None = None) -> None:
    """Backfill, then stop watching what only the replaced generations read."""
    with ShardSync(config, proposal.shard) as sync:
        catch_up(sync, report)
        if proposal.captures_wal:
            return
        remaining = _generations(proposal.shard) or []
        with (
            closing(open_source(proposal.shard, write=True)) as source,
            source_errors(proposal.shard),
        ):
            _write_watch(source, _still_plannable(source, remaining))
        sync.step()
        if proposal.shard.binding:
            planning.publish(sync)


def begin_all(config: Config, shards: Sequence[Shard]) -> list[Proposal]:
    """Every shard is checked before any is changed."""
    proposals = [propose(config, shard) for shard in shards]
    for proposal in proposals:
        begin(config, proposal)
    return proposals


def apply_all(config: Config, shards: Sequence[Shard]) -> None:
    for proposal in begin_all(config, shards):
        finish(config, proposal)


def was_applied(config: Config, shard: Shard) -> bool:
    """Even if its index file has been lost since."""
    if shard.index_file.exists():
        return True
    if shard.binding:
        return is_set_up(shard)
    if config.project.captures_wal:
        return locks.SetUpMark().holds(shard)
    with closing(open_source(shard)) as source, source_errors(shard):
        return has_table(source, outbox.TABLE)


def recreate(sync: ShardSync) -> None:
    """Replace a missing or corrupt index file, from the config as it is now. Writes no source."""
    shard, corrupt_inode = sync.shard, sync.index_file.inode
    sync.close()
    config = load_config(sync.config.project.origin)
    wal = config.project.captures_wal
    with closing(open_source(shard)) as source, source_errors(shard):

        def require_set_up() -> None:
            marked = sync.set_up.holds(shard) if wal else has_table(source, outbox.TABLE)
            if not (marked or sync.moved or shard.index_file.exists()):
                raise StorageError(f"{shard.source}: is not set up. Run `ftsync apply` first.")

        require_set_up()
        resolved = resolve_all(config, source, skip_broken=True)
        with locks.locked(shard, "setup", wait=True):
            require_set_up()  # `remove` may have held the lock
            _install(config, shard, resolved, corrupt_inode=corrupt_inode)
    sync.moved = False


def _generations(shard: Shard) -> list[Generation] | None:
    """None where there is no usable index file."""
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
    wal = config.project.captures_wal
    local_format = 2 if wal else 1
    version = 3 if shard.binding else local_format

    def fill(db: sqlite3.Connection, kept: frozenset[str] = frozenset()) -> None:
        capture.switch(db, wal)
        if shard.binding:
            unsent.switch(db, config.d1.publish)
        layout.install(db, [definition for definition, _ in resolved], kept)

    if inode(shard.index_file) == corrupt_inode or _generations(shard) is None:
        create_index(shard, version, fill)
        return
    with closing(open_index(shard, write=True)) as db, index_errors(shard):
        formats.upgrade(db, version)
        with write_transaction(db):
            fill(db, untouched)
        for path in (shard.index_file, *companions(shard.index_file)):
            with suppress(OSError):
                restrict_to(path, shard.source)


def _still_plannable(source: sqlite3.Connection, generations: Iterable[Generation]) -> list[Plan]:
    specs = [generation.definition.spec for generation in generations]
    return plannable(Schema(source), [(spec.query, spec.key) for spec in specs])


def _write_watch(source: sqlite3.Connection, plans: list[Plan]) -> None:
    wanted = watch_for(plans)
    if outbox.reported(source) != wanted:
        with write_transaction(source):
            if not has_table(source, outbox.TABLE):
                source.execute(outbox.CREATE)
            if not outbox.head(source).id:
                outbox.append(source.cursor(), [events.NOTHING_CHANGED])
            watch.write_watch(source, wanted)
