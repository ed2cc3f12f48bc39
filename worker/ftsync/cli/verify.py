"""`verify`."""

import sqlite3
from contextlib import suppress
from dataclasses import asdict
from typing import TYPE_CHECKING

import click

from ftsync.cli.common import (
    EXIT_NEGATIVE,
    config_option,
    counted,
    json_option,
    load,
    say,
    say_json,
    shards_option,
    warn,
)

if TYPE_CHECKING:
    from ftsync.sync.shard import ShardSync
    from ftsync.verdict import Verdict

MAX_UNREAD_EVENTS = 100_000


@click.command()
@config_option
@click.option("--repair", is_flag=True, help="Mend what differs.")
@shards_option
@json_option
def verify(repair: bool, shards: tuple[int, ...], as_json: bool) -> None:
    """Compare every index with its query. Exits 1 if drift remains."""
    from ftsync.admin import old_fts
    from ftsync.admin.repair import verify_shard
    from ftsync.sync.shard import ShardSync

    config, verdicts = load(), []
    for shard in config.shards(shards):
        for warning in old_fts.warnings(config, shard):
            warn(warning)
        with ShardSync(config, shard) as sync:
            verdicts += verify_shard(sync, _unread, repair)
    ok = all(verdict.ok for verdict in verdicts)
    if as_json:
        say_json(
            {
                "ok": ok,
                "drift": sum(v.drift for v in verdicts),
                "indexes": list(map(asdict, verdicts)),
            }
        )
    else:
        for verdict in verdicts:
            say(_line(verdict))
        if ok:
            say("No drift.")
        elif not repair and any(verdict.drift or verdict.damaged for verdict in verdicts):
            say("Drift remains. `ftsync verify --repair` mends it.")
    raise SystemExit(0 if ok else EXIT_NEGATIVE)


def _unread(sync: "ShardSync") -> list[bytes]:
    from redis import RedisError

    from ftsync.queue import streams
    from ftsync_producers.shared.changes import broker
    from ftsync_producers.shared.errors import StorageError

    project = sync.config.project
    with suppress(RedisError, StorageError, sqlite3.Error), broker.connect(project) as redis:
        entries = streams.direct_events(
            redis, project, sync.shard.number, sync.due().stream_cursor, MAX_UNREAD_EVENTS
        )
        return [entry.payload for entry in entries]
    return []


def _line(verdict: "Verdict") -> str:
    counts = {
        name: getattr(verdict, name)
        for name in ("missing", "stale", "orphaned", "in_flight", "failed", "repaired")
    }
    noun = ("row", "rows") if verdict.part == "replica" else ("entity", "entities")
    parts = [f"{counted(verdict.checked, *noun)} checked"]
    parts += [f"{count:,} {name.replace('_', ' ')}" for name, count in counts.items() if count]
    if verdict.examples:
        parts.append(f"such as {', '.join(map(repr, verdict.examples))}")
    subject = {"replica": "the replica of {}", "published": "{} in D1"}.get(verdict.part, "{}")
    finding = verdict.problem or f"{', '.join(parts)}."
    return f"shard {verdict.shard}: {subject.format(verdict.index)}: {finding}"
