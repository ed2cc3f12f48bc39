"""`status`."""

from contextlib import ExitStack
from typing import TYPE_CHECKING

import click

from ftsync.cli.common import config_option, json_option, load, say_json, shards_option
from ftsync.cli.run import until_stopped

if TYPE_CHECKING:
    from ftsync.observe.status import ShardStatus

WATCH_SECONDS = 1.0


@click.command()
@config_option
@click.option(
    "--watch",
    is_flag=True,
    help="Keep it on screen, with sparklines. With --json, print a line a second.",
)
@shards_option
@json_option
def status(watch: bool, shards: tuple[int, ...], as_json: bool) -> None:
    """Show lag, backlog, workers, coverage and failures for each shard."""
    from rich.console import Console
    from rich.live import Live

    from ftsync.observe.status import read_status
    from ftsync.observe.status_view import History, render
    from ftsync.sources.registry import source_of
    from ftsync_producers.shared.changes import broker

    config = load()
    chosen, history = config.shards(shards), History() if watch else None
    # Where any shard is the application's own file, that one's capture is what matters.
    shard = min(config.project.shards, key=lambda shard: shard.is_replica)
    capture = source_of(config, shard).describe_capture()
    console = Console(highlight=False, markup=False, emoji=False)
    with broker.connect(config.project) as redis, until_stopped() as stop, ExitStack() as stack:
        redraw = watch and console.is_terminal and not as_json
        live = stack.enter_context(Live(console=console, auto_refresh=False)) if redraw else None
        while True:
            current = read_status(config, chosen, redis)
            if as_json:
                listed = list(map(_as_json, current.shards))
                say_json(vars(current) | {"capture": capture, "shards": listed})
            elif live:
                live.update(render(current, capture, history), refresh=True)
            else:
                console.print(render(current, capture, history))
            if not watch or stop.wait(WATCH_SECONDS):
                break


def _as_json(shard: "ShardStatus") -> dict[str, object]:
    private = (
        "health",
        "counts",
        "stream_cursor",
        "report",
        "index_lag_seconds",
        "unsent",
        "unsent_seconds",
    )
    report = {"shadow_bytes": shard.report.shadow_bytes, "warnings": shard.report.warnings}
    fields = (
        vars(shard) | report | vars(shard.health) | {"error": shard.error} | shard.report.fields
    )
    return {name: value for name, value in fields.items() if name not in private}
