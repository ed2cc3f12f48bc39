"""The vocabulary of tracing: uses of tables, the values drawn from them, and links between them."""

from collections.abc import Callable
from dataclasses import dataclass, field

from ftsync.plan.reading.obstacles import Cause, Obstacle
from ftsync.plan.schema import Column, Table
from ftsync_producers.shared.sqlite.sqltext import quote


@dataclass(frozen=True, eq=False)
class Occurrence:
    """One use of a table. A table that is used twice has two."""

    table: Table
    untied: Obstacle
    """What to report if no clause in particular keeps it from the key."""


@dataclass(frozen=True)
class Cell:
    occurrence: Occurrence
    column: Column


@dataclass(frozen=True, eq=False)
class Element:
    """Each `value` of one call of `json_each`."""

    arguments: tuple["Term", ...]


@dataclass(frozen=True)
class Term:
    """A deterministic expression of columns, with what is known of how it came about."""

    parts: tuple[str | Cell | Element, ...]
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
    united: bool = False
    """It has come through a compound, so in other rows it is something else."""
    comparable: bool = True
    """It is compared by the `affinity` and `collation` given here."""
    merged: bool = False
    """Rows in which it compares equal may have become one, or peers in a window."""
    plain: bool = True
    """It only casts, joins or adds its columns, so it never fails, and one NULL makes it NULL."""

    @classmethod
    def of(cls, cell: Cell) -> "Term":
        column = cell.column
        return cls((cell,), column.affinity, column.collation, nullable=not column.not_null)

    @property
    def cell(self) -> Cell | None:
        """The column that this term is, if it is nothing more."""
        return self.parts[0] if len(self.parts) == 1 and isinstance(self.parts[0], Cell) else None

    @property
    def elements(self) -> list[Element]:
        return list(dict.fromkeys(part for part in self.parts if isinstance(part, Element)))

    @property
    def cells(self) -> list[Cell]:
        within = [cell for e in self.elements for term in e.arguments for cell in term.cells]
        return [part for part in self.parts if isinstance(part, Cell)] + within

    @property
    def occurrences(self) -> frozenset[Occurrence]:
        return frozenset(cell.occurrence for cell in self.cells)

    @property
    def is_of_one_row(self) -> bool:
        return len(self.occurrences) == 1 and len(self.elements) < 2

    @property
    def has_spellings(self) -> bool:
        """Whether equal values may differ, as 'a' and 'A' do under NOCASE, or 2 and 2.0."""
        if self.affinity is None and any(c.column.affinity in ("BLOB", "REAL") for c in self.cells):
            return True
        return self.collation != "BINARY" or self.affinity == "BLOB"

    @property
    def is_aggregate(self) -> bool:
        """Its row need not be that of another term of the same occurrence, as with min and max."""
        return self.barrier is not None and self.barrier.cause is Cause.AGGREGATE

    def sql(self, alias: str = "", element: str = "") -> str:
        """With `alias` for its table, and `element` as the SQL of its element."""
        prefix = alias and f"{alias}."
        return self.spelled(lambda cell: prefix + quote(cell.column.name), lambda _: element)

    def spelled(self, cell: Callable[[Cell], str], element: Callable[[Element], str]) -> str:
        parts = (cell(part) if isinstance(part, Cell) else part for part in self.parts)
        return "".join(element(part) if isinstance(part, Element) else part for part in parts)


@dataclass(frozen=True)
class Link:
    """A row behind `source` matters only together with one behind `target` in which they are equal."""

    source: Term
    target: Term
    collation: str
    operator: str = "="
    through: tuple[Cell, Cell] | None = None
    """Any number of rows may lie between, each found by its first cell and left by its second."""

    @property
    def start(self) -> Occurrence:
        return self.source.cells[0].occurrence

    @property
    def end(self) -> Occurrence:
        return self.target.cells[0].occurrence

    @property
    def columns(self) -> tuple[Cell, Cell] | None:
        """Its two cells, if it is simply an equality of columns."""
        source, target = self.source.cell, self.target.cell
        is_simple = self.operator == "=" and not self.through
        return (source, target) if source and target and is_simple else None


@dataclass(frozen=True)
class Gap:
    """A clause that names `start` with `others`, and may have given no link between them."""

    start: Occurrence
    others: frozenset[Occurrence] | None
    """None for any."""
    obstacle: Obstacle


@dataclass
class Relation:
    """The result of a table or a SELECT. None stands for a value that cannot be followed."""

    columns: list[tuple[str, Term | None]]
    occurrences: frozenset[Occurrence] = frozenset()
    """Those in FROM, at any depth: the ones that a condition on this relation filters."""
    hidden: dict[str, Term | None] = field(default_factory=dict)
    """Columns that `*` leaves out, such as the rowid."""


@dataclass
class Lineage:
    """One reading of a query, in which each compound is replaced by one of its branches."""

    occurrences: list[Occurrence] = field(default_factory=list)
    links: list[Link] = field(default_factory=list)
    alternatives: list[list[list[Link]]] = field(default_factory=list)
    """For each OR, the links of each of its branches. Those of at least one hold."""
    gaps: list[Gap] = field(default_factory=list)
    join_columns: list[Cell] = field(default_factory=list)
    """Read by USING or NATURAL."""
    outputs: list[Term | None] = field(default_factory=list)

    def blame(self, since: int, obstacle: Obstacle) -> None:
        """Report `obstacle` for any of the occurrences from number `since` on that is not traced."""
        self.gaps[:0] = [Gap(occurrence, None, obstacle) for occurrence in self.occurrences[since:]]

    def twins(self, cell: Cell) -> list[Cell]:
        """`cell`, then every cell that holds exactly the same value wherever either matters."""
        pairs = [link.columns for link in self.links if link.collation == "BINARY"]
        found = [cell]
        for known in found:
            found.extend(
                target
                for source, target in filter(None, pairs)
                if source == known
                and target not in found
                and source.column.affinity == target.column.affinity
                and (target, source) in pairs
            )
        return found
