"""Builds the plan for an index's query.

Take this query, whose key is `id`:

    SELECT r.id, group_concat(t.name) AS tags
    FROM recipes r
    LEFT JOIN recipe_tags rt ON rt.recipe_id = r.id
    LEFT JOIN tags t ON t.id = rt.tag_id
    GROUP BY r.id

`statement` asks SQLite which columns the query reads. `reading` parses the query, and finds three
table uses and the join edges tags → recipe_tags and recipe_tags → recipes. `routing` follows the
edges from each table to the key, and writes a route for each. When tag 7 is renamed, the route
tags → recipe_tags → recipes selects the ids of the recipes with that tag, and `Plan.select`
recomputes their documents.

The parser is checked against SQLite. If SQLite reads a table that the parser missed, or a table has
no route, that table is untraced: every change to it causes a reconcile.
"""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from sqlglot import exp

from ftsync.errors import QueryError
from ftsync.plan import costs
from ftsync.plan.key_filter import MAX_PARAMETERS, key_filter
from ftsync.plan.names import find_column
from ftsync.plan.reading import reader
from ftsync.plan.reading.lineage import Lineage
from ftsync.plan.reading.obstacles import Cause, Obstacle
from ftsync.plan.reading.syntax import UntraceableError, parse
from ftsync.plan.routing import chains, sql_indexes
from ftsync.plan.routing.cascades import Cascade, find_cascades
from ftsync.plan.routing.chains import Root
from ftsync.plan.routing.images import ImageTable, make_image_table
from ftsync.plan.routing.key_list import KeyList
from ftsync.plan.routing.routes import Route, make_route
from ftsync.plan.schema import Column, Schema
from ftsync.plan.statement import Statement, inspect, output_column
from ftsync_producers.shared.changes.watch import WatchedColumns, WatchList
from ftsync_producers.shared.sqlite.database import schema_version
from ftsync_producers.shared.sqlite.sqltext import quote
from ftsync_producers.shared.values import Key, Value

# Keys recomputed by one statement. This many spread the statement's fixed cost.
BATCH_SIZE = 256
# A smaller number of keys, so that a new edit waits only milliseconds behind them.
SLICE_SIZE = 32

Query = tuple[str, tuple[str, ...]]
"""An index's SELECT, and its key."""


@dataclass(frozen=True)
class Plan:
    """What ftsync needs to know to keep one query's documents in sync."""

    statement: Statement
    key: tuple[Column, ...]
    fields: tuple[str, ...]
    """The query's other columns, in order."""
    reads: Mapping[str, frozenset[str]]
    """The columns that the query reads, by table."""
    routes: Mapping[str, Sequence[Route]]
    untraced: Mapping[str, str]
    """The tables whose every change causes a reconcile, each with the reason."""
    cascades: Mapping[str, Cascade]
    key_lists: tuple[KeyList, ...]
    """Together, these list every key of the query."""
    key_images: ImageTable
    """A temporary table with the key's columns, for keys that an event names directly."""
    has_integer_key: bool
    """The key is one column that can only contain integers."""
    fingerprint: str
    """Changes with the definition of any table or view that the query reads."""
    scans: bool
    """Restricting the query to a few keys still reads a whole table."""
    missing_indexes: Sequence[str]
    """A CREATE INDEX statement for each SQL index that the source should have."""
    unindexable: Sequence[str]
    """A note for each of the query's joins that no SQL index can serve."""

    @property
    def key_order(self) -> str:
        """A hash of the order in which keys are listed.

        A saved cursor is valid only for that order.
        """
        pages = "\0".join(keys.page(first=False) for keys in self.key_lists)
        return hashlib.sha256(pages.encode()).hexdigest()[:16]

    @property
    def batch_size(self) -> int:
        return MAX_PARAMETERS // len(self.key) // 2 if self.scans else BATCH_SIZE

    @property
    def slice_size(self) -> int:
        return self.batch_size if self.scans else SLICE_SIZE

    def select(self, keys: Sequence[Key], fields: bool = True) -> tuple[str, list[Value]]:
        """Return SQL that selects these entities' keys and then their fields, and its values."""
        key = [column.name for column in self.key]
        return _select(self.statement, key, self.fields if fields else (), keys)


@dataclass
class _Tracing:
    """Collects the results of tracing each reading of a query. See `Lineage`."""

    routes: list[Route] = field(default_factory=list)
    untraced: dict[str, str] = field(default_factory=dict)
    roots: list[Root | None] = field(default_factory=list)
    """The root of each reading, or None for a reading that has no root."""

    def key_lists(self, statement: Statement, names: Sequence[str]) -> tuple[KeyList, ...]:
        """List keys from the root tables where that is safe, or else from the query itself."""
        roots = [root for root in self.roots if root]
        exprs = [expr for root in roots for expr in root.key]
        # Only plain expressions can be listed from a table. Any other may turn a NULL into a key,
        # or fail on a row that the query leaves out. Their inputs must also be typed: a cursor
        # cannot tell 2 from 2.0, and an expression may make two keys of those values.
        computed = [ref for expr in exprs if not expr.ref for ref in expr.refs]
        has_untyped_input = any(ref.column.affinity == "BLOB" for ref in computed)
        is_listable = all(expr.plain for expr in exprs) and not has_untyped_input
        if len(roots) == len(self.roots) and is_listable:
            return tuple(dict.fromkeys(map(KeyList.of_root, roots)))
        mixed = len(roots) < len(self.roots) or any(expr.from_compound for expr in exprs)
        return (KeyList.of_query(statement.relation, names, mixed),)


def make_plan(schema: Schema, query: str, key: Sequence[str]) -> Plan:
    """Plan a query. Raises QueryError for a query that cannot be kept in sync at all."""
    statement = inspect(schema, query)
    names = [find_column(statement.columns, name, "key", "a column of the query") for name in key]
    reads = {table: set(columns) for table, columns in statement.reads.items()}
    key_columns = tuple(output_column(schema, statement, name) for name in names)
    tracing, seen = _Tracing(), set()
    try:
        for lineage in reader.read(schema, statement.sql):
            if len(lineage.outputs) != len(statement.columns):
                raise UntraceableError("the planner and SQLite count its columns differently")
            _trace(lineage, statement, key_columns, tracing)
            for use in lineage.uses:
                seen.add(use.table.name)
                reads.setdefault(use.table.name, set())
            for ref in lineage.join_columns:
                reads[ref.use.table.name].add(ref.column.name)
        reason = "SQLite reads it in a way that the planner did not see"
    except UntraceableError as error:
        tracing, seen, reason = _Tracing(roots=[None]), set(), str(error)
    for table in reads.keys() - seen:
        tracing.untraced[table] = reason
        reads[table] |= schema.table(table).columns.keys()
    routes = [route for route in tracing.routes if route.table not in tracing.untraced]
    fields = tuple(name for name in statement.columns if name not in names)
    definitions = [schema.table_sql[t] for t in sorted(reads)]
    definitions += [schema.views[view] for view in sorted(statement.views)]
    if statement.reads_rowid:
        definitions.append(str(schema_version(schema.db)))  # VACUUM increases this
    sample = _select(statement, names, fields, [(0,) * len(names), (1,) * len(names)])
    return Plan(
        statement=statement,
        key=key_columns,
        fields=fields,
        reads={t: frozenset(schema.table(t).with_inputs(reads[t])) for t in sorted(reads)},
        routes={t: list(dict.fromkeys(r for r in routes if r.table == t)) for t in reads},
        untraced=tracing.untraced,
        cascades=find_cascades(schema, reads, routes, tracing.untraced),
        key_lists=tracing.key_lists(statement, names),
        key_images=make_image_table(key_columns),
        has_integer_key=all(root and root.is_rowid for root in tracing.roots),
        fingerprint=hashlib.sha256("\0".join(definitions).encode()).hexdigest(),
        scans=costs.scans_a_table(schema.db, *sample),
        missing_indexes=sql_indexes.missing(schema, routes, filter(None, tracing.roots), sample),
        unindexable=sql_indexes.unindexable(routes),
    )


def plannable(schema: Schema, queries: Iterable[Query]) -> list[Plan]:
    """Return the plans of these queries, skipping any query that cannot be planned."""
    plans = []
    for query in queries:
        with suppress(QueryError):
            plans.append(make_plan(schema, *query))
    return plans


def watch_for(plans: Iterable[Plan]) -> WatchList:
    """Return the watch list: what writers must report so that these plans can trace changes."""
    watch: WatchList = {}
    for plan in plans:
        for table in sorted({*plan.reads, *plan.cascades}):
            watched = watch.get(table, WatchedColumns())
            join_columns = {c for route in plan.routes.get(table, ()) for c in route.images.columns}
            reads = {tuple(sorted(plan.reads[table]))} if table in plan.reads else set()
            referenced = plan.cascades[table].on_update_of if table in plan.cascades else ()
            watch[table] = WatchedColumns(
                tuple(sorted({*watched.join_columns, *join_columns})),
                tuple(sorted({*watched.reads, *reads})),
                tuple(sorted({*watched.referenced, *referenced})),
            )
    return watch


def is_watched(plan: Plan, watch: WatchList) -> bool:
    """Whether writers that follow `watch` report every change that matters to `plan`."""
    return all(
        table in watch and any(columns <= set(read) for read in watch[table].reads)
        for table, columns in plan.reads.items()
    )


def _trace(
    lineage: Lineage, statement: Statement, key_columns: Sequence[Column], tracing: _Tracing
) -> None:
    """Add a route to `tracing` for each table use in one reading, or else the reason it has none."""
    key = [lineage.outputs[statement.columns.index(column.name)] for column in key_columns]
    for ref in (expr.ref for expr in key if expr and expr.ref):
        if ref.use.table.is_implicit_rowid(ref.column):
            raise QueryError(
                f"the key is the rowid of {ref.use.table.name}, which VACUUM can renumber. "
                "Use an INTEGER PRIMARY KEY or another unique column."
            )
    root, query = chains.find_root(lineage, key), parse(statement.sql)
    tracing.roots.append(root)
    selected = _selected(query, key_columns)
    barrier = _barrier(root, key_columns, selected) if root else Obstacle(selected, Cause.KEY)
    for tree in chains.find_trees(lineage, root) if root and not barrier else [{}]:
        for use in lineage.uses:
            if root and use in tree:
                tracing.routes.append(make_route(use, tree[use], root))
            elif use.table.name not in tracing.untraced:
                obstacle = barrier or chains.obstacle_of(use, lineage, tree)
                tracing.untraced[use.table.name] = str(obstacle)


def _selected(query: exp.Expr, key_columns: Sequence[Column]) -> exp.Expr:
    """Return the aliased expression that gives the key, or else the whole query, for a message."""
    names = {column.name for column in key_columns}
    aliases = (item for item in query.find_all(exp.Alias) if item.alias in names)
    return next((item.this for item in aliases), query)


def _barrier(root: Root, key_columns: Sequence[Column], selected: exp.Expr) -> Obstacle | None:
    """Return the obstacle, if any, that lets a root row affect documents with other keys."""
    for expr, column in zip(root.key, key_columns, strict=True):
        if expr.barrier:
            return expr.barrier
        # Values that were merged, as 'a' and 'A' are under NOCASE, would give different keys.
        if expr.merged and expr.collation not in ("BINARY", column.collation):
            return Obstacle(selected, Cause.SPELLING)
    return None


def _select(
    statement: Statement, key: Sequence[str], fields: Sequence[str], keys: Sequence[Key]
) -> tuple[str, list[Value]]:
    columns = [f"q.{quote(name)}" for name in (*key, *fields)]
    condition, values = key_filter(columns[: len(key)], keys)
    return f"SELECT {', '.join(columns)} FROM {statement.relation} AS q WHERE {condition}", values
