"""`publish`."""

import io
from functools import partial

import click

from ftsync.cli.common import (
    EXIT_USAGE,
    config_option,
    counted,
    json_option,
    load,
    say,
    say_json,
    warn,
)


@click.command()
@config_option
@click.argument("file", type=click.File("rb"), default="-")
@click.option(
    "--shard", type=int, help="The shard that the events belong to. Needed where there are several."
)
@json_option
def publish(file: io.BufferedReader, shard: int | None, as_json: bool) -> None:
    """Publish events, one JSON object a line, from FILE or standard input.

    Takes Debezium's envelope too. A malformed line is kept for `ftsync failed list`, the rest are
    published, and the exit status is 2.

    \b
      echo '{"index": "recipes", "key": 1}' | ftsync publish
    """
    from ftsync_producers.publish.lines import publish_lines

    config = load()
    project, indexes = config.project, {n: len(spec.key) for n, spec in config.indexes.items()}
    if shard is not None or all(each.is_replica for each in project.shards):
        project.shard(shard or 0).refuse_replica(
            "Insert the events into its _ftsync_outbox, as `changed` of the JavaScript package does."
        )
    if shard is None and len(project.shards) > 1:
        raise click.UsageError("This project has several shards. Say which with --shard.")
    chosen, deliver = project.shard(shard or 0), None
    if not project.writers_report:
        from ftsync.admin.repair import apply_now

        deliver = partial(apply_now, config, chosen)
    published = malformed = 0
    for number, error in publish_lines(project, chosen, file, indexes, deliver):
        if error:
            warn(f"{getattr(file, 'name', '<stdin>')}: line {number}: {error}.".replace("?.", "?"))
            malformed += 1
        else:
            published += 1
    if as_json:
        say_json({"published": published, "malformed": malformed})
    else:
        say(
            f"Published {counted(published, 'event')}"
            + (f", and kept {malformed:,} malformed." if malformed else ".")
        )
    raise SystemExit(EXIT_USAGE if malformed else 0)
