"""The options and the output that commands share."""

import re
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from ftsync.config import Config

EXIT_NEGATIVE = 1
EXIT_USAGE = 2


def _remember_config(ctx: click.Context, _: click.Parameter, path: str | None) -> None:
    if path:
        ctx.meta["config"] = path


def _reserve_output(ctx: click.Context, _: click.Parameter, as_json: bool) -> bool:
    """Keep anything else, such as an embedder's `print`, out of the JSON."""
    if as_json:
        ctx.meta["stdout"] = sys.stdout
        ctx.with_resource(redirect_stdout(sys.stderr))
    return as_json


def _shard_numbers(_ctx: click.Context, _: click.Parameter, text: str | None) -> tuple[int, ...]:
    try:
        return tuple(map(int, text.split(","))) if text else ()
    except ValueError:
        raise click.BadParameter("write shard numbers with commas between, such as 0,1.") from None


config_option = click.option(
    "--config",
    metavar="PATH",
    expose_value=False,
    callback=_remember_config,
    help="The config. Default: $FTSYNC_CONFIG, or ./ftsync.toml.",
)
json_option = click.option(
    "--json", "as_json", is_flag=True, callback=_reserve_output, help="Print JSON."
)
shards_option = click.option(
    "--shards", metavar="0,1", callback=_shard_numbers, help="Only these shards."
)
dry_run_option = click.option(
    "--dry-run", is_flag=True, help="Say what would be done, and change nothing."
)


def chosen_config() -> str | None:
    path: str | None = click.get_current_context().meta.get("config")
    return path


def load() -> "Config":
    from ftsync.config import load_config

    return load_config(chosen_config())


def _printable(text: str) -> str:
    from ftsync_producers.shared.terminal import escape_controls

    # Paths under the current folder read better without it.
    return escape_controls(re.sub(rf"(?<!\S){re.escape(str(Path.cwd()))}/", "", text))


def say(text: str = "") -> None:
    click.echo(_printable(text))


def warn(text: str) -> None:
    click.echo(_printable(text), err=True)


def say_json(value: object) -> None:
    from ftsync_producers.shared.values import dump_json

    click.echo(dump_json(value), click.get_current_context().meta["stdout"])


def counted(number: int, singular: str, plural: str = "") -> str:
    return f"{number:,} {singular if number == 1 else plural or singular + 's'}"


@contextmanager
def progress_bars() -> Iterator[Callable[[int, Mapping[str, float]], None]]:
    """One bar for each backfill, on a terminal's standard error."""
    from rich.console import Console
    from rich.progress import Progress, TaskID

    console = Console(stderr=True)
    bars: dict[tuple[int, str], TaskID] = {}
    if not console.is_terminal:
        yield lambda *_: None
        return
    with Progress(console=console, transient=True) as progress:

        def report(shard: int, building: Mapping[str, float]) -> None:
            for name in building:
                if (shard, name) not in bars:
                    bars[shard, name] = progress.add_task(f"{name}, shard {shard}", total=1)
            for (number, name), bar in bars.items():
                progress.update(bar, completed=building.get(name, 1) if number == shard else 1)

        yield report
