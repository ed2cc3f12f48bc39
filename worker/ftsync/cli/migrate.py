"""`migrate`."""

from pathlib import Path

import click

from ftsync.cli import failed
from ftsync.cli.common import (
    EXIT_NEGATIVE,
    config_option,
    dry_run_option,
    json_option,
    load,
    progress_bars,
    say,
    say_json,
    shards_option,
)


@click.command()
@config_option
@click.argument("folder", required=False, type=click.Path(path_type=Path))
@click.option(
    "--to",
    "target",
    type=click.IntRange(0),
    metavar="NUMBER",
    help="Stop at this migration, or go back to it with the down scripts.",
)
@dry_run_option
@shards_option
@json_option
def migrate(
    folder: Path | None, target: int | None, dry_run: bool, shards: tuple[int, ...], as_json: bool
) -> None:
    """Run your own numbered .sql migrations on every shard, after a backup.

    FOLDER defaults to `migrations` in the config. Indexes that have been applied are brought up to
    date afterwards.
    """
    from ftsync.admin import migrate as runner
    from ftsync.storage.migrations import discover

    config = load()
    for shard in config.shards(shards):
        shard.refuse_replica(
            "Use `wrangler d1 migrations apply`. The workers follow by themselves."
        )
    known = discover(folder or config.folder / config.settings.migrations)
    planned = [(shard, runner.steps_for(shard, known, target)) for shard in config.shards(shards)]
    reports = []
    for shard, steps in planned:
        backup = runner.back_up(shard) if steps and not dry_run else None
        if backup and not as_json:
            say(f"{shard.source}: backed up to {backup}.")
        scripts = [
            (migration.up if up else migration.down or migration.up).name for migration, up in steps
        ]
        for step, script in zip(steps, scripts, strict=True):
            if not dry_run:
                runner.run(shard, step)
            if not as_json:
                say(f"{shard.source}: {'would run' if dry_run else 'ran'} {script}.")
        reports.append(
            {"shard": shard.number, "backup": backup and str(backup), "scripts": scripts}
        )
    # Also where no script ran, since an earlier run may have been interrupted at this point.
    if indexed := [shard for shard, _ in planned if shard.index_file.exists() and not dry_run]:
        with progress_bars() as report:
            for shard in indexed:
                runner.update_indexes(config, shard, report)
    given_up = failed.given_up(indexed, config.indexes)
    if as_json:
        result = {"dry_run": dry_run, "shards": reports}
        say_json(result | {"given_up": given_up} if given_up else result)
    elif not given_up and not any(steps for _, steps in planned):
        say("Up to date.")
    if given_up:
        raise SystemExit(EXIT_NEGATIVE)
