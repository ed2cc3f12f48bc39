"""The `migrate` command."""

from pathlib import Path

import click

from ftsync.cli import failed, options
from ftsync.cli.output import EXIT_NEGATIVE, progress_bars, say, say_json


@click.command()
@options.config
@click.argument("folder", required=False, type=click.Path(path_type=Path))
@click.option(
    "--to",
    "target",
    type=click.IntRange(0),
    metavar="NUMBER",
    help="Stop at this migration, or go back to it with the down scripts.",
)
@options.dry_run
@options.shards
@options.as_json
def migrate(
    folder: Path | None, target: int | None, dry_run: bool, shards: tuple[int, ...], as_json: bool
) -> None:
    """Run your own numbered .sql migrations on every shard.

    Each source is backed up first.

    FOLDER defaults to `migrations` in the config. Afterwards, the config is applied to each shard
    that already has indexes.
    """
    from ftsync.admin import migrate as runner
    from ftsync.storage.migrations import discover

    config = options.load_config()
    selected = config.shards(shards)
    for shard in selected:
        shard.refuse_replica(
            "Use `wrangler d1 migrations apply`. The workers follow by themselves."
        )
    migrations = discover(folder or config.folder / config.settings.migrations)
    planned = [(shard, runner.steps_for(shard, migrations, target)) for shard in selected]
    reports = []
    for shard, steps in planned:
        backup = runner.back_up(shard) if steps and not dry_run else None
        if backup and not as_json:
            say(f"{shard.source}: backed up to {backup}.")
        scripts = [migration.script(up).name for migration, up in steps]
        for step, script in zip(steps, scripts, strict=True):
            if not dry_run:
                runner.run(shard, step)
            if not as_json:
                say(f"{shard.source}: {'would run' if dry_run else 'ran'} {script}.")
        reports += [{"shard": shard.number, "backup": backup and str(backup), "scripts": scripts}]
    # Update the indexes even if no script ran, since an earlier run may have been interrupted here.
    if indexed := [shard for shard in selected if shard.index_file.exists() and not dry_run]:
        with progress_bars() as report:
            for shard in indexed:
                runner.update_indexes(config, shard, report)
    given_up = failed.warn_of_unfinished(indexed, config.indexes)
    if as_json:
        result = {"dry_run": dry_run, "shards": reports}
        say_json(result | {"given_up": given_up} if given_up else result)
    elif not given_up and not any(steps for _, steps in planned):
        say("Up to date.")
    if given_up:
        raise SystemExit(EXIT_NEGATIVE)
