"""The commands that create and drop indexes: `apply`, `rebuild` and `remove`."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import click

from ftsync.cli import failed, options
from ftsync.cli.explain import advice
from ftsync.cli.output import EXIT_NEGATIVE, counted, progress_bars, say, say_json

if TYPE_CHECKING:
    from ftsync.admin.apply import Proposal
    from ftsync.sources.interface import Estimate
    from ftsync_producers.shared.config.project import Shard

_ACTIONS = {
    "create": "create and backfill",
    "rebuild": "rebuild beside the live one",
    "resume": "resume the backfill",
    "update": "update how it is searched",
    "keep": "up to date",
    "drop": "drop",
}


@click.command()
@options.config
@options.dry_run
@options.shards
@options.as_json
def apply(dry_run: bool, shards: tuple[int, ...], as_json: bool) -> None:
    """Create, rebuild or drop indexes to match the config.

    Returns when the indexes are searchable, and needs no worker. If it is interrupted, run it again
    to resume.
    """
    from ftsync.admin import apply as setup

    config = options.load_config()
    proposals = [setup.propose(config, shard) for shard in config.shards(shards)]
    notes = notes_of(proposals)
    costs = {p.shard: p.source.estimate(p.resolved, p.actions) for p in proposals if dry_run}
    notes += [_cost_note(shard, cost) for shard, cost in costs.items() if cost]
    if not as_json:
        _describe(proposals, notes)
    if not dry_run:
        for proposal in proposals:
            setup.begin(config, proposal)
        with progress_bars() as report:
            for proposal in proposals:
                setup.finish(config, proposal, report)
    applied = [] if dry_run else [proposal.shard for proposal in proposals]
    given_up, failures = failed.warn_of_unfinished(applied, config.indexes), failed.listing(applied)
    if as_json:
        changes = [
            {"shard": p.shard.number, "source": p.source_changes, "indexes": p.actions}
            | ({"estimate": cost} if (cost := costs.get(p.shard)) else {})
            for p in proposals
        ]
        result = {"dry_run": dry_run, "shards": changes, "notes": notes, "failed": len(failures)}
        say_json(result | {"given_up": given_up} if given_up else result)
    elif dry_run:
        say("Nothing was changed.")
    elif not given_up:
        failed.summarize(failures)
        done = "Done, apart from those failures" if failures else "Done"
        say(f"{done}. `ftsync run` keeps the indexes current.")
    if given_up or any(failure.kind == "index" for failure in failures):
        raise SystemExit(EXIT_NEGATIVE)


def _cost_note(shard: "Shard", cost: "Estimate") -> str:
    capped = f", which takes {cost.seconds:,.0f} s at its capped rate" if cost.seconds else ""
    rows = f"{cost.rows_read:,} rows read and {cost.rows_written:,} written"
    return f"{shard.name} would bill about {rows}{capped}."


def notes_of(proposals: Sequence["Proposal"]) -> list[str]:
    resolved = proposals[0].resolved if proposals else []
    notes = [f"{definition.name}: {note}" for definition, plan in resolved for note in advice(plan)]
    return notes + [note for proposal in proposals for note in proposal.notes]


def description(proposals: Sequence["Proposal"], notes: Sequence[str]) -> Iterator[str]:
    for proposal in proposals:
        for change in proposal.source_changes:
            yield f"{proposal.shard.name}: {change}."
        for name, action in proposal.actions.items():
            yield f"{proposal.shard.index_file}: {name}: {_ACTIONS[action]}."
    for note in notes:
        yield f"Note: {note}"


def _describe(proposals: Sequence["Proposal"], notes: Sequence[str]) -> None:
    for line in description(proposals, notes):
        say(line)


@click.command()
@options.config
@click.argument("index")
@options.shards
def rebuild(index: str, shards: tuple[int, ...]) -> None:
    """Build INDEX again beside the live index, and swap it in.

    Search keeps working meanwhile. If the command is interrupted, run it again to resume.
    """
    from ftsync.admin import apply as setup
    from ftsync.admin import repair
    from ftsync.sync.catch_up import end_to_end
    from ftsync.sync.shard import ShardSync

    config = options.load_config()
    config.index(index)
    selected = config.shards(shards)
    with progress_bars() as report:
        for shard in selected:
            proposal = setup.propose(config, shard).only(index)
            if proposal.actions[index] != "keep":
                _describe([proposal], [])
                setup.begin(config, proposal)
                setup.finish(config, proposal, report)
                continue
            with ShardSync(config, shard) as sync, end_to_end(sync):
                repair.rebuild(sync, [index], report)
    if failed.warn_of_unfinished(selected, [index]):
        raise SystemExit(EXIT_NEGATIVE)
    failed.summarize(failed.listing(selected))
    say(f"Rebuilt {index} on {counted(len(selected), 'shard')}.")


@click.command()
@options.config
@options.shards
def remove(shards: tuple[int, ...]) -> None:
    """Delete the index files, and ftsync's tables in the sources.

    Your own tables and the config are not changed.
    """
    from ftsync.admin.remove import remove_shard

    config, emptied = options.load_config(), []
    for shard in config.shards(shards):
        removed, notes = remove_shard(config, shard)
        emptied += [shard] if removed else []
        for line in (*(f"Removed {what}." for what in removed), *notes):
            say(line)
    if not emptied:
        say("There is nothing to remove.")
    elif not all(shard.is_replica for shard in emptied):
        say("The sources stay in WAL mode.")
