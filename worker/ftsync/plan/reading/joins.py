"""Reads a FROM clause, and works out which of its items each join condition filters."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from sqlglot import exp

from ftsync.plan.reading import conditions, relations
from ftsync.plan.reading.conditions import Filtered
from ftsync.plan.reading.lineage import Lineage, Relation
from ftsync.plan.reading.scope import FromItem, Scope
from ftsync.plan.reading.syntax import UntraceableError
from ftsync_producers.shared.sqlite.sqltext import fold_name


@dataclass(frozen=True)
class Condition:
    """An ON or a WHERE."""

    node: exp.Expr
    filtered: Filtered | None = None
    """The table uses that the condition filters. None stands for all those of its SELECT."""
    seen: dict[FromItem, Relation] = field(default_factory=dict)
    """The FROM items' relations as the condition sees them, before outer joins made any optional.
    """

    def view(self, scope: Scope) -> Scope:
        """Return `scope` as this condition sees it."""
        from_items = [replace(s, relation=self.seen.get(s, s.relation)) for s in scope.from_items]
        return replace(scope, from_items=from_items)


@dataclass
class From:
    """Adds the items of a FROM clause to `scope`, and collects its ON conditions."""

    lineage: Lineage
    scope: Scope
    read: Callable[[exp.Expr], FromItem]
    """Reads one table, view, CTE, function or subquery."""
    conditions: list[Condition] = field(default_factory=list)

    def join(self, first: exp.Expr, joins: list[exp.Join], top: bool = False) -> None:
        """Read `first` and the joins that follow it. `top` is false for a join in parentheses."""
        from_items, start = self.scope.from_items, len(self.scope.from_items)
        keeps_right = any(join.side in ("RIGHT", "FULL") for join in joins)
        self._add(first)
        for join in joins:
            middle = len(from_items)
            self._add(join.this)
            left, right = from_items[start:middle], from_items[middle:]
            # An outer join keeps the rows of its preserved side, whatever its condition says.
            dropped = {"": left + right, "LEFT": right, "RIGHT": left, "FULL": []}[join.side]
            filtered = frozenset(use for item in dropped for use in item.relation.uses)
            if on := join.args.get("on"):
                is_like_where = top and not (join.side or keeps_right)
                seen = {item: item.relation for item in from_items if not is_like_where}
                self.conditions.append(Condition(on, None if is_like_where else filtered, seen))
                if not top:
                    self.scope.resolved_early.append((on, left + right))
            for name in _shared_columns(join, left, right, top):
                self._using(name, left, right, filtered)
            for item in left + right if join.side == "FULL" else dropped if join.side else []:
                item.relation = relations.optional(item.relation)

    def _add(self, node: exp.Expr) -> None:
        if isinstance(node, exp.Subquery) and isinstance(node.this, exp.Table | exp.Subquery):
            if node.alias:
                raise UntraceableError(
                    f"it gives the alias {node.alias} to a join in parentheses. Use a subquery"
                )
            self.join(node.this, node.this.args.get("joins") or [])
        else:
            self.scope.from_items.append(self.read(node))

    def _using(
        self, name: str, left: list[FromItem], right: list[FromItem], filtered: Filtered
    ) -> None:
        one, other = (next(item for item in side if item.has(name)) for side in (left, right))
        other.merged.add(name)
        exprs = one.resolve(name), other.resolve(name)
        self.lineage.join_columns += [ref for expr in exprs if expr for ref in expr.refs]
        operands = (exprs[0], ""), (exprs[1], "")
        self.lineage.edges += conditions.equate(self.lineage, *operands, filtered)


def _shared_columns(
    join: exp.Join, left: list[FromItem], right: list[FromItem], top: bool
) -> list[str]:
    """Return the columns that a USING or NATURAL join compares."""
    shared = [fold_name(column.name) for column in join.args.get("using") or []]
    if join.method == "NATURAL":
        names = [name for item in right for name, _ in item.relation.columns]
        shared = [name for name in names if any(item.has(name) for item in left)]
    if shared and join.side in ("RIGHT", "FULL"):
        raise UntraceableError(f"its {join.side} JOIN matches {shared[0]} by name. Use ON")
    if shared and not top and join.parent_select and join.parent_select.is_star:
        raise UntraceableError(
            "it selects * from a USING or NATURAL join in parentheses. List the columns"
        )
    return shared
