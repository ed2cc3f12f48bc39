"""The tables that a query's keys come from, and the WHERE conditions that read only those tables.

Workers store this while the query still runs. If a change to another table breaks the query, they
can still tell which entities have been deleted or unpublished.
"""

from collections.abc import Iterator

from msgspec import Struct
from sqlglot import exp

from ftsync.plan.planner import Plan
from ftsync.plan.reading.syntax import UntraceableError, parse, substitute
from ftsync.plan.schema import Schema
from ftsync_producers.shared.sqlite.sqltext import fold_name, quote


class KeyTable(Struct, frozen=True):
    """A table that a query's keys come from. The SQL in `key` and `conditions` calls it `t`."""

    relation: str
    key: tuple[str, ...]
    conditions: tuple[str, ...]
    """The conjuncts of the query's WHERE that read only this table."""


def own_tables(schema: Schema, plan: Plan) -> list[KeyTable]:
    """Return the tables whose rows supply all of the query's keys, or [] if that is unknown."""
    if not all(keys.table for keys in plan.key_lists):
        return []
    return [
        KeyTable(keys.relation, keys.key, tuple(_conditions(schema, plan, keys.table or "")))
        for keys in plan.key_lists
    ]


def _conditions(schema: Schema, plan: Plan, table: str) -> Iterator[str]:
    """Yield the SQL of each conjunct of the query's WHERE that reads only `table`.

    Yields nothing unless the query is a plain SELECT that names the table once, in its own FROM
    clause.
    """
    try:
        select = parse(plan.statement.sql)
    except UntraceableError:
        return
    uses = [use for use in select.find_all(exp.Table) if fold_name(use.name) == table]
    if not isinstance(select, exp.Select) or select.ctes or plan.statement.views or len(uses) != 1:
        return
    is_outer = any(join.side in ("RIGHT", "FULL") for join in select.find_all(exp.Join))
    if uses[0].parent_select is not select or is_outer or not (where := select.args.get("where")):
        return
    aliases, names = ("", fold_name(uses[0].alias_or_name)), schema.table(table).columns
    for part in where.this.flatten() if isinstance(where.this, exp.And) else [where.this]:
        refs = list(part.find_all(exp.Column))
        is_local = all(fold_name(c.table) in aliases and fold_name(c.name) in names for c in refs)
        # Qualify every column, because SQLite reads an unknown quoted name as a string.
        qualified = [(column, f"t.{quote(column.name)}") for column in refs]
        if is_local and not part.find(exp.Query) and (pieces := substitute(part, qualified)):
            yield "".join(pieces)
