"""Walks a parsed query, through its views and CTEs, to find its table uses and join edges.

A query with a compound SELECT is read several times, with one branch chosen each time. For `SELECT
id FROM recipes UNION SELECT id FROM drafts`, one reading takes the key from recipes and the other
from drafts. Each reading gives a Lineage, which is routed separately.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from sqlglot import exp

from ftsync.plan.reading import conditions, grouping, recursion, relations
from ftsync.plan.reading.conditions import Filtered
from ftsync.plan.reading.joins import Condition, From
from ftsync.plan.reading.lineage import Lineage, Relation, TableUse
from ftsync.plan.reading.obstacles import Cause, Obstacle
from ftsync.plan.reading.scope import FromItem, Scope
from ftsync.plan.reading.syntax import UntraceableError, parse
from ftsync.plan.schema import Schema
from ftsync_producers.shared.sqlite.sqltext import fold_name, tokens

# Each combination of UNION branches is read separately.
MAX_READINGS = 256
MAX_TABLE_USES = 200

_CLAUSES = {"expressions", "from_", "joins", "where", "group", "having", "order", "limit"}
_CLAUSES |= {"offset", "distinct", "with_", "windows"}
_NOTHING: Filtered = frozenset()


@dataclass(frozen=True)
class _Cte:
    node: exp.CTE
    visible: "Ctes"


Ctes = Mapping[str, _Cte | Relation]
"""The CTEs in scope. Inside a recursive CTE's step, the CTE's own name maps to a relation."""


def read(schema: Schema, sql: str) -> Iterator[Lineage]:
    """Yield one reading for each combination of UNION branches. Raises UntraceableError."""
    pending: list[tuple[int, ...]] = [()]
    for _ in range(MAX_READINGS):
        reader = _Reader(schema, pending.pop(), pending)
        try:
            result = reader.query(parse(sql), None, {})
        except RecursionError:
            raise UntraceableError("the query is nested too deeply") from None
        except (LookupError, ValueError, RuntimeError, StopIteration) as error:
            # SQLite has accepted the query, so the planner has misread a name or a construct.
            raise UntraceableError("the planner cannot resolve one of its names") from error
        reader.lineage.outputs = [expr for _, expr in result.columns]
        yield reader.lineage
        if not pending:
            return
    raise UntraceableError(f"its UNIONs combine in more than {MAX_READINGS} ways")


class _Reader:
    """Makes one reading of a query.

    `choices` gives the branch to take at each compound, in the order that the compounds are met. At
    any further compound, the reader takes the first branch and adds the others to `untried`.
    """

    def __init__(
        self, schema: Schema, choices: tuple[int, ...], untried: list[tuple[int, ...]]
    ) -> None:
        self.lineage = Lineage()
        self._schema = schema
        self._choices = choices
        self._unions = 0
        self._untried = untried
        self._open_ctes: dict[int, bool] = {}
        """The CTEs being read, and whether each has been found to refer to itself."""

    def query(
        self, node: exp.Expr, outer: Scope | None, ctes: Ctes, needs: Filtered = _NOTHING
    ) -> Relation:
        """Read a query or subquery, and return its result.

        `needs` are the outer table uses whose rows are dropped unless this query has a row, as with
        EXISTS.
        """
        if clause := node.args.get("with_"):
            ctes = dict(ctes)
            ctes.update({fold_name(cte.alias): _Cte(cte, ctes) for cte in clause.expressions})
        if isinstance(node, exp.Subquery):
            return self.query(node.this, outer, ctes, needs)
        if isinstance(node, exp.Select):
            return self._select(node, outer, ctes, needs)
        if isinstance(node, exp.SetOperation):
            return self._compound(node, outer, ctes)
        if isinstance(node, exp.Values) and not node.find(exp.Query):
            width = len(node.expressions[0].expressions)
            return Relation([(f"column{n + 1}", None) for n in range(width)])
        raise UntraceableError(f"it uses {node.key.upper()} where the planner does not support it")

    def _readers(self, node: exp.SetOperation, branches: int) -> list["_Reader"]:
        """Return a reader for each branch: `self` for the chosen one, and throwaways for the rest."""
        clauses = filter(None, map(node.args.get, ("order", "limit", "offset")))
        if any(clause.find(exp.Query) for clause in clauses):
            raise UntraceableError("a compound's ORDER BY or LIMIT contains a subquery")
        if self._unions == len(self._choices):
            self._untried += [(*self._choices, n) for n in range(1, branches)]
            self._choices += (0,)
        readers = [_Reader(self._schema, (), []) for _ in range(branches)]
        readers[self._choices[self._unions]] = self
        self._unions += 1
        for reader in readers:
            reader._open_ctes = self._open_ctes
        return readers

    def _compound(self, node: exp.SetOperation, outer: Scope | None, ctes: Ctes) -> Relation:
        branches = [node.this, node.expression]
        while isinstance(branches[0], exp.SetOperation):
            branches[:1] = branches[0].this, branches[0].expression
        readers = self._readers(node, len(branches))
        results = [r.query(part, outer, ctes) for r, part in zip(readers, branches, strict=True)]
        return relations.of_compound(node, results, readers.index(self))

    def _select(
        self, node: exp.Select, outer: Scope | None, ctes: Ctes, needs: Filtered
    ) -> Relation:
        if unknown := {key for key, value in node.args.items() if value} - _CLAUSES:
            raise UntraceableError(
                f"it uses {min(unknown).upper()}, which the planner does not support"
            )
        subqueries: dict[int, Relation] = {}

        def subquery(query: exp.Expr, seen_from: Scope, needs: Filtered = _NOTHING) -> Relation:
            if id(query) not in subqueries:
                subqueries[id(query)] = self.query(query, seen_from, ctes, needs)
            return subqueries[id(query)]

        scope = Scope(outer, subquery)
        tables = From(self.lineage, scope, lambda item: self._from_item(item, scope, ctes))
        if clause := node.args.get("from_"):
            tables.join(clause.this, node.args.get("joins") or [], top=True)
            scope.check_resolved_early()
        for item in reversed(node.expressions):
            if isinstance(item, exp.Alias):
                scope.aliases[fold_name(item.alias)] = item.this
        where = node.args.get("where")
        filters = [*tables.conditions, *([Condition(where.this)] if where else [])]
        whole = scope.uses | (_NOTHING if grouping.is_aggregate_query(node, scope) else needs)
        required: dict[int, Filtered] = {}
        for condition in filters:
            filtered = whole if condition.filtered is None else condition.filtered
            view = condition.view(scope)
            for test in conditions.conjuncts(condition.node):
                required[id(test)] = filtered
                if inner := test.this if isinstance(test, exp.Exists) else test.args.get("query"):
                    subquery(inner, view, filtered)
                else:
                    conditions.record(self.lineage, test, view, filtered)
        non_null = conditions.never_null(where.this, scope) if where else []
        # The select list cannot see its own aliases.
        unaliased = Scope(outer, subquery, scope.from_items)
        for root in _expression_roots(node, filters):
            view = unaliased if root.arg_key == "expressions" else scope
            guarded = non_null if root.parent is where else []
            for part in root.walk(prune=lambda part: isinstance(part, exp.Query)):
                if isinstance(part, exp.Query):
                    subquery(part, view)
                elif isinstance(part, exp.In):
                    filtered = required.get(id(part), _NOTHING)
                    conditions.record_membership(self.lineage, part, view, filtered, guarded)
        outputs = [
            (name, conditions.mark_non_null(expr, non_null))
            for name, expr in relations.of_select_list(node, unaliased)
        ]
        return Relation(grouping.add_barriers(node, scope, outputs, self.lineage), scope.uses)

    def _from_item(self, node: exp.Expr, scope: Scope, ctes: Ctes) -> FromItem:
        name = fold_name(node.name) if isinstance(node, exp.Table) else ""
        if not isinstance(node, exp.Table):
            relation = self.query(node, scope.outer, ctes)
        elif isinstance(node.this, exp.Func):
            name, relation = fold_name(node.this.name), relations.of_json(node.this, scope)
            scope.resolved_early.append((node.this, scope.from_items.copy()))
        elif not node.db and (cte := ctes.get(name)):
            relation = cte if isinstance(cte, Relation) else self._cte(cte, scope.outer)
        elif name in self._schema.views:
            relation = self.query(parse(_view_query(self._schema.views[name])), None, {})
            relation = relations.renamed(relation, self._schema.column_names(name))
        else:
            relation = self._table(name, node)
        return FromItem(fold_name(node.alias) or name, relation)

    def _cte(self, cte: _Cte, outer: Scope | None) -> Relation:
        """Read a CTE. One that recurses in a way `_walk` cannot read has untraceable columns."""
        names, identity = cte.node.alias_column_names, id(cte.node)
        if union := recursion.walking_union(cte.node):
            return self._walk(cte, union, outer)
        if identity in self._open_ctes:
            self._open_ctes[identity] = True
            if "*" in (names := names or cte.node.named_selects):
                raise UntraceableError(
                    f"the recursive {cte.node.alias} selects *. List its columns"
                )
            return Relation([(fold_name(name), None) for name in names])
        self._open_ctes[identity], uses_before = False, len(self.lineage.uses)
        relation = self.query(cte.node.this, outer, cte.visible)
        if self._open_ctes.pop(identity):
            relation = Relation([(name, None) for name, _ in relation.columns])
            self.lineage.blame(uses_before, Obstacle(cte.node.this, Cause.RECURSION))
        return relations.renamed(relation, names)

    def _walk(self, cte: _Cte, union: exp.Union, outer: Scope | None) -> Relation:
        """Read a recursive CTE that has one initial SELECT and one step. See `recursion.py`."""
        _, stepper = self._readers(union, 2)
        uses_before = len(self.lineage.uses)
        first = self.query(union.this, outer, cte.visible)
        first = relations.renamed(first, cte.node.alias_column_names)

        def read_step(previous: Relation) -> Relation:
            ctes = {**cte.visible, fold_name(cte.node.alias): previous}
            return stepper.query(union.expression, outer, ctes)

        obstacle = Obstacle(union, Cause.RECURSION)
        earlier, last = (
            recursion.read_step(stepper.lineage, first, obstacle, read_step) for _ in range(2)
        )
        stepper.lineage.edges += recursion.edges(first, earlier, last)
        if not last.walks:
            self.lineage.blame(uses_before, obstacle)
        return relations.of_compound(union, [first, last.result], int(stepper is self))

    def _table(self, name: str, node: exp.Table) -> Relation:
        if name not in self._schema.table_sql or len(self.lineage.uses) == MAX_TABLE_USES:
            raise UntraceableError(f"it uses more than {MAX_TABLE_USES} tables, or an unknown one")
        clause = node.parent if isinstance(node.parent, exp.Join) else node.parent_select
        use = TableUse(self._schema.table(name), Obstacle(clause or node, Cause.UNTIED))
        self.lineage.uses.append(use)
        return relations.of_table(use)


def _view_query(create_view: str) -> str:
    return create_view[next(t.end() for t in tokens(create_view) if t[0].upper() == "AS") :]


def _expression_roots(select: exp.Select, filters: list[Condition]) -> list[exp.Expr]:
    """Return all of a SELECT's expressions, except the tables and queries that it selects from."""
    skipped = ("from_", "joins", "with_", "where")
    others = (node for node in select.iter_expressions() if node.arg_key not in skipped)
    return [*(condition.node for condition in filters), *others]
