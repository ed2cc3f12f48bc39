"""`run` and `serve`."""

import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

import click

from ftsync.cli.common import EXIT_NEGATIVE, config_option, counted, load, shards_option

if TYPE_CHECKING:
    from ftsync.config import Config
    from ftsync_producers.shared.config.project import Shard

CHECK_SECONDS = 0.5
BURST_CHECK_SECONDS = 0.02


def _configure_logs(ctx: click.Context, _: click.Parameter, log_format: str) -> str:
    from ftsync import logs

    logs.configure(log_format)
    ctx.meta["log_format"] = log_format
    return log_format


listen_option = click.option(
    "--listen",
    default="127.0.0.1:9464",
    show_default=True,
    metavar="HOST:PORT",
    help="Where to serve HTTP.",
)
log_format_option = click.option(
    "--log-format",
    type=click.Choice(["text", "json"]),
    default="text",
    envvar="FTSYNC_LOG_FORMAT",
    callback=_configure_logs,
    help="How to write log lines.",
)


@contextmanager
def until_stopped() -> Iterator[threading.Event]:
    """Yields an event that SIGTERM, SIGHUP and Ctrl-C set."""
    from ftsync_producers.shared.sqlite import kept_files

    kept_files.allow_closing()
    stop = threading.Event()
    numbers = [
        n
        for n in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
        if n != signal.SIGHUP or signal.getsignal(n) != signal.SIG_IGN
    ]
    # From a thread, because the handler may interrupt `wait` while that holds the event's lock.
    earlier = {
        n: signal.signal(n, lambda *_: threading.Thread(target=stop.set).start()) for n in numbers
    }
    try:
        yield stop
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


def _prepare(config: "Config", shards: Sequence["Shard"]) -> None:
    """Begin to build the shards that were never applied. The workers backfill while search answers."""
    from ftsync.admin import apply, old_fts
    from ftsync.cli.apply import description, notes_of
    from ftsync.logs import log

    # One missing source among others is that shard's fault, which the workers report.
    held = [s for s in shards if s.is_replica or s.source.exists() or s.index_file.exists()]
    new = [shard for shard in held if not apply.was_applied(config, shard)] if held else shards
    proposals = apply.begin_all(config, new)
    for line in description(proposals, notes_of(proposals)):
        log.info("%s", line)
    for shard in (shard for shard in shards if shard not in new):
        for warning in old_fts.warnings(config, shard):
            log.warning("%s", warning)


@click.command()
@config_option
@click.option(
    "--workers",
    type=click.IntRange(1, 256),
    help="How many. Default: one a shard, up to the number of cores.",
)
@shards_option
@listen_option
@click.option("--burst", is_flag=True, help="Exit once caught up, and serve no HTTP.")
@log_format_option
def run(
    workers: int | None, shards: tuple[int, ...], listen: str, burst: bool, log_format: str
) -> None:
    """Keep the indexes current, and serve a search page, search and metrics over HTTP.

    A config that has never been applied is built first. Later changes to it need `ftsync apply`.
    """
    from ftsync import logs
    from ftsync.queue.supervisor import Supervisor
    from ftsync_producers.shared.changes import broker

    config = load()
    chosen = config.shards(shards)
    status = None
    with until_stopped() as stop, ExitStack() as stack:
        supervisor = Supervisor(
            config, chosen, workers, burst=burst, log_format=log_format, only=shards
        )
        _prepare(config, chosen)
        if not burst:
            from ftsync.http.server import serving

            logs.log.info(
                "Serving %s",
                stack.enter_context(
                    serving(config, chosen, listen, expect_workers=True, only=shards)
                ),
            )
        stack.enter_context(supervisor)
        logs.log.info(
            "Syncing %s through %s", counted(len(chosen), "shard"), broker.describe(config.project)
        )
        while (status := supervisor.check()) is None and not stop.wait(
            BURST_CHECK_SECONDS if burst else CHECK_SECONDS
        ):
            pass
    if status is None:  # it was told to stop
        status = EXIT_NEGATIVE if burst else 0
    raise SystemExit(status)


@click.command()
@config_option
@shards_option
@listen_option
@log_format_option
def serve(shards: tuple[int, ...], listen: str, log_format: str) -> None:
    """Serve the search page, /search/INDEX, /metrics and /healthz, with no workers."""
    from ftsync import logs
    from ftsync.http.server import serving

    config = load()
    with (
        until_stopped() as stop,
        serving(config, config.shards(shards), listen, expect_workers=False, only=shards) as url,
    ):
        logs.log.info("Serving %s", url)
        stop.wait()
