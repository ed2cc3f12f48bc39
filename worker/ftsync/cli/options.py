"""The options that several commands share."""

import sys
from contextlib import redirect_stdout
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from ftsync.config import Config


def _remember_config(ctx: click.Context, _: click.Parameter, path: str | None) -> None:
    if path:
        ctx.meta["config"] = path


def _reserve_output(ctx: click.Context, _: click.Parameter, as_json: bool) -> bool:
    """Send all other output, such as an embedder's `print`, to standard error, to keep the JSON valid."""
    if as_json:
        ctx.meta["stdout"] = sys.stdout
        ctx.with_resource(redirect_stdout(sys.stderr))
    return as_json


def _shard_numbers(_ctx: click.Context, _: click.Parameter, text: str | None) -> tuple[int, ...]:
    try:
        return tuple(map(int, text.split(","))) if text else ()
    except ValueError:
        raise click.BadParameter("write shard numbers with commas between, such as 0,1.") from None


def _configure_logs(ctx: click.Context, _: click.Parameter, log_format: str) -> str:
    from ftsync import logs

    logs.configure(log_format)
    ctx.meta["log_format"] = log_format
    return log_format


config = click.option(
    "--config",
    metavar="PATH",
    expose_value=False,
    callback=_remember_config,
    help="The config file. Default: $FTSYNC_CONFIG, or ./ftsync.toml.",
)
as_json = click.option(
    "--json", "as_json", is_flag=True, callback=_reserve_output, help="Print JSON."
)
shards = click.option(
    "--shards", metavar="0,1", callback=_shard_numbers, help="Use only these shards."
)
dry_run = click.option(
    "--dry-run", is_flag=True, help="Print what would be done, and change nothing."
)
listen = click.option(
    "--listen",
    default="127.0.0.1:9464",
    show_default=True,
    metavar="HOST:PORT",
    help="The address on which to serve HTTP.",
)
log_format = click.option(
    "--log-format",
    type=click.Choice(["text", "json"]),
    default="text",
    envvar="FTSYNC_LOG_FORMAT",
    callback=_configure_logs,
    help="The format of log lines.",
)


def config_path() -> str | None:
    """Return the value of --config, which may come before or after the command's name."""
    path: str | None = click.get_current_context().meta.get("config")
    return path


def load_config() -> "Config":
    import ftsync.config

    return ftsync.config.load_config(config_path())
