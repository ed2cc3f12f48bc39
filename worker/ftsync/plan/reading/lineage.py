"""The vocabulary of tracing: uses of tables, the values drawn from them, and links between them."""

from collections.abc import Callable
from dataclasses import dataclass, field

from ftsync.plan.reading.obstacles import Cause, Obstacle
from ftsync.plan.schema import Column, Table
from ftsync_producers.shared.sqlite.sqltext import quote


@dataclass(frozen=True, eq=False)
class TableUse:
    """One use of a table. A table that is used twice has two."""

    table: Table
    default_obstacle: Obstacle
    """What to report if no clause in particular keeps it from the key."""


@dataclass(frozen=True)
class ColumnRef:
    use: TableUse
    column: Column


@dataclass(frozen=True, eq=False)
class JsonElement:
    """Each `value` of one call of `json_each`."""

    arguments: tuple["Expression", ...]


@dataclass(frozen=True)
class Expression:
    """A deterministic expression of columns, with what is known of how it came about."""

    parts: tuple[str | ColumnRef | JsonElement, ...]
    """Its SQL, with cells and elements in place of column names."""
    affinity: str | None = None
    collation: str = "BINARY"
    nullable: bool = True
    barrier: Obstacle | None = None
    """What lets a row behind this term affect results in which the term has another value.

    A LIMIT does, and so does an aggregate or window that mixes different values.
    """
    optional: bool = False
    """It may be NULL for want of a row, as on the far side of an outer join."""
    from_compound: bool = False
    """It has come through a compound, so in other rows it is something else."""
    comparable: bool = True
    """It is compared by the `affinity` and `collation` given here."""
    merged: bool = False
    """Rows in which it compares equal may have become one, or peers in a window."""
    plain: bool = True
    """It only casts, joins or adds its columns, so it never fails, and one NULL makes it NULL."""

    @classmethod
    def of(cls, ref: ColumnRef) -> "Expression":
        column = ref.column
        return cls((ref,), column.affinity, column.collation, nullable=not column.not_null)

    @property
    def ref(self) -> ColumnRef | None:
        """The column that this term is, if it is nothing more."""
        return (
            self.parts[0] if len(self.parts) == 1 and isinstance(self.parts[0], ColumnRef) else None
        )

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
        """Its row need not be that of another term of the same occurrence, as with min and max."""
        return self.barrier is not None and self.barrier.cause is Cause.AGGREGATE

    def sql(self, alias: str = "", element: str = "") -> str:
        """With `alias` for its table, and `element` as the SQL of its element."""
        prefix = alias and f"{alias}."
        return self.render(lambda ref: prefix + quote(ref.column.name), lambda _: element)

    def render(self, ref: Callable[[ColumnRef], str], element: Callable[[JsonElement], str]) -> str:
        parts = (ref(part) if isinstance(part, ColumnRef) else part for part in self.parts)
        return "".join(element(part) if isinstance(part, JsonElement) else part for part in parts)


@dataclass(frozen=True)
class Edge:
    """A row behind `source` matters only together with one behind `target` in which they are equal."""

    origin: Expression
    target: Expression
    collation: str
    operator: str = "="
    through: tuple[ColumnRef, ColumnRef] | None = None
    """Any number of rows may lie between, each found by its first cell and left by its second."""

    @property
    def start(self) -> TableUse:
        return self.origin.refs[0].use

    @property
    def end(self) -> TableUse:
        return self.target.refs[0].use

    @property
    def columns(self) -> tuple[ColumnRef, ColumnRef] | None:
        """Its two cells, if it is simply an equality of columns."""
        origin, target = self.origin.ref, self.target.ref
        is_simple = self.operator == "=" and not self.through
        return (origin, target) if origin and target and is_simple else None


@dataclass(frozen=True)
class Gap:
    """A clause that names `start` with `others`, and may have given no link between them."""

    start: TableUse
    others: frozenset[TableUse] | None
    """None for any."""
    obstacle: Obstacle


@dataclass
class Relation:
    """The result of a table or a SELECT. None stands for a value that cannot be followed."""

    columns: list[tuple[str, Expression | None]]
    uses: frozenset[TableUse] = frozenset()
    """Those in FROM, at any depth: the ones that a condition on this relation filters."""
    hidden: dict[str, Expression | None] = field(default_factory=dict)
    """Columns that `*` leaves out, such as the rowid."""


@dataclass
class Lineage:
    """One reading of a query, in which each compound is replaced by one of its branches."""

    uses: list[TableUse] = field(default_factory=list)
    edges: list[Edge] = field(default_factory=list)
    alternatives: list[list[list[Edge]]] = field(default_factory=list)
    """For each OR, the links of each of its branches. Those of at least one hold."""
    gaps: list[Gap] = field(default_factory=list)
    join_columns: list[ColumnRef] = field(default_factory=list)
    """Read by USING or NATURAL."""
    outputs: list[Expression | None] = field(default_factory=list)

    def blame(self, since: int, obstacle: Obstacle) -> None:
        """Report `obstacle` for any of the occurrences from number `since` on that is not traced."""
        self.gaps[:0] = [Gap(use, None, obstacle) for use in self.uses[since:]]

    def equal_columns(self, ref: ColumnRef) -> list[ColumnRef]:
        """`cell`, then every cell that holds exactly the same value wherever either matters."""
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
