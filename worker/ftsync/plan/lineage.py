"""The vocabulary of tracing: uses of tables, the values drawn from them, and links between them."""

from dataclasses import dataclass, field

from ftsync.plan.schema import Column, Table


class UntraceableError(Exception):
    """The query uses a construct that has not been shown safe to trace."""


@dataclass(frozen=True, eq=False)
class Occurrence:
    """One use of a table. A table that is used twice has two."""

    table: Table


@dataclass(frozen=True)
class Cell:
    occurrence: Occurrence
    column: Column
    json_path: str | None = None
    """Where set, the cell stands for each `value` of `json_each(column, json_path)`."""


@dataclass(frozen=True)
class Term:
    """An expression simple enough to follow: a column, a literal, or arithmetic on them."""

    parts: tuple[str | Cell, ...]
    """Its SQL, with cells in place of column names."""
    confined: bool = True
    """A row behind this term affects only results in which the term has that row's value.

    LIMIT, and an aggregate or window that mixes different values, take this away.
    """
    nullable: bool = True
    united: bool = False
    """It has come through a UNION, so in other rows it is something else."""
    comparable: bool = True
    """It is compared by its own column's affinity and collation."""

    @property
    def cells(self) -> list[Cell]:
        return [part for part in self.parts if isinstance(part, Cell)]

    @property
    def cell(self) -> Cell | None:
        """The column that this term is, if it is nothing more."""
        return self.parts[0] if len(self.parts) == 1 and isinstance(self.parts[0], Cell) else None


@dataclass(frozen=True)
class Link:
    """A row of `source` matters only together with a row of `target` in which the cells are equal."""

    source: Cell
    target: Cell
    collation: str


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
    """One reading of a query, in which each UNION is replaced by one of its branches."""

    occurrences: list[Occurrence] = field(default_factory=list)
    links: list[Link] = field(default_factory=list)
    join_columns: list[Cell] = field(default_factory=list)
    """Read by USING or NATURAL."""
    merges: bool = False
    """Somewhere, rows that compare equal become one: GROUP BY, DISTINCT, a window or UNION."""
    outputs: list[Term | None] = field(default_factory=list)

    def twins(self, cell: Cell) -> list[Cell]:
        """`cell`, then every cell that holds exactly the same value wherever either matters."""
        found = [cell]
        for known in found:
            found.extend(
                link.target
                for link in self.links
                if link.source == known
                and link.target not in found
                and link.collation == "BINARY"
                and link.source.column.affinity == link.target.column.affinity
                and link.source.json_path is link.target.json_path is None
                and Link(link.target, link.source, "BINARY") in self.links
            )
        return found
