"""The commands that report the workers' progress: `status` and `wait`."""

import time
from contextlib import ExitStack
from typing import TYPE_CHECKING

import click

from ftsync.cli import failed, options
from ftsync.cli.output import EXIT_NEGATIVE, say, say_json, warn
from ftsync.cli.run import until_stopped

if TYPE_CHECKING:
    from ftsync.config import Config
    from ftsync.observe.status import ShardStatus
    from ftsync.problems import Problem

WATCH_SECONDS = 1.0
HEALTH_CHECK_SECONDS = 2.0

# The fields of ShardStatus and Health that `status --json` leaves out.
_PRIVATE = {"health", "counts", "stream_cursor", "report"}
_PRIVATE_HEALTH = {"index_lag_seconds", "unsent", "unsent_seconds"}


@click.command()
@options.config
@click.option(
    "--watch", is_flag=True, help="Refresh every second. With --json, print a line each time."
)
@options.shards
@options.as_json
def status(watch: bool, shards: tuple[int, ...], as_json: bool) -> None:
    """Show each shard's lag, backlog, workers and failures."""
    from rich.console import Console
    from rich.live import Live

    from ftsync.observe.status import read_status
    from ftsync.observe.status_view import History, render
    from ftsync.sources.registry import source_of
    from ftsync_producers.shared.changes import broker

    config = options.load_config()
    selected, history = config.shards(shards), History() if watch else None
    # Describe the capture of a shard that is the application's own file, if there is such a shard.
    shard = min(config.project.shards, key=lambda shard: shard.is_replica)
    capture = source_of(config, shard).describe_capture()
    console = Console(highlight=False, markup=False, emoji=False)
    with broker.connect(config.project) as redis, until_stopped() as stop, ExitStack() as stack:
        redraw = watch and console.is_terminal and not as_json
        live = stack.enter_context(Live(console=console, auto_refresh=False)) if redraw else None
        while True:
            current = read_status(config, selected, redis)
            if as_json:
                shards_json = list(map(_as_json, current.shards))
                say_json(vars(current) | {"capture": capture, "shards": shards_json})
            elif live:
                live.update(render(current, capture, history), refresh=True)
            else:
                console.print(render(current, capture, history))
            if not watch or stop.wait(WATCH_SECONDS):
                break


def _as_json(shard: "ShardStatus") -> dict[str, object]:
    fields = _without(shard, _PRIVATE)
    fields |= {"shadow_bytes": shard.report.shadow_bytes, "warnings": shard.report.warnings}
    fields |= _without(shard.health, _PRIVATE_HEALTH)
    return fields | {"error": shard.error} | shard.report.fields


def _without(record: object, private: set[str]) -> dict[str, object]:
    return {name: value for name, value in vars(record).items() if name not in private}


@click.command()
@options.config
@click.option(
    "--timeout", type=click.FloatRange(0), metavar="SECONDS", help="Exit 1 after this long."
)
@options.shards
@options.as_json
def wait(timeout: float | None, shards: tuple[int, ...], as_json: bool) -> None:
    """Wait until every change committed so far is searchable.

    A change that is recorded as failed is not waited for. Exits 1 if an index stays behind, for
    example because it is paused.
    """
    from ftsync import health
    from ftsync_producers.publish import waiting

    config = options.load_config()
    selected = config.shards(shards) if shards else config.project.local_shards()
    reported, checked_at = set[tuple[object, ...]](), time.monotonic()

    def check_health() -> list["Problem"]:
        current = [p for shard in selected for p in health.check(config, shard.current()).problems]
        for problem in current:
            if (identity := (problem.shard, problem.index, problem.cause)) not in reported:
                reported.add(identity)
                warn(str(problem))
        return current

    def check_periodically() -> None:
        nonlocal checked_at
        if time.monotonic() - checked_at > HEALTH_CHECK_SECONDS:
            check_health()
            checked_at = time.monotonic()

    try:
        count = waiting.wait(config.project, selected, timeout, check_periodically)
    except TimeoutError:
        problems = check_health()
        if as_json:
            say_json({"caught_up": False} | ({"problems": problems} if problems else {}))
        raise
    _warn_if_redis_fails(config)
    problems = check_health()
    caught_up = not any(problem.is_lasting for problem in problems)
    failures = failed.listing([shard.current() for shard in selected]) if count else []
    if as_json:
        report = {"caught_up": caught_up, "failed": count, "failures": failures}
        say_json(report | {"problems": problems} if problems else report)
    else:
        failed.summarize(failures)
        say("Caught up." if caught_up else "Not caught up.")
    raise SystemExit(0 if caught_up else EXIT_NEGATIVE)


def _warn_if_redis_fails(config: "Config") -> None:
    from redis import RedisError

    from ftsync.queue.probe import probe
    from ftsync_producers.shared.changes import broker

    if config.project.redis_url:
        try:
            with broker.connect(config.project) as redis:
                probe(redis, config.project)
        except RedisError as error:
            warn(f"Redis cannot be used: {broker.explain(error)}. Direct events are not covered.")
