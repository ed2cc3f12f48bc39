"""`wait`."""

import time
from typing import TYPE_CHECKING

import click

from ftsync.cli import failed
from ftsync.cli.common import (
    EXIT_NEGATIVE,
    config_option,
    json_option,
    load,
    say,
    say_json,
    shards_option,
    warn,
)

if TYPE_CHECKING:
    from ftsync.config import Config
    from ftsync.problems import Problem

LOOK_SECONDS = 2.0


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
    """Block until all that is committed so far is searchable, or recorded as failed.

    Exits 1 if an index stays behind, as a paused one does.
    """
    from ftsync import health
    from ftsync_producers.publish import waiting

    config = load()
    chosen = config.shards(shards) if shards else config.project.local_shards()
    told, looked_at = set[tuple[object, ...]](), time.monotonic()

    def look() -> list["Problem"]:
        found = [p for shard in chosen for p in health.check(config, shard.current()).problems]
        for problem in found:
            if (subject := (problem.shard, problem.index, problem.cause)) not in told:
                told.add(subject)
                warn(str(problem))
        return found

    def look_now_and_then() -> None:
        nonlocal looked_at
        if time.monotonic() - looked_at > LOOK_SECONDS:
            look()
            looked_at = time.monotonic()

    try:
        count = waiting.wait(config.project, chosen, timeout, look_now_and_then)
    except TimeoutError:
        problems = look()
        if as_json:
            say_json(
                {"caught_up": False, "problems": problems} if problems else {"caught_up": False}
            )
        raise
    _warn_if_redis_fails(config)
    problems = look()
    caught_up = not any(problem.is_lasting for problem in problems)
    failures = failed.listing([shard.current() for shard in chosen]) if count else []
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
