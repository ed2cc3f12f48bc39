"""The `explain` command, and the advice on slow queries that `apply` prints too."""

from typing import TYPE_CHECKING, Any

import click

from ftsync.cli import options
from ftsync.cli.output import say, say_json

if TYPE_CHECKING:
    from ftsync.plan.planner import Plan


@click.command()
@options.config
@options.as_json
def explain(as_json: bool) -> None:
    """Show what each index reads, and how its changes are traced."""
    from ftsync.sources.registry import source_of
    from ftsync.sync.define import resolve_all

    config = options.load_config()
    first = config.project.shard(0)
    source = source_of(config, first if first.is_replica else config.project.local_shards()[0])
    with source.planning() as db:
        plans = {definition.name: plan for definition, plan in resolve_all(config, db)}
    extra_keys, extra_lines = source.explain()
    if as_json:
        say_json({"indexes": {name: _as_json(plan) for name, plan in plans.items()}} | extra_keys)
        return
    for name, plan in plans.items():
        say(f"{name} (key: {', '.join(column.name for column in plan.key)})")
        for table, columns in plan.reads.items():
            say(f"  {table}: {', '.join(sorted(columns)) or 'its rows'}")
            for path in ["reconcile"] if table in plan.untraced else _paths(plan, table):
                say(f"    {path}")
        for table, cascade in plan.cascades.items():
            verb = "deleting from" if cascade.on_delete else "changing a key of"
            cost = "a hand-written event for that is followed by a full comparison"
            say(f"  {verb} {table} cascades: {cost}")
        for note in advice(plan):
            say(f"  Note: {note}")
    for line in extra_lines:
        say(line)


def advice(plan: "Plan") -> list[str]:
    notes = [
        f"every change to {table} means a reconcile, because {why}."
        for table, why in plan.untraced.items()
    ]
    notes += [f"an SQL index is missing: {statement}" for statement in plan.missing_indexes]
    notes += plan.unindexable
    if plan.scans and not plan.missing_indexes and plan.untraced.keys() != plan.reads.keys():
        notes.append(
            "SQLite reads a whole table even for one key. Aggregate in correlated subqueries rather "
            "than in joined ones, write EXISTS for IN, EXCEPT and INTERSECT, and LEFT JOIN for RIGHT."
        )
    return notes


def _paths(plan: "Plan", table: str) -> list[str]:
    return [route.path for route in plan.routes[table]]


def _as_json(plan: "Plan") -> dict[str, Any]:
    tables = {
        table: {
            "columns": sorted(columns),
            "paths": _paths(plan, table),
            "untraced": plan.untraced.get(table),
        }
        for table, columns in plan.reads.items()
    }
    return {
        "key": [column.name for column in plan.key],
        "tables": tables,
        "cascades": sorted(plan.cascades),
        "full_scan": plan.scans,
        "missing_indexes": plan.missing_indexes,
    }
