"""The SQL indexes that tracing and recomputing lack, found by trying them on a copy of the schema."""

import re
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass

from ftsync.plan.reading.lineage import Link, Term
from ftsync.plan.routing.chains import Root
from ftsync.plan.routing.routes import Route, conversion, shown
from ftsync.plan.schema import Schema, Table
from ftsync_producers.shared.sqlite.sqltext import fold_name, quote

Probe = tuple[str, Sequence[object]]
"""A statement and its values."""


@dataclass(frozen=True)
class _Candidate:
    table: str
    name: str
    terms: tuple[str, ...]

    def create(self, name: str) -> str:
        return f"CREATE INDEX {quote(name)} ON {quote(self.table)} ({', '.join(self.terms)});"


def missing(
    schema: Schema, routes: Sequence[Route], roots: Iterable[Root], recompute: Probe
) -> list[str]:
    """The statements that create them. One that SQLite would not use is left out."""
    wanted = {
        f"_ftsync_{n}": candidate
        for n, candidate in enumerate(dict.fromkeys(_candidates(schema, routes, roots)))
        if not any(_is_indexed(schema.db, candidate.table, term) for term in candidate.terms)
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
    used = {found[1] for step in steps if (found := re.search(r"INDEX (_ftsync_\d+) \(", step))}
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
    """A note for each hop that can be followed, one way or the other, only by reading a whole table."""
    notes = []
    for hop in (hop for route in routes for hop in route.hops):
        first = hop[0]
        if all(link.target.elements for link in hop):
            notes.append(
                f"no SQL index can find {first.end.table.name} by {shown(first.target)}, so a change "
                f"to {first.start.table.name} reads all of those arrays. A link table can be indexed."
            )
        elif all(conversion(k.source, k.target) and not k.source.elements for k in hop):
            notes.append(
                f"no SQL index can find {first.start.table.name} by {shown(first.source)}, because "
                f"SQLite converts that to the type of {shown(first.target)}. CAST it to that type."
            )
    return list(dict.fromkeys(notes))


def _candidates(
    schema: Schema, routes: Sequence[Route], roots: Iterable[Root]
) -> Iterator[_Candidate]:
    """Tracing looks up each hop's target. Recomputing looks up the key, and goes the other way."""

    def candidate(table: Table, terms: list[tuple[Term, str]]) -> Iterator[_Candidate]:
        if usable := [(term, sql) for term, sql in terms if term.cells and not term.elements]:
            names = dict.fromkeys(cell.column.name for term, _ in usable for cell in term.cells)
            listed = tuple(dict.fromkeys(sql for _, sql in usable))
            yield _Candidate(schema.spelling[table.name], "_".join([table.name, *names]), listed)

    for root in roots:
        yield from candidate(root.occurrence.table, [(term, _sql(term)) for term in root.key])
    for hop in (hop for route in routes for hop in route.hops):
        yield from candidate(hop[0].start.table, [(k.source, _sought(k.source, k)) for k in hop])
        yield from candidate(hop[0].end.table, [(k.target, _traced(k)) for k in hop])
        for link in hop:
            for term in map(Term.of, link.through or ()):
                yield from candidate(term.cells[0].occurrence.table, [(term, _sought(term, link))])


def _sql(term: Term) -> str:
    return term.sql()[1:-1] if len(term.parts) > 1 else term.sql()


def _sought(term: Term, link: Link) -> str:
    own = term.collation if term.cell else "BINARY"
    return _sql(term) if link.collation == own else f"{term.sql()} COLLATE {link.collation}"


def _traced(link: Link) -> str:
    kind = conversion(link.target, link.source)
    if not kind or link.source.elements or link.through:
        return _sought(link.target, link)
    cast = f"CAST({_sql(link.target)} AS {kind})"
    return cast if link.collation == "BINARY" else f"{cast} COLLATE {link.collation}"


def _is_indexed(db: sqlite3.Connection, table: str, term: str) -> bool:
    probe = f"SELECT 1 FROM main.{quote(table)} WHERE ({term}) = ?", [0]
    return any(step.startswith("SEARCH") for step in _steps(db, probe))


def _steps(db: sqlite3.Connection, probe: Probe) -> list[str]:
    try:
        return [step for *_, step in db.execute(f"EXPLAIN QUERY PLAN {probe[0]}", probe[1])]
    except sqlite3.OperationalError:  # the copy lacks a table that it could not create
        return []


def _empty_copy(schema: Schema) -> sqlite3.Connection:
    db = sqlite3.connect(":memory:")
    db.execute("PRAGMA automatic_index = OFF")
    query = "SELECT sql FROM sqlite_master WHERE sql NOT NULL AND (rootpage OR type = 'view')"
    for (sql,) in schema.db.execute(query):
        _try(db, sql)
    return db


def _try(db: sqlite3.Connection, create: str) -> None:
    """It fails for SQLite's own tables, and for what needs one of the application's functions."""
    with suppress(sqlite3.OperationalError):
        db.execute(create)
