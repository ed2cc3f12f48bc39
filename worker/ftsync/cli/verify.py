"""The `verify` command."""

import sqlite3
from contextlib import suppress
from dataclasses import asdict
from typing import TYPE_CHECKING

import click

from ftsync.cli import options
from ftsync.cli.output import EXIT_NEGATIVE, counted, say, say_json, warn

if TYPE_CHECKING:
    from ftsync.sync.shard import ShardSync
    from ftsync.verdict import Verdict

MAX_UNREAD_EVENTS = 100_000


@click.command()
@options.config
@click.option("--repair", is_flag=True, help="Repair the differences.")
@options.shards
@options.as_json
def verify(repair: bool, shards: tuple[int, ...], as_json: bool) -> None:
    """Compare every index with its query. Exits 1 if drift remains."""
    from ftsync.admin import old_fts
    from ftsync.admin.repair import verify_shard
    from ftsync.sync.shard import ShardSync

    config, verdicts = options.load_config(), []
    for shard in config.shards(shards):
        for warning in old_fts.warnings(config, shard):
            warn(warning)
        with ShardSync(config, shard) as sync:
            verdicts += verify_shard(sync, _unread, repair)
    ok = all(verdict.ok for verdict in verdicts)
    if as_json:
        drift = sum(verdict.drift for verdict in verdicts)
        say_json({"ok": ok, "drift": drift, "indexes": list(map(asdict, verdicts))})
    else:
        for verdict in verdicts:
            say(_line(verdict))
        if ok:
            say("No drift.")
        elif not repair and any(verdict.drift or verdict.damaged for verdict in verdicts):
            say("Drift remains. `ftsync verify --repair` fixes it.")
    raise SystemExit(0 if ok else EXIT_NEGATIVE)


def _unread(sync: "ShardSync") -> list[bytes]:
    """Return the direct events that are still on the stream, or none if they cannot be read."""
    from redis import RedisError

    from ftsync.queue import streams
    from ftsync_producers.shared.changes import broker
    from ftsync_producers.shared.errors import StorageError

    project = sync.config.project
    with suppress(RedisError, StorageError, sqlite3.Error), broker.connect(project) as redis:
        shard, cursor = sync.shard.number, sync.due().stream_cursor
        entries = streams.direct_events(redis, project, shard, cursor, MAX_UNREAD_EVENTS)
        return [entry.payload for entry in entries]
    return []


def _line(verdict: "Verdict") -> str:
    names = "missing", "stale", "orphaned", "in_flight", "failed", "repaired"
    counts = {name: getattr(verdict, name) for name in names}
    noun = ("row", "rows") if verdict.part == "replica" else ("entity", "entities")
    parts = [f"{counted(verdict.checked, *noun)} checked"]
    parts += [f"{count:,} {name.replace('_', ' ')}" for name, count in counts.items() if count]
    if verdict.examples:
        parts.append(f"such as {', '.join(map(repr, verdict.examples))}")
    subject = {"replica": "the replica of {}", "published": "{} in D1"}.get(verdict.part, "{}")
    finding = verdict.problem or f"{', '.join(parts)}."
    return f"shard {verdict.shard}: {subject.format(verdict.index)}: {finding}"
