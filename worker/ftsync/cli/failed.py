"""`failed list`, `failed retry` and `failed clear`."""

from collections.abc import Collection, Sequence
from contextlib import closing
from typing import TYPE_CHECKING

import click

from ftsync.cli.common import (
    EXIT_NEGATIVE,
    config_option,
    counted,
    json_option,
    load,
    say,
    say_json,
    shards_option,
    warn,
)

if TYPE_CHECKING:
    from ftsync.indexfile.failures import Failure
    from ftsync_producers.shared.config.project import Shard

SUMMARY_LINES = 5


@click.group()
@config_option
def failed() -> None:
    """See and replay what could not be indexed."""


@failed.command("list")
@config_option
@shards_option
@json_option
def list_(shards: tuple[int, ...], as_json: bool) -> None:
    """Show each failed entity, paused index and malformed event, with its reason."""
    failures = listing(load().shards(shards))
    if as_json:
        say_json({"failed": len(failures), "failures": failures})
        return
    for failure in failures:
        say(_line(failure))
    say(f"{counted(len(failures), 'failure')}.")


@failed.command()
@config_option
@shards_option
@json_option
def retry(shards: tuple[int, ...], as_json: bool) -> None:
    """Try them all again now. Exits 1 if any still fails."""
    from ftsync.admin.repair import retry_failures
    from ftsync.sync.catch_up import end_to_end
    from ftsync.sync.shard import ShardSync

    config, retried = load(), 0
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
@config_option
@shards_option
def clear(shards: tuple[int, ...]) -> None:
    """Discard the malformed events, and reconcile in their place."""
    from ftsync.admin.repair import discard_events
    from ftsync.sync.shard import ShardSync

    config, discarded = load(), 0
    for shard in config.shards(shards):
        with ShardSync(config, shard) as sync:
            discarded += discard_events(sync)
    say(f"Discarded {counted(discarded, 'malformed event')}.")


def listing(shards: Sequence["Shard"]) -> list["Failure"]:
    from ftsync.indexfile import failures
    from ftsync.indexfile.files import open_index

    found = []
    for shard in shards:
        with closing(open_index(shard)) as db:
            found += failures.listing(db, shard.number)
    return found


def given_up(shards: Sequence["Shard"], names: Collection[str]) -> list[dict[str, object]]:
    """Warn of each of these indexes whose rebuild was given up or whose embedder is down; list them."""
    from ftsync.indexfile import catalog, outages, progress
    from ftsync.indexfile.files import open_index

    found: list[dict[str, object]] = []
    for shard in shards:
        with closing(open_index(shard)) as db:
            abandoned = progress.abandoned_rebuilds(db)
            by_id = {generation.id: generation.name for generation in catalog.generations(db)}
            down = {by_id.get(n, ""): outage.error for n, outage in outages.current(db).items()}
        for name in sorted(down.keys() & names):
            warn(
                f"shard {shard.number}: {name} is unfinished, because {down[name]}. "
                "Workers finish it once the embedder answers, and so does running this again."
            )
            found.append({"shard": shard.number, "index": name, "reason": down[name]})
        for name in sorted(abandoned.keys() & names):
            warn(
                f"shard {shard.number}: {name} is as it was, because {abandoned[name]}. "
                "Mend that, and run this again."
            )
            found.append({"shard": shard.number, "index": name, "reason": abandoned[name]})
    return found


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
