"""Walking a parsed query, through its views and CTEs, to find its occurrences and links."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache

import sqlglot
from sqlglot import exp

from ftsync.plan import conditions, grouping, relations
from ftsync.plan.lineage import Lineage, Occurrence, Relation, UntraceableError
from ftsync.plan.schema import Schema
from ftsync.plan.scope import Scope, Source
from ftsync_producers.shared.sqltext import fold_name, tokens

# Its warnings are about SQL that SQLite has accepted, such as the JSON path $[#-1].
logging.getLogger("sqlglot").setLevel(logging.ERROR)

# Each combination of UNION branches is read separately.
MAX_READINGS = 256
MAX_OCCURRENCES = 200

_CLAUSES = {"expressions", "from_", "joins", "where", "group", "having", "order", "limit"}
_CLAUSES |= {"offset", "distinct", "with_", "windows"}
_NOTHING: frozenset[Occurrence] = frozenset()


@dataclass(frozen=True)
class _Cte:
    node: exp.CTE
    visible: Mapping[str, "_Cte"]


Ctes = Mapping[str, _Cte]
Condition = tuple[exp.Expr, frozenset[Occurrence] | None]
"""An ON or WHERE, and what it filters; None for the whole of its SELECT."""


def read(schema: Schema, sql: str) -> Iterator[Lineage]:
    """Yield one reading for each combination of UNION branches. Raises UntraceableError."""
    pending: list[tuple[int, ...]] = [()]
    for _ in range(MAX_READINGS):
        reader = _Reader(schema, pending.pop(), pending)
        try:
            result = reader.query(_parse(sql), None, {})
        except RecursionError:
            raise UntraceableError("the query is nested too deeply") from None
        except (LookupError, ValueError, RuntimeError, StopIteration) as error:
            # SQLite has accepted the query, so this is a name or a form that was misread here.
            raise UntraceableError("the planner cannot resolve one of its names") from error
        reader.lineage.outputs = [term for _, term in result.columns]
        yield reader.lineage
        if not pending:
            return
    raise UntraceableError(f"its UNIONs combine in more than {MAX_READINGS} ways")


@lru_cache(maxsize=64)
def _parse(sql: str) -> exp.Expr:
    try:
        return sqlglot.parse_one(sql, read="sqlite")
    except sqlglot.errors.SqlglotError:
        raise UntraceableError("it uses syntax that the planner does not know") from None


class _Reader:
    def __init__(
        self, schema: Schema, choices: tuple[int, ...], untried: list[tuple[int, ...]]
    ) -> None:
        self.lineage = Lineage()
        self._schema = schema
        self._choices = choices
        self._unions = 0
        self._untried = untried
        self._open_ctes: dict[int, bool] = {}
        """The CTEs being read, and whether each has met itself."""

    def query(
        self,
        node: exp.Expr,
        outer: Scope | None,
        ctes: Ctes,
        needs: frozenset[Occurrence] = _NOTHING,
    ) -> Relation:
        """`needs` are the outer occurrences whose rows are dropped unless this query has a row."""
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
        raise UntraceableError(
            f"it uses {node.key.upper()} in a place that the planner does not know"
        )

    def _compound(self, node: exp.SetOperation, outer: Scope | None, ctes: Ctes) -> Relation:
        if any(
            node.args.get(c) and node.args[c].find(exp.Query) for c in ("order", "limit", "offset")
        ):
            raise UntraceableError("a compound's ORDER BY or LIMIT holds a subquery")
        branches, operators = [node.expression], [node]
        while isinstance(operators[-1].this, exp.SetOperation):
            operators.append(operators[-1].this)
            branches.insert(0, operators[-1].expression)
        branches.insert(0, operators[-1].this)
        if self._unions == len(self._choices):
            self._untried += [(*self._choices, n) for n in range(1, len(branches))]
            self._choices += (0,)
        choice = self._choices[self._unions]
        self._unions += 1
        results = []
        for number, branch in enumerate(branches):
            reader = self if number == choice else _Reader(self._schema, (), [])
            reader._open_ctes = self._open_ctes
            results.append(reader.query(branch, outer, ctes))
        plain = all(isinstance(o, exp.Union) for o in operators) and not node.args.get("limit")
        distinct = any(operator.args.get("distinct") for operator in operators)
        self.lineage.merges |= distinct
        return relations.of_compound(results, choice, plain, distinct)

    def _select(
        self, node: exp.Select, outer: Scope | None, ctes: Ctes, needs: frozenset[Occurrence]
    ) -> Relation:
        if unknown := {key for key, value in node.args.items() if value} - _CLAUSES:
            raise UntraceableError(
                f"it uses {min(unknown).upper()}, which the planner does not know"
            )
        subqueries: dict[int, Relation] = {}

        def subquery(
            query: exp.Expr, seen_from: Scope, needs: frozenset[Occurrence] = _NOTHING
        ) -> Relation:
            if id(query) not in subqueries:
                subqueries[id(query)] = self.query(query, seen_from, ctes, needs)
            return subqueries[id(query)]

        scope = Scope(outer, subquery)
        filters: list[Condition] = []
        if clause := node.args.get("from_"):
            self._join(clause.this, node.args.get("joins") or [], scope, ctes, filters, top=True)
            scope.check_partial_views()
        for item in reversed(node.expressions):
            if isinstance(item, exp.Alias):
                scope.aliases[fold_name(item.alias)] = item.this
        if where := node.args.get("where"):
            filters.append((where.this, None))
        if grouping.mixes_rows(node, scope):
            needs = _NOTHING
        required: dict[int, frozenset[Occurrence]] = {}
        tests = [
            (test, scope.occurrences | needs if filtered is None else filtered)
            for condition, filtered in filters
            for test in conditions.conjuncts(condition)
        ]
        for test, filtered in tests:
            if isinstance(test, exp.Exists | exp.In):
                required[id(test)] = filtered
                if inner := test.this if isinstance(test, exp.Exists) else test.args.get("query"):
                    subquery(inner, scope, filtered)
            elif isinstance(test, exp.EQ):
                left, right = (
                    conditions.operands(side, scope) for side in (test.this, test.expression)
                )
                for pair in zip(left, right, strict=False):
                    conditions.equate(self.lineage, *pair, filtered)
        # The select list cannot see its own aliases.
        unaliased = Scope(outer, subquery, scope.sources)
        for root in _expression_roots(node, filters):
            seen_from = unaliased if root.arg_key == "expressions" else scope
            for part in root.walk(prune=lambda part: isinstance(part, exp.Query)):
                if isinstance(part, exp.Query):
                    subquery(part, seen_from)
                elif isinstance(part, exp.In):
                    self._membership(part, seen_from, required.get(id(part), _NOTHING))
        outputs = list(relations.of_select_list(node, unaliased))
        return Relation(grouping.confine(node, scope, outputs, self.lineage), scope.occurrences)

    def _membership(self, node: exp.In, scope: Scope, needs: frozenset[Occurrence]) -> None:
        if node.args.get("field") or node.args.get("unnest"):
            raise UntraceableError("it uses IN with a table's name in place of a SELECT")
        query = node.args.get("query")
        # In a second pair of parentheses, a subquery may be read as one value.
        if (
            not query
            or isinstance(query.this, exp.Subquery)
            or not conditions.binds_as_parsed(node)
        ):
            return
        result = scope.subquery(query, scope)
        sought = conditions.operands(node.this, scope)
        pairs = list(zip(sought, [(term, "") for _, term in result.columns], strict=False))
        # One NULL on either side makes the answer depend on rows that are equal to nothing.
        exact = conditions.null_is_false(node) or all(
            term and not term.nullable for pair in pairs for term, _ in pair
        )
        for value, member in pairs:
            conditions.link(self.lineage, value, member, needs)
            conditions.link(self.lineage, member, value, result.occurrences if exact else _NOTHING)

    def _join(
        self,
        first: exp.Expr,
        joins: list[exp.Join],
        scope: Scope,
        ctes: Ctes,
        filters: list[Condition],
        top: bool = False,
    ) -> None:
        start = len(scope.sources)
        self._add_source(first, scope, ctes, filters)
        for join in joins:
            if join.side in ("RIGHT", "FULL"):
                raise UntraceableError(f"it uses a {join.side} JOIN")
            middle = len(scope.sources)
            self._add_source(join.this, scope, ctes, filters)
            left, right = scope.sources[start:middle], scope.sources[middle:]
            # A LEFT JOIN keeps its left rows whatever its condition says.
            sources = right if join.side else left + right
            filtered = _NOTHING.union(*(source.relation.occurrences for source in sources))
            if on := join.args.get("on"):
                filters.append((on, None if top and not join.side else filtered))
                if not top:
                    scope.partial_views.append((on, left + right))
            shared = [fold_name(column.name) for column in join.args.get("using") or []]
            if join.method == "NATURAL":
                names = [name for source in right for name, _ in source.relation.columns]
                shared = [name for name in names if any(source.has(name) for source in left)]
            if shared and not top and join.parent_select and join.parent_select.is_star:
                raise UntraceableError("it selects * from a USING or NATURAL join in parentheses")
            for name in shared:
                self._using(name, left, right, filtered)
            for source in right if join.side else []:
                source.relation = relations.nullable(source.relation)

    def _using(
        self, name: str, left: list[Source], right: list[Source], filtered: frozenset[Occurrence]
    ) -> None:
        one, other = (next(source for source in side if source.has(name)) for side in (left, right))
        other.merged.add(name)
        terms = one.term(name), other.term(name)
        self.lineage.join_columns += [cell for term in terms if term for cell in term.cells]
        conditions.equate(self.lineage, (terms[0], ""), (terms[1], ""), filtered)

    def _add_source(
        self, node: exp.Expr, scope: Scope, ctes: Ctes, filters: list[Condition]
    ) -> None:
        if isinstance(node, exp.Subquery) and _is_table_list(node.this):
            if node.alias:
                raise UntraceableError("it gives an alias to a join in parentheses")
            return self._join(node.this, node.this.args.get("joins") or [], scope, ctes, filters)
        name = fold_name(node.name) if isinstance(node, exp.Table) else ""
        if not isinstance(node, exp.Table):
            relation = self.query(node, scope.outer, ctes)
        elif isinstance(node.this, exp.Func):
            name, relation = fold_name(node.this.name), relations.of_json(node.this, scope)
            scope.partial_views.append((node.this, scope.sources.copy()))
        elif name in ctes and not node.db:
            relation = self._cte(ctes[name], scope.outer)
        elif name in self._schema.views:
            relation = self.query(_parse(_view_query(self._schema.views[name])), None, {})
            relation = relations.renamed(relation, self._schema.column_names(name))
        else:
            relation = self._table(name)
        return scope.sources.append(Source(fold_name(node.alias) or name, relation))

    def _cte(self, cte: _Cte, outer: Scope | None) -> Relation:
        names, identity = cte.node.alias_column_names, id(cte.node)
        if identity in self._open_ctes:
            self._open_ctes[identity] = True
            if "*" in (names := names or cte.node.named_selects):
                raise UntraceableError("a recursive CTE selects *")
            return Relation([(fold_name(name), None) for name in names])
        self._open_ctes[identity] = False
        relation = self.query(cte.node.this, outer, cte.visible)
        if self._open_ctes.pop(identity):
            relation = Relation([(name, None) for name, _ in relation.columns])
        return relations.renamed(relation, names) if names else relation

    def _table(self, name: str) -> Relation:
        if name not in self._schema.table_sql or len(self.lineage.occurrences) == MAX_OCCURRENCES:
            raise UntraceableError(f"it uses more than {MAX_OCCURRENCES} tables, or an unknown one")
        occurrence = Occurrence(self._schema.table(name))
        self.lineage.occurrences.append(occurrence)
        return relations.of_table(occurrence)


def _is_table_list(node: exp.Expr) -> bool:
    """Whether what stands in parentheses is tables and joins, and not a SELECT."""
    return isinstance(node, exp.Table | exp.Subquery)


def _view_query(create_view: str) -> str:
    return create_view[next(t.end() for t in tokens(create_view) if t[0].upper() == "AS") :]


def _expression_roots(select: exp.Select, filters: list[Condition]) -> list[exp.Expr]:
    """All of a SELECT's expressions, apart from the tables and queries that it selects from."""
    others = (
        n
        for n in select.iter_expressions()
        if n.arg_key not in ("from_", "joins", "with_", "where")
    )
    return [*(condition for condition, _ in filters), *others]
