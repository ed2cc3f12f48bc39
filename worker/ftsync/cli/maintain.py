"""`maintain`."""

from dataclasses import astuple

import click

from ftsync.cli.common import (
    config_option,
    counted,
    dry_run_option,
    json_option,
    load,
    say,
    say_json,
    shards_option,
)


@click.command()
@config_option
@dry_run_option
@click.option(
    "--vacuum", is_flag=True, help="Also give free space back. Blocks writers while it runs."
)
@shards_option
@json_option
def maintain(dry_run: bool, vacuum: bool, shards: tuple[int, ...], as_json: bool) -> None:
    """Purge expired rows, trim the outbox, merge FTS5 segments, ANALYZE and checkpoint."""
    from ftsync.admin import maintain as housekeeping
    from ftsync.sync.shard import ShardSync

    config, reports = load(), []
    for shard in config.shards(shards):
        with ShardSync(config, shard) as sync:
            reports.append(housekeeping.maintain(sync, sync.step, dry_run=dry_run, vacuum=vacuum))
    if as_json:
        say_json({"dry_run": dry_run, "shards": reports})
        return
    for report in reports:
        where = f"shard {report.shard}:"
        for table, count in report.purged.items():
            say(
                f"{where} {'would purge' if dry_run else 'purged'} {counted(count, 'row')} from {table}."
            )
        for table, count in report.kept.items():
            say(
                f"{where} kept {counted(count, 'expired row')} of {table}, which other rows refer to."
            )
        if report.cascaded:
            say(f"{where} ON DELETE rules reached {counted(report.cascaded, 'other row')}.")
        for note in report.notes:
            say(f"{where} {note}")
        if not dry_run:
            say(f"{where} trimmed {counted(report.outbox_trimmed, 'outbox row')}.")
        for name, before, after in zip(
            ("source", "its WAL", "index", "its WAL"),
            astuple(report.before),
            astuple(report.after),
            strict=True,
        ):
            say(
                f"{where} {name} {before / 1e6:,.1f} MB"
                + ("" if dry_run else f" → {after / 1e6:,.1f} MB")
            )
