"""The planner's model of a query: table uses, expressions over their columns, and join edges.

    SELECT r.id, rt.tag_id FROM recipes r LEFT JOIN recipe_tags rt ON rt.recipe_id = r.id

This query has two table uses, `r` and `rt`. Each side of its equality is an expression made of one
column reference. A row of recipe_tags affects the result only together with a recipe that satisfies
the equality, so there is an edge from `rt.recipe_id` to `r.id`. There is no edge the other way,
because the LEFT JOIN keeps a recipe that has no tags. An inner join would give both edges.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

from ftsync.plan.reading.obstacles import Cause, Obstacle
from ftsync.plan.schema import Column, Table
from ftsync_producers.shared.sqlite.sqltext import quote


@dataclass(frozen=True, eq=False)
class TableUse:
    """One use of a table in a query. A table that is joined to itself has two uses."""

    table: Table
    default_obstacle: Obstacle
    """What to report if this use has no route to the key, and no one clause is to blame."""


@dataclass(frozen=True)
class ColumnRef:
    """A column of one table use."""

    use: TableUse
    column: Column


@dataclass(frozen=True, eq=False)
class JsonElement:
    """The `value` column of one call of `json_each`, which stands for each element in turn."""

    arguments: tuple["Expression", ...]


@dataclass(frozen=True)
class Expression:
    """A deterministic expression over columns, and what the query has done to its value so far.

    Unlike the parser's `exp.Expr`, it is resolved through aliases, subqueries and views down to the
    columns of real tables.
    """

    parts: tuple[str | ColumnRef | JsonElement, ...]
    """The expression's SQL, with column references and JSON elements in place of column names."""
    affinity: str | None = None
    collation: str = "BINARY"
    nullable: bool = True
    barrier: Obstacle | None = None
    """A clause that lets a row affect results in which this expression has another value.

    A LIMIT is a barrier, since one row can push out another. So is an aggregate or window that
    mixes rows with different values. No edge can start at an expression with a barrier.
    """
    optional: bool = False
    """The value may be NULL because a row is missing, as on the far side of an outer join."""
    from_compound: bool = False
    """The value passed through a compound SELECT, whose other branches compute it differently."""
    comparable: bool = True
    """SQLite is known to compare the value by the `affinity` and `collation` given here."""
    merged: bool = False
    """Rows with equal values may have been merged into one, or made peers in a window."""
    plain: bool = True
    """The expression only casts, concatenates, adds, subtracts or multiplies its columns.

    It therefore never fails, and it is NULL if any of its columns is NULL.
    """

    @classmethod
    def of(cls, ref: ColumnRef) -> "Expression":
        column = ref.column
        return cls((ref,), column.affinity, column.collation, nullable=not column.not_null)

    @property
    def ref(self) -> ColumnRef | None:
        """The column reference, if the expression is just one column."""
        only = self.parts[0] if len(self.parts) == 1 else None
        return only if isinstance(only, ColumnRef) else None

    @property
    def elements(self) -> list[JsonElement]:
        return list(dict.fromkeys(part for part in self.parts if isinstance(part, JsonElement)))

    @property
    def refs(self) -> list[ColumnRef]:
        within = [ref for e in self.elements for expr in e.arguments for ref in expr.refs]
        return [part for part in self.parts if isinstance(part, ColumnRef)] + within

    @property
    def uses(self) -> frozenset[TableUse]:
        return frozenset(ref.use for ref in self.refs)

    @property
    def is_of_one_row(self) -> bool:
        return len(self.uses) == 1 and len(self.elements) < 2

    @property
    def has_spellings(self) -> bool:
        """Whether equal values may differ, as 'a' and 'A' do under NOCASE, or 2 and 2.0."""
        if self.affinity is None and any(c.column.affinity in ("BLOB", "REAL") for c in self.refs):
            return True
        return self.collation != "BINARY" or self.affinity == "BLOB"

    @property
    def is_aggregate(self) -> bool:
        """Whether this is an aggregate's value, which may come from any of the aggregated rows.

        For example, `min(t.a)` and `max(t.b)` need not come from the same row of `t`.
        """
        return self.barrier is not None and self.barrier.cause is Cause.AGGREGATE

    def sql(self, alias: str = "", element: str = "") -> str:
        """Return SQL in which the table is called `alias`, and the JSON element is `element`."""
        prefix = alias and f"{alias}."
        return self.render(lambda ref: prefix + quote(ref.column.name), lambda _: element)

    def render(self, ref: Callable[[ColumnRef], str], element: Callable[[JsonElement], str]) -> str:
        """Return the expression as text, using the given functions to write its inputs."""
        parts = (ref(part) if isinstance(part, ColumnRef) else part for part in self.parts)
        return "".join(element(part) if isinstance(part, JsonElement) else part for part in parts)


@dataclass(frozen=True)
class Edge:
    """A directed join edge between two table uses.

    A row of `start` can affect the result only together with a row of `end` for which `target`
    equals `origin`. So a change to a row of `start` can be followed to those rows of `end`.
    """

    origin: Expression
    target: Expression
    collation: str
    operator: str = "="
    through: tuple[ColumnRef, ColumnRef] | None = None
    """Set for an edge that passes through any number of rows of a recursive CTE's table.

    Each of those rows is found by the first column, and leads to the next by the second.
    """

    @property
    def start(self) -> TableUse:
        return self.origin.refs[0].use

    @property
    def end(self) -> TableUse:
        return self.target.refs[0].use

    @property
    def columns(self) -> tuple[ColumnRef, ColumnRef] | None:
        """The origin and target columns, if the edge is a simple equality of two columns."""
        origin, target = self.origin.ref, self.target.ref
        is_simple = self.operator == "=" and not self.through
        return (origin, target) if origin and target and is_simple else None


@dataclass(frozen=True)
class Gap:
    """A clause that relates `start` to `others`, but may have given no edge between them.

    Gaps are used only to tell the user which clause keeps a table from being traced.
    """

    start: TableUse
    others: frozenset[TableUse] | None
    """None stands for every other table use."""
    obstacle: Obstacle


@dataclass
class Relation:
    """The columns of a table or a SELECT. None stands for a value that cannot be traced."""

    columns: list[tuple[str, Expression | None]]
    uses: frozenset[TableUse] = frozenset()
    """The table uses in FROM, at any depth. A condition on this relation filters their rows."""
    hidden: dict[str, Expression | None] = field(default_factory=dict)
    """Columns that `*` leaves out, such as the rowid."""


@dataclass
class Lineage:
    """One reading of a query, in which each compound SELECT is replaced by one of its branches."""

    uses: list[TableUse] = field(default_factory=list)
    edges: list[Edge] = field(default_factory=list)
    alternatives: list[list[list[Edge]]] = field(default_factory=list)
    """For each OR, the edges of each of its branches. At least one branch's edges apply."""
    gaps: list[Gap] = field(default_factory=list)
    join_columns: list[ColumnRef] = field(default_factory=list)
    """The columns that USING and NATURAL joins read."""
    outputs: list[Expression | None] = field(default_factory=list)

    def blame(self, since: int, obstacle: Obstacle) -> None:
        """Report `obstacle` for any table use in `uses[since:]` that turns out to have no route."""
        self.gaps[:0] = [Gap(use, None, obstacle) for use in self.uses[since:]]

    def equal_columns(self, ref: ColumnRef) -> list[ColumnRef]:
        """Return `ref`, then each column that the joins force to have exactly the same value."""
        pairs = [edge.columns for edge in self.edges if edge.collation == "BINARY"]
        equal = [ref]
        for member in equal:
            equal.extend(
                target
                for origin, target in filter(None, pairs)
                if origin == member
                and target not in equal
                and origin.column.affinity == target.column.affinity
                and (target, origin) in pairs
            )
        return equal
