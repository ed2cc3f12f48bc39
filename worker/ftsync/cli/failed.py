"""The `failed` commands, and the reports of failures that other commands print."""

from collections.abc import Collection, Sequence
from contextlib import closing
from typing import TYPE_CHECKING

import click

from ftsync.cli import options
from ftsync.cli.output import EXIT_NEGATIVE, counted, say, say_json, warn

if TYPE_CHECKING:
    from ftsync.indexfile.failures import Failure
    from ftsync_producers.shared.config.project import Shard

SUMMARY_LINES = 5


@click.group()
@options.config
def failed() -> None:
    """List, retry or clear what could not be indexed."""


@failed.command("list")
@options.config
@options.shards
@options.as_json
def list_(shards: tuple[int, ...], as_json: bool) -> None:
    """Show each failed entity, paused index and malformed event, with its reason."""
    failures = listing(options.load_config().shards(shards))
    if as_json:
        say_json({"failed": len(failures), "failures": failures})
        return
    for failure in failures:
        say(_line(failure))
    say(f"{counted(len(failures), 'failure')}.")


@failed.command()
@options.config
@options.shards
@options.as_json
def retry(shards: tuple[int, ...], as_json: bool) -> None:
    """Retry every failure now. Exits 1 if any failure remains."""
    from ftsync.admin.repair import retry_failures
    from ftsync.sync.catch_up import end_to_end
    from ftsync.sync.shard import ShardSync

    config, retried = options.load_config(), 0
    for shard in config.shards(shards):
        with ShardSync(config, shard) as sync, end_to_end(sync):
            retried += retry_failures(sync)
    failures = listing(config.shards(shards))
    if as_json:
        say_json({"retried": retried, "failed": len(failures), "failures": failures})
    else:
        say(f"Retried {retried:,}.")
        summarize(failures)
    raise SystemExit(EXIT_NEGATIVE if failures else 0)


@failed.command()
@options.config
@options.shards
def clear(shards: tuple[int, ...]) -> None:
    """Discard the malformed events, and reconcile the indexes to cover what they meant."""
    from ftsync.admin.repair import discard_events
    from ftsync.sync.shard import ShardSync

    config, discarded = options.load_config(), 0
    for shard in config.shards(shards):
        with ShardSync(config, shard) as sync:
            discarded += discard_events(sync)
    say(f"Discarded {counted(discarded, 'malformed event')}.")


def listing(shards: Sequence["Shard"]) -> list["Failure"]:
    from ftsync.indexfile import failures
    from ftsync.indexfile.files import open_index

    recorded = []
    for shard in shards:
        with closing(open_index(shard)) as db:
            recorded += failures.listing(db, shard.number)
    return recorded


def warn_of_unfinished(shards: Sequence["Shard"], names: Collection[str]) -> list[object]:
    """Warn of each named index whose embedder is down or whose rebuild was abandoned.

    Returns the same findings for `--json`.
    """
    from ftsync.indexfile import catalog, outages, progress
    from ftsync.indexfile.files import open_index

    resume = "Workers finish it once the embedder answers, and so does running this again."
    unfinished: list[object] = []
    for shard in shards:
        with closing(open_index(shard)) as db:
            abandoned = progress.abandoned_rebuilds(db)
            by_id = {generation.id: generation.name for generation in catalog.generations(db)}
            down = {by_id.get(n, ""): outage.error for n, outage in outages.current(db).items()}
        for reasons, state, fix in (
            (down, "is unfinished", resume),
            (abandoned, "is as it was", "Fix that, and run this command again."),
        ):
            for name in sorted(reasons.keys() & names):
                warn(f"shard {shard.number}: {name} {state}, because {reasons[name]}. {fix}")
                unfinished.append({"shard": shard.number, "index": name, "reason": reasons[name]})
    return unfinished


def summarize(failures: Sequence["Failure"]) -> None:
    for failure in failures[:SUMMARY_LINES]:
        say(_line(failure))
    if failures:
        say(f"{len(failures):,} failed. `ftsync failed list` shows them all.")


def _line(failure: "Failure") -> str:
    from ftsync_producers.shared.values import key_text

    subject = {
        "entity": f"{failure.index} {key_text(failure.key)}",
        "index": f"{failure.index} is paused",
        "event": f"event {(failure.event or '')[:100]}",
    }[failure.kind]
    return f"shard {failure.shard}: {subject}: {failure.error}"
