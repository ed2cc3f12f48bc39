"""Finds the SQL indexes that a source lacks for tracing changes and recomputing documents.

The route tags → recipe_tags → recipes looks up recipe_tags by `tag_id`, and recomputing a recipe
looks it up by `recipe_id`. Each such lookup that has no SQL index is a candidate. The candidates
are created on an empty copy of the schema, and those that SQLite then uses are recommended.
"""

import re
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass

from ftsync.plan.reading.lineage import Edge, Expression
from ftsync.plan.routing.chains import Root
from ftsync.plan.routing.routes import Route, conversion, describe
from ftsync.plan.schema import Schema, Table
from ftsync_producers.shared.sqlite.sqltext import fold_name, quote

Probe = tuple[str, Sequence[object]]
"""A statement and its values."""


@dataclass(frozen=True)
class _Candidate:
    table: str
    name: str
    exprs: tuple[str, ...]

    def create(self, name: str) -> str:
        return f"CREATE INDEX {quote(name)} ON {quote(self.table)} ({', '.join(self.exprs)});"


def missing(
    schema: Schema, routes: Sequence[Route], roots: Iterable[Root], recompute: Probe
) -> list[str]:
    """Return CREATE INDEX statements for the missing SQL indexes that SQLite would use."""
    wanted = {
        f"_ftsync_{n}": candidate
        for n, candidate in enumerate(dict.fromkeys(_candidates(schema, routes, roots)))
        if not any(_is_indexed(schema.db, candidate.table, expr) for expr in candidate.exprs)
    }
    if not wanted:
        return []
    with closing(_empty_copy(schema)) as db:
        for name, candidate in wanted.items():
            _try(db, candidate.create(name))
        for route in routes:
            db.execute(route.images.create)
        probes = [recompute, *((route.sql, ()) for route in routes)]
        steps = [step for probe in probes for step in _steps(db, probe)]
    used = {match[1] for step in steps if (match := re.search(r"INDEX (_ftsync_\d+) \(", step))}
    taken = {fold_name(name) for (name,) in schema.db.execute("SELECT name FROM sqlite_master")}
    statements = []
    for candidate in (candidate for name, candidate in wanted.items() if name in used):
        name = candidate.name
        while name in taken:
            name += "_"
        taken.add(name)
        statements.append(candidate.create(name))
    return statements


def unindexable(routes: Sequence[Route]) -> list[str]:
    """Return a note for each hop that needs a full table scan in one direction or the other."""
    notes = []
    for hop in (hop for route in routes for hop in route.hops):
        first = hop[0]
        if all(edge.target.elements for edge in hop):
            notes.append(
                f"no SQL index can find {first.end.table.name} by {describe(first.target)}, so a change "
                f"to {first.start.table.name} reads all of those arrays. Use a junction table instead."
            )
        elif all(conversion(edge.origin, edge.target) and not edge.origin.elements for edge in hop):
            notes.append(
                f"no SQL index can find {first.start.table.name} by {describe(first.origin)}, because "
                f"SQLite converts it to the type of {describe(first.target)}. CAST it to that type."
            )
    return list(dict.fromkeys(notes))


def _candidates(
    schema: Schema, routes: Sequence[Route], roots: Iterable[Root]
) -> Iterator[_Candidate]:
    """Yield an SQL index for each lookup that ftsync makes.

    Tracing looks up each hop's target. Recomputing looks up the key, and then follows the hops
    backwards, looking up each origin.
    """

    def candidate(table: Table, exprs: list[tuple[Expression, str]]) -> Iterator[_Candidate]:
        if usable := [(expr, sql) for expr, sql in exprs if expr.refs and not expr.elements]:
            names = dict.fromkeys(ref.column.name for expr, _ in usable for ref in expr.refs)
            columns = tuple(dict.fromkeys(sql for _, sql in usable))
            yield _Candidate(schema.spelling[table.name], "_".join([table.name, *names]), columns)

    for root in roots:
        yield from candidate(root.use.table, [(expr, _sql(expr)) for expr in root.key])
    for hop in (hop for route in routes for hop in route.hops):
        origins = [(edge.origin, _index_column(edge.origin, edge)) for edge in hop]
        targets = [(edge.target, _target_column(edge)) for edge in hop]
        yield from candidate(hop[0].start.table, origins)
        yield from candidate(hop[0].end.table, targets)
        for edge in hop:
            for expr in map(Expression.of, edge.through or ()):
                yield from candidate(expr.refs[0].use.table, [(expr, _index_column(expr, edge))])


def _sql(expr: Expression) -> str:
    return expr.sql()[1:-1] if len(expr.parts) > 1 else expr.sql()


def _index_column(expr: Expression, edge: Edge) -> str:
    """Return `expr` as a column of an SQL index, with the collation that the edge compares by."""
    default = expr.collation if expr.ref else "BINARY"
    return _sql(expr) if edge.collation == default else f"{expr.sql()} COLLATE {edge.collation}"


def _target_column(edge: Edge) -> str:
    """Return the SQL index column for an edge's target, with the CAST that its route adds."""
    kind = conversion(edge.target, edge.origin)
    if not kind or edge.origin.elements or edge.through:
        return _index_column(edge.target, edge)
    cast = f"CAST({_sql(edge.target)} AS {kind})"
    return cast if edge.collation == "BINARY" else f"{cast} COLLATE {edge.collation}"


def _is_indexed(db: sqlite3.Connection, table: str, expr: str) -> bool:
    probe = f"SELECT 1 FROM main.{quote(table)} WHERE ({expr}) = ?", [0]
    return any(step.startswith("SEARCH") for step in _steps(db, probe))


def _steps(db: sqlite3.Connection, probe: Probe) -> list[str]:
    try:
        return [step for *_, step in db.execute(f"EXPLAIN QUERY PLAN {probe[0]}", probe[1])]
    except sqlite3.OperationalError:  # a table could not be created in the copy
        return []


def _empty_copy(schema: Schema) -> sqlite3.Connection:
    db = sqlite3.connect(":memory:")
    db.execute("PRAGMA automatic_index = OFF")
    query = "SELECT sql FROM sqlite_master WHERE sql NOT NULL AND (rootpage OR type = 'view')"
    for (sql,) in schema.db.execute(query):
        _try(db, sql)
    return db


def _try(db: sqlite3.Connection, create: str) -> None:
    """Run a CREATE statement, and ignore a failure.

    It fails for SQLite's internal tables, and for anything that needs an application's function.
    """
    with suppress(sqlite3.OperationalError):
        db.execute(create)
