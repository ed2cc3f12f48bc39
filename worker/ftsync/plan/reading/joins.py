"""A FROM clause: its sources, and which of them each of its conditions filters."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from sqlglot import exp

from ftsync.plan.reading import conditions, relations
from ftsync.plan.reading.conditions import Filtered
from ftsync.plan.reading.lineage import Lineage, Relation
from ftsync.plan.reading.scope import Scope, Source
from ftsync.plan.reading.syntax import UntraceableError
from ftsync_producers.shared.sqlite.sqltext import fold_name


@dataclass(frozen=True)
class Condition:
    """An ON or a WHERE."""

    node: exp.Expr
    filtered: Filtered | None = None
    """None for the whole of its SELECT."""
    seen: dict[Source, Relation] = field(default_factory=dict)
    """The sources as they were then, before an outer join made them optional."""

    def view(self, scope: Scope) -> Scope:
        sources = [replace(s, relation=self.seen.get(s, s.relation)) for s in scope.sources]
        return replace(scope, sources=sources)


@dataclass
class From:
    lineage: Lineage
    scope: Scope
    read: Callable[[exp.Expr], Source]
    """Reads one table, view, CTE, function or subquery."""
    conditions: list[Condition] = field(default_factory=list)

    def join(self, first: exp.Expr, joins: list[exp.Join], top: bool = False) -> None:
        sources, start = self.scope.sources, len(self.scope.sources)
        keeps_right = any(join.side in ("RIGHT", "FULL") for join in joins)
        self._add(first)
        for join in joins:
            middle = len(sources)
            self._add(join.this)
            left, right = sources[start:middle], sources[middle:]
            # An outer join keeps the rows of its own side, whatever its condition says.
            dropped = {"": left + right, "LEFT": right, "RIGHT": left, "FULL": []}[join.side]
            filtered = frozenset(o for source in dropped for o in source.relation.occurrences)
            if on := join.args.get("on"):
                is_like_where = top and not (join.side or keeps_right)
                seen = {source: source.relation for source in sources if not is_like_where}
                self.conditions.append(Condition(on, None if is_like_where else filtered, seen))
                if not top:
                    self.scope.partial_views.append((on, left + right))
            for name in _shared_columns(join, left, right, top):
                self._using(name, left, right, filtered)
            for source in left + right if join.side == "FULL" else dropped if join.side else []:
                source.relation = relations.optional(source.relation)

    def _add(self, node: exp.Expr) -> None:
        if isinstance(node, exp.Subquery) and isinstance(node.this, exp.Table | exp.Subquery):
            if node.alias:
                raise UntraceableError(
                    f"it gives the alias {node.alias} to a join in parentheses. Make that a SELECT"
                )
            self.join(node.this, node.this.args.get("joins") or [])
        else:
            self.scope.sources.append(self.read(node))

    def _using(
        self, name: str, left: list[Source], right: list[Source], filtered: Filtered
    ) -> None:
        one, other = (next(source for source in side if source.has(name)) for side in (left, right))
        other.merged.add(name)
        terms = one.term(name), other.term(name)
        self.lineage.join_columns += [cell for term in terms if term for cell in term.cells]
        operands = (terms[0], ""), (terms[1], "")
        self.lineage.links += conditions.equate(self.lineage, *operands, filtered)


def _shared_columns(
    join: exp.Join, left: list[Source], right: list[Source], top: bool
) -> list[str]:
    shared = [fold_name(column.name) for column in join.args.get("using") or []]
    if join.method == "NATURAL":
        names = [name for source in right for name, _ in source.relation.columns]
        shared = [name for name in names if any(source.has(name) for source in left)]
    if shared and join.side in ("RIGHT", "FULL"):
        raise UntraceableError(f"its {join.side} JOIN shares {shared[0]} by name. Write it with ON")
    if shared and not top and join.parent_select and join.parent_select.is_star:
        raise UntraceableError(
            "it selects * from a USING or NATURAL join in parentheses. List the columns"
        )
    return shared
