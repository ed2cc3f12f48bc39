"""The `maintain` command."""

from collections.abc import Iterator
from dataclasses import astuple
from typing import TYPE_CHECKING

import click

from ftsync.cli import options
from ftsync.cli.output import counted, say, say_json

if TYPE_CHECKING:
    from ftsync.admin.maintain import Maintained


@click.command()
@options.config
@options.dry_run
@click.option(
    "--vacuum", is_flag=True, help="Also erase deleted text and shrink the files. Blocks writers."
)
@options.shards
@options.as_json
def maintain(dry_run: bool, vacuum: bool, shards: tuple[int, ...], as_json: bool) -> None:
    """Purge expired rows and compact the files.

    Also trims the outbox, merges FTS5 segments, runs ANALYZE and checkpoints.
    """
    from ftsync.admin import maintain as housekeeping
    from ftsync.sync.shard import ShardSync

    config, reports = options.load_config(), []
    for shard in config.shards(shards):
        with ShardSync(config, shard) as sync:
            reports.append(housekeeping.maintain(sync, sync.step, dry_run=dry_run, vacuum=vacuum))
    if as_json:
        say_json({"dry_run": dry_run, "shards": reports})
        return
    for report in reports:
        for line in _lines(report, dry_run):
            say(f"shard {report.shard}: {line}")


def _lines(report: "Maintained", dry_run: bool) -> Iterator[str]:
    for table, count in report.purged.items():
        yield f"{'would purge' if dry_run else 'purged'} {counted(count, 'row')} from {table}."
    for table, count in report.kept.items():
        yield f"kept {counted(count, 'expired row')} of {table}, which other rows refer to."
    if report.cascaded:
        yield f"ON DELETE rules reached {counted(report.cascaded, 'other row')}."
    yield from report.notes
    if not dry_run:
        yield f"trimmed {counted(report.outbox_trimmed, 'outbox row')}."
    files = "source", "its WAL", "index", "its WAL"
    for name, old, new in zip(files, astuple(report.before), astuple(report.after), strict=True):
        yield f"{name} {old / 1e6:,.1f} MB" + ("" if dry_run else f" → {new / 1e6:,.1f} MB")
