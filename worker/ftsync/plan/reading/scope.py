"""Resolving the names in one SELECT as SQLite does, and so the terms of its expressions."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from sqlglot import exp

from ftsync.plan.reading import expressions
from ftsync.plan.reading.lineage import Occurrence, Relation, Term
from ftsync.plan.reading.obstacles import Cause, Obstacle
from ftsync.plan.reading.syntax import UntraceableError
from ftsync.plan.schema import ROWID_NAMES
from ftsync_producers.shared.sqlite.sqltext import fold_name, quote_text


@dataclass(eq=False)
class Source:
    """One item of a FROM clause."""

    name: str
    relation: Relation
    merged: set[str] = field(default_factory=set)
    """Columns that USING folds into an earlier source's."""

    def has(self, column: str) -> bool:
        return any(name == column for name, _ in self.relation.columns)

    def term(self, column: str) -> Term | None:
        terms = (term for name, term in self.relation.columns if name == column)
        return next(terms, self.relation.hidden.get(column))


@dataclass
class Scope:
    outer: "Scope | None"
    subquery: Callable[[exp.Expr, "Scope"], Relation]
    sources: list[Source] = field(default_factory=list)
    aliases: dict[str, exp.Expr] = field(default_factory=dict)
    partial_views: list[tuple[exp.Expr, list[Source]]] = field(default_factory=list)
    """Expressions in FROM that were read against only some of its sources."""

    @property
    def occurrences(self) -> frozenset[Occurrence]:
        return frozenset().union(*(source.relation.occurrences for source in self.sources))

    def source_of(self, column: exp.Column) -> Source | None:
        """The source in this very scope that a column refers to."""
        name, table = fold_name(column.name), fold_name(column.table)
        sources = [source for source in self.sources if not table or source.name == table]
        if visible := next((source for source in sources if source.has(name)), None):
            return visible
        hidden = next((source for source in sources if name in source.relation.hidden), None)
        if hidden and name in ROWID_NAMES and len(sources) > 1:
            raise UntraceableError(f"it does not say which table's {name} it means. Qualify it")
        return hidden

    def check_partial_views(self) -> None:
        """Once FROM is complete, each of their names must still mean what it did."""
        for expression, seen in self.partial_views:
            for column in expression.find_all(exp.Column):
                if self.source_of(column) not in (None, *seen):
                    raise UntraceableError(
                        f'it does not say which table\'s "{column.name}" it means. Qualify it'
                    )

    def knows(self, column: exp.Column) -> bool:
        if self.source_of(column) or fold_name(column.name) in self.aliases:
            return True
        return bool(self.outer and self.outer.knows(column))

    def term(self, node: exp.Expr) -> Term | None:
        if isinstance(node, exp.Paren | exp.Alias):
            return self.term(node.this)
        if isinstance(node, exp.Column):
            return self._column(node)
        if isinstance(node, exp.Literal):
            return Term((quote_text(node.name) if node.is_string else node.name,), nullable=False)
        if isinstance(node, exp.Subquery):
            term = self.subquery(node, self).columns[0][1]
            return term and _picked(term, Obstacle(node, Cause.PICK))
        if isinstance(node, exp.Max | exp.Min) and not node.expressions:
            term = self.term(node.this)
            obstacle = Obstacle(node, Cause.AGGREGATE)
            return term and _picked(expressions.without_affinity(term), obstacle)
        return expressions.build(node, self.term)

    def _column(self, column: exp.Column) -> Term | None:
        name = fold_name(column.name)
        if source := self.source_of(column):
            return source.term(name)
        if not column.table and name in self.aliases:
            return Scope(self.outer, self.subquery, self.sources).term(self.aliases[name])
        return self.outer.term(column) if self.outer else None


def _picked(term: Term, obstacle: Obstacle) -> Term:
    """The value of one row among many, or of none. It leads to that row, but not away from it."""
    barrier = term.barrier if term.is_aggregate else obstacle
    return replace(term, barrier=barrier, nullable=True, optional=True, plain=False)
