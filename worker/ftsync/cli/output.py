"""What commands print, and their exit statuses."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import click

# The command ran and the answer is no: for example, it found drift or timed out.
EXIT_NEGATIVE = 1
# The command could not do its work, because of its input, the config or a file.
EXIT_USAGE = 2


def _printable(text: str) -> str:
    from ftsync_producers.shared.terminal import escape_controls

    # Shorten paths under the current folder to relative ones.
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
    """Yield a callback that draws a bar for each backfill, if standard error is a terminal."""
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
