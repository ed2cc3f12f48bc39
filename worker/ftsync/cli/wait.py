"""`wait`."""

import click

from ftsync.cli import failed
from ftsync.cli.common import config_option, json_option, load, say, say_json, shards_option


@click.command()
@config_option
@click.option(
    "--timeout",
    type=click.FloatRange(0),
    metavar="SECONDS",
    help="Give up after this long, with exit status 1.",
)
@shards_option
@json_option
def wait(timeout: float | None, shards: tuple[int, ...], as_json: bool) -> None:
    """Block until all that is committed so far is searchable, or recorded as failed."""
    from ftsync_producers import progress

    config = load()
    chosen = config.shards(shards) if shards else config.project.local_shards()
    try:
        count = progress.wait(config.project, chosen, timeout)
    except TimeoutError:
        if as_json:
            say_json({"caught_up": False})
        raise
    failures = failed.listing(chosen) if count else []
    if as_json:
        say_json({"caught_up": True, "failed": count, "failures": failures})
    else:
        failed.summarize(failures)
        say("Caught up.")
