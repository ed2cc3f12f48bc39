"""Resolves the names in one SELECT as SQLite does, to turn parsed nodes into Expressions."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from sqlglot import exp

from ftsync.plan.reading import expressions
from ftsync.plan.reading.lineage import Expression, Relation, TableUse
from ftsync.plan.reading.obstacles import Cause, Obstacle
from ftsync.plan.reading.syntax import UntraceableError
from ftsync.plan.schema import ROWID_NAMES
from ftsync_producers.shared.sqlite.sqltext import fold_name, quote_text


@dataclass(eq=False)
class FromItem:
    """One item of a FROM clause."""

    name: str
    relation: Relation
    merged: set[str] = field(default_factory=set)
    """The columns that USING merges into those of an earlier item, so that `*` skips them."""

    def has(self, column: str) -> bool:
        return any(name == column for name, _ in self.relation.columns)

    def resolve(self, column: str) -> Expression | None:
        exprs = (expr for name, expr in self.relation.columns if name == column)
        return next(exprs, self.relation.hidden.get(column))


@dataclass
class Scope:
    outer: "Scope | None"
    subquery: Callable[[exp.Expr, "Scope"], Relation]
    from_items: list[FromItem] = field(default_factory=list)
    aliases: dict[str, exp.Expr] = field(default_factory=dict)
    resolved_early: list[tuple[exp.Expr, list[FromItem]]] = field(default_factory=list)
    """Nodes in FROM that were resolved against only some of its items, each with those items."""

    @property
    def uses(self) -> frozenset[TableUse]:
        return frozenset().union(*(item.relation.uses for item in self.from_items))

    def item_of(self, column: exp.Column) -> FromItem | None:
        """Return the FROM item that a column refers to, without looking in outer scopes."""
        name, table = fold_name(column.name), fold_name(column.table)
        from_items = [item for item in self.from_items if not table or item.name == table]
        if visible := next((item for item in from_items if item.has(name)), None):
            return visible
        hidden = next((item for item in from_items if name in item.relation.hidden), None)
        if hidden and name in ROWID_NAMES and len(from_items) > 1:
            raise UntraceableError(f"it does not say which table's {name} it means. Qualify it")
        return hidden

    def check_resolved_early(self) -> None:
        """Check that names resolved early mean the same once the whole FROM clause is known."""
        for expression, seen in self.resolved_early:
            for column in expression.find_all(exp.Column):
                if self.item_of(column) not in (None, *seen):
                    raise UntraceableError(
                        f'it does not say which table\'s "{column.name}" it means. Qualify it'
                    )

    def knows(self, column: exp.Column) -> bool:
        if self.item_of(column) or fold_name(column.name) in self.aliases:
            return True
        return bool(self.outer and self.outer.knows(column))

    def resolve(self, node: exp.Expr) -> Expression | None:
        """Return the Expression for a node, or None if its value cannot be traced."""
        if isinstance(node, exp.Paren | exp.Alias):
            return self.resolve(node.this)
        if isinstance(node, exp.Column):
            return self._column(node)
        if isinstance(node, exp.Literal):
            literal = quote_text(node.name) if node.is_string else node.name
            return Expression((literal,), nullable=False)
        if isinstance(node, exp.Subquery):
            expr = self.subquery(node, self).columns[0][1]
            return expr and _picked(expr, Obstacle(node, Cause.PICK))
        if isinstance(node, exp.Max | exp.Min) and not node.expressions:
            expr = self.resolve(node.this)
            obstacle = Obstacle(node, Cause.AGGREGATE)
            return expr and _picked(expressions.without_affinity(expr), obstacle)
        return expressions.build(node, self.resolve)

    def _column(self, column: exp.Column) -> Expression | None:
        name = fold_name(column.name)
        if item := self.item_of(column):
            return item.resolve(name)
        if not column.table and name in self.aliases:
            return Scope(self.outer, self.subquery, self.from_items).resolve(self.aliases[name])
        return self.outer.resolve(column) if self.outer else None


def _picked(expr: Expression, obstacle: Obstacle) -> Expression:
    """Mark a value that is taken from one row among many, or is NULL if there is no row.

    An edge can lead to such a value, but cannot start from it.
    """
    barrier = expr.barrier if expr.is_aggregate else obstacle
    return replace(expr, barrier=barrier, nullable=True, optional=True, plain=False)
