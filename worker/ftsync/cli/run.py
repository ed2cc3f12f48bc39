"""The long-running commands: `run` and `serve`."""

import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

import click

from ftsync.cli import options
from ftsync.cli.output import EXIT_NEGATIVE, counted

if TYPE_CHECKING:
    from ftsync.config import Config
    from ftsync_producers.shared.config.project import Shard

CHECK_SECONDS = 0.5
BURST_CHECK_SECONDS = 0.02


@contextmanager
def until_stopped() -> Iterator[threading.Event]:
    """Yield an event that is set by SIGTERM, SIGHUP or Ctrl-C."""
    from ftsync_producers.shared.sqlite import kept_files

    kept_files.allow_closing()
    stop = threading.Event()
    numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # `nohup` ignores it on purpose
        numbers.append(signal.SIGHUP)
    # Set the event from a thread, because the handler may interrupt `wait` while `wait` holds the
    # event's lock.
    earlier = {
        n: signal.signal(n, lambda *_: threading.Thread(target=stop.set).start()) for n in numbers
    }
    try:
        yield stop
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


def _prepare(config: "Config", shards: Sequence["Shard"]) -> None:
    """Set up the shards that were never applied. Workers then backfill them while search answers."""
    from ftsync.admin import apply, old_fts
    from ftsync.cli.apply import description, notes_of
    from ftsync.logs import log

    # Skip a missing source if other shards are present: the workers report it as that shard's
    # fault. If every source is missing, `begin_all` raises the error.
    present = [s for s in shards if s.is_replica or s.source.exists() or s.index_file.exists()]
    new = [s for s in present if not apply.was_applied(config, s)] if present else shards
    proposals = apply.begin_all(config, new)
    for line in description(proposals, notes_of(proposals)):
        log.info("%s", line)
    for shard in (shard for shard in shards if shard not in new):
        for warning in old_fts.warnings(config, shard):
            log.warning("%s", warning)


@click.command()
@options.config
@click.option(
    "--workers",
    type=click.IntRange(1, 256),
    help="The number of worker processes. Default: one for each shard, up to the number of cores.",
)
@options.shards
@options.listen
@click.option("--burst", is_flag=True, help="Exit once caught up, and serve no HTTP.")
@options.log_format
def run(
    workers: int | None, shards: tuple[int, ...], listen: str, burst: bool, log_format: str
) -> None:
    """Keep the indexes current, and serve searches.

    It serves the search page, the search API and the metrics over HTTP.

    A config that has never been applied is applied first. After you change the config, run
    `ftsync apply`.
    """
    from ftsync.logs import log
    from ftsync.queue.supervisor import Supervisor
    from ftsync_producers.shared.changes import broker

    config = options.load_config()
    chosen = config.shards(shards)
    with until_stopped() as stop, ExitStack() as stack:
        supervisor = Supervisor(
            config, chosen, workers, burst=burst, log_format=log_format, only=shards
        )
        _prepare(config, chosen)
        if not burst:
            from ftsync.http.server import serving

            server = serving(config, chosen, listen, expect_workers=True, only=shards)
            log.info("Serving %s", stack.enter_context(server))
        stack.enter_context(supervisor)
        redis = broker.describe(config.project)
        log.info("Syncing %s through %s", counted(len(chosen), "shard"), redis)
        pause = BURST_CHECK_SECONDS if burst else CHECK_SECONDS
        while (status := supervisor.check()) is None and not stop.wait(pause):
            pass
    if status is None:  # stopped by a signal
        status = EXIT_NEGATIVE if burst else 0
    raise SystemExit(status)


@click.command()
@options.config
@options.shards
@options.listen
@options.log_format
def serve(shards: tuple[int, ...], listen: str, log_format: str) -> None:
    """Serve searches, and run no workers.

    It serves the search page, /search/INDEX, /metrics and /healthz.
    """
    from ftsync.http.server import serving
    from ftsync.logs import log

    config = options.load_config()
    server = serving(config, config.shards(shards), listen, expect_workers=False, only=shards)
    with until_stopped() as stop, server as url:
        log.info("Serving %s", url)
        stop.wait()
