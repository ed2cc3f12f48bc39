"""The `publish` command."""

import io
from functools import partial

import click

from ftsync.cli import options
from ftsync.cli.output import EXIT_USAGE, counted, say, say_json, warn


@click.command()
@options.config
@click.argument("file", type=click.File("rb"), default="-")
@click.option("--shard", type=int, help="The events' shard. Required if there are several.")
@options.as_json
def publish(file: io.BufferedReader, shard: int | None, as_json: bool) -> None:
    """Publish events from FILE or standard input.

    Each line is one event, as a JSON object.

    Events may be in Debezium's envelope. If a line is malformed, it is kept for `ftsync failed
    list`, the other lines are published, and the exit status is 2.

    \b
      echo '{"index": "recipes", "key": 1}' | ftsync publish
    """
    from ftsync_producers.publish.lines import publish_lines

    config = options.load_config()
    project, key_widths = config.project, {n: len(spec.key) for n, spec in config.indexes.items()}
    if shard is not None or all(s.is_replica for s in project.shards):
        project.shard(shard or 0).refuse_replica(
            "Insert the events into its _ftsync_outbox, as `changed` of the JavaScript package does."
        )
    if shard is None and len(project.shards) > 1:
        raise click.UsageError("This project has several shards. Say which with --shard.")
    target, deliver = project.shard(shard or 0), None
    if not project.writers_report:
        from ftsync.admin.repair import apply_now

        deliver = partial(apply_now, config, target)
    published = malformed = 0
    for number, error in publish_lines(project, target, file, key_widths, deliver):
        if error:
            warn(f"{getattr(file, 'name', '<stdin>')}: line {number}: {error}.".replace("?.", "?"))
            malformed += 1
        else:
            published += 1
    if as_json:
        say_json({"published": published, "malformed": malformed})
    else:
        rest = f", and kept {malformed:,} malformed" if malformed else ""
        say(f"Published {counted(published, 'event')}{rest}.")
    raise SystemExit(EXIT_USAGE if malformed else 0)
