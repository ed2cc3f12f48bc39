"""`explain`."""

from typing import TYPE_CHECKING, Any

import click

from ftsync.cli.common import config_option, json_option, load, say, say_json

if TYPE_CHECKING:
    from ftsync.plan.planner import Plan
    from ftsync.sources.d1.replica.shape import Shape


@click.command()
@config_option
@json_option
def explain(as_json: bool) -> None:
    """Show what each index watches, and how a change leads to its keys."""
    from contextlib import closing

    from ftsync.sources.d1 import planning
    from ftsync.storage.connections import open_source, source_errors
    from ftsync.sync.define import resolve_all

    config = load()
    first, shape = config.project.shard(0), None
    if first.binding:
        outlook = planning.look(config, first)
        resolved, shape = outlook.resolved, outlook.shape
    else:
        shard = config.project.local_shards()[0]
        with closing(open_source(shard)) as source, source_errors(shard):
            resolved = resolve_all(config, source)
    plans = {definition.name: plan for definition, plan in resolved}
    if as_json:
        copied = {"replica": _replica_as_json(shape)} if shape else {}
        say_json({"indexes": {name: _as_json(plan) for name, plan in plans.items()}} | copied)
        return
    for name, plan in plans.items():
        say(f"{name} (key: {', '.join(column.name for column in plan.key)})")
        for table, columns in plan.reads.items():
            say(f"  {table}: {', '.join(sorted(columns)) or 'its rows'}")
            for path in ["reconcile"] if table in plan.untraced else _paths(plan, table):
                say(f"    {path}")
        for table, cascade in plan.cascades.items():
            verb = "deleting from" if cascade.on_delete else "changing a key of"
            say(
                f"  {verb} {table} cascades: a hand-written event for that is followed by a full comparison"
            )
        for note in advice(plan):
            say(f"  Note: {note}")
    if shape:
        say(f"The replica of {first.name}")
        for table, copy in _replica_as_json(shape).items():
            say(f"  {table}: {', '.join(copy['columns'])}")
            say(f"    its events give {', '.join(copy['key'])}")
            for child in copy["cascades_to"]:
                say(f"    naming a row also fetches its rows of {child}")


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


def _replica_as_json(shape: "Shape") -> dict[str, dict[str, Any]]:
    return {
        name: {
            "columns": table.columns,
            "key": table.key_columns,
            "cascades_to": sorted({r.child for r in shape.references if r.parent == name}),
        }
        for name, table in shape.tables.items()
    }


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
