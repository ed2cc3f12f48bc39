"""Finds matches in an `fts` index, and makes their snippets."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial

from ftsync.indexes.store import as_text
from ftsync.kinds.fts import fts_terms
from ftsync.kinds.fts.spec import IDENTIFIERS
from ftsync.kinds.fts.store import FtsStore
from ftsync.search import snippets
from ftsync.search.corpus import SATURATING
from ftsync.search.query import terms
from ftsync.search.query.terms import Term, any_of
from ftsync.search.scope import NOTHING, Matches, Scope, Show, Shown
from ftsync.search.snippets import Pattern
from ftsync.search.sql import Sql
from ftsync.text.folding import fold
from ftsync.text.identifiers import has_part
from ftsync_producers.shared.sqlite.sqltext import marks, quote
from ftsync_producers.shared.values import Value

SNIPPET_TOKENS = 20
DEFAULT_IDENTIFIERS_WEIGHT = 0.25

_FUNCTIONS: dict[str, Callable[[str | None, str], bool]] = {
    "ftsync_contains": lambda text, folded: folded in fold(text or ""),
    "ftsync_holds": lambda text, lowered: lowered in (text or "").lower(),
    "ftsync_has_part": lambda text, part: has_part(text or "", part),
}


class FtsCorpus:
    def __init__(self, scope: Scope, store: FtsStore) -> None:
        self._scope, self._store, self._spec = scope, store, store.spec
        self.vocabulary = store.vocabulary
        self.keeps_identifiers = store.spec.identifiers
        self.language = fts_terms.language(self._spec)
        self.weights = {field: self._spec.weights.get(field, 1.0) for field in scope.fields}
        self._limited_to = scope.fields if scope.request.fields else []

    def words(self, query: str) -> Matches:
        typed = [term for term in terms.parse(query) if self.can_find(term)]
        if not typed:
            return NOTHING
        expression, tests = self._all_of([[term] for term in typed], self._limited_to)
        return self._by_bm25(expression, tests, partial(self.show, terms=typed))

    def raw(self, query: str) -> Matches:
        if not (expression := self._within(query.strip(), self._limited_to)):
            return NOTHING
        typed = terms.parse(query)
        if self._spec.tokenizer and not self._spec.identifiers:
            return self._by_bm25(expression, [], partial(self._marked_by_fts5, expression, typed))
        return self._by_bm25(expression, [], partial(self.show, terms=typed))

    def contains(self, query: str) -> Matches:
        """Find a substring by reading every document. Only a localized index has an index for this."""
        if not (needle := fold(query).strip()):
            return NOTHING
        test = self._function_test("ftsync_contains", [needle], self._scope.fields)
        table = self._store.originals or self._store.table
        ids = Sql(f"SELECT rowid AS id, NULL AS extra FROM {table} WHERE {test.text}", test.values)
        return Matches(ids, ids, "unused", partial(self._marked, [snippets.Substring(needle)]))

    def can_find(self, term: Term) -> bool:
        has_tokens = bool(fts_terms.expression(self._spec, term))
        return has_tokens or fts_terms.is_too_short(self._spec, term)

    def having(self, terms: Sequence[Term], fields: Sequence[str] = ()) -> Sql:
        rows = self._rows(*self._all_of([terms], fields or self._limited_to))
        return Sql(f"SELECT rowid AS id {rows.text}", rows.values)

    def strengths(
        self, terms: Sequence[Term], ids: Sequence[int]
    ) -> Iterable[tuple[int, float, float]]:
        def bm25(weight: str, fields: Iterable[str]) -> str:
            weights = (weight if column in fields else "0" for column in self._store.columns)
            return f"bm25({self._store.table}, {', '.join(weights)})"

        if not (expression := self._any_of(terms)):
            return []
        chosen = dict(self.weights)
        if self._spec.identifiers:
            chosen[IDENTIFIERS] = self._weight(IDENTIFIERS)
        *heavier, lightest = sorted(set(chosen.values()), reverse=True)
        cases = [f"WHEN {bm25('1', [f for f in chosen if chosen[f] == w])} THEN ?" for w in heavier]
        weight = f"CASE {' '.join(cases)} ELSE ? END" if cases else "?"
        rows = self._among(expression, ids)
        strength = f"ifnull({bm25('1', chosen)} / {bm25(SATURATING, chosen)}, 0)"
        sql = f"SELECT rowid, {strength}, {weight} {rows.text}"
        return self._scope.db.execute(sql, [*heavier, lightest, *rows.values])

    def texts(self, ids: Sequence[int]) -> Mapping[int, Sequence[str]]:
        return {n: self._searched(fields) for n, fields in self._fields(ids).items()}

    def show(self, extras: Mapping[int, int | None], terms: Sequence[Term]) -> Mapping[int, Shown]:
        spec = self._spec
        if terms and spec.tokenizer and not (spec.identifiers or spec.has_trigrams):
            expression = self._within(self._any_of(terms), self._limited_to)
            marked = self._marked_by_fts5(expression, terms, extras)
            return marked | self._marked([], {n: None for n in extras if n not in marked})
        return self._marked(fts_terms.patterns(spec, terms), extras)

    def _by_bm25(self, expression: str, tests: Sequence[Sql], show: Show) -> Matches:
        rows, weights = self._rows(expression, tests), list(map(self._weight, self._store.columns))
        bm25 = Sql(f"-bm25({self._store.table}, {marks(len(weights))})", weights)
        score = bm25 if expression else Sql("1.0")
        select = f"SELECT rowid AS id, {score.text} AS score, NULL AS extra {rows.text}"
        ids = Sql(f"SELECT rowid AS id {rows.text}", rows.values)
        scored = Sql(select, [*score.values, *rows.values])
        return Matches(ids, scored, "last" if self._spec.order_by else "first", show)

    def _weight(self, column: str) -> float:
        is_parts = self._spec.identifiers and column == IDENTIFIERS
        return self._spec.weights.get(column, DEFAULT_IDENTIFIERS_WEIGHT if is_parts else 1.0)

    def _any_of(self, terms: Sequence[Term]) -> str:
        if not self._spec.language:  # a prefix matches the whole word too, but not its stem
            terms = [term for term in terms if term.prefix or Term(term.text, True) not in terms]
        options = list(filter(None, (fts_terms.expression(self._spec, term) for term in terms)))
        return any_of(options) if len(options) > 1 else "".join(options)

    @staticmethod
    def _within(expression: str, fields: Sequence[str]) -> str:
        columns = " ".join(map(terms.phrase, fields))
        return f"{{{columns}}} : ({expression})" if fields and expression else expression

    def _all_of(
        self, groups: Iterable[Sequence[Term]], fields: Sequence[str]
    ) -> tuple[str, list[Sql]]:
        """Return a MATCH expression and SQL tests that find the rows with a term from every group.

        The tests cover what MATCH cannot express, such as a term that is shorter than a trigram.
        """
        expressions, tests = [], []
        for group in groups:
            expression = self._any_of(group)
            short = [t.text.lower() for t in group if fts_terms.is_too_short(self._spec, t)]
            if short:
                test = self._contains_test(short, fields or self._scope.fields)
                tests.append(self._or_matching(test, self._within(expression, fields)))
            elif self._limited_to and self._spec.identifiers:
                # The parts of identifiers from all fields share one column, so MATCH cannot tell
                # which field a part came from.
                parts = [term.text + "*" * term.prefix for term in group]
                test = self._function_test("ftsync_has_part", parts, fields)
                tests.append(self._or_matching(test, self._within(expression, fields)))
                expressions.append(expression or '""')
            else:
                expressions.append(self._within(expression, fields) or '""')
        return " AND ".join(expressions), tests

    def _or_matching(self, test: Sql, expression: str) -> Sql:
        if not expression:
            return test
        rows = self._rows(expression, [])
        text = f"(+rowid IN (SELECT rowid {rows.text}) OR {test.text})"
        return Sql(text, [*rows.values, *test.values])

    def _contains_test(self, needles: Sequence[str], fields: Sequence[str]) -> Sql:
        """Return a test that some field contains some needle, ignoring case.

        SQLite's lower() changes only ASCII, so other needles are tested in Python.
        """
        if not all(map(str.isascii, needles)):
            return self._function_test("ftsync_holds", needles, fields)
        tests = [f"instr(lower({quote(field)}), ?)" for field in fields for _ in needles]
        return Sql(f"({' OR '.join(tests)})", [*needles] * len(fields))

    def _function_test(self, function: str, needles: Sequence[str], fields: Sequence[str]) -> Sql:
        """Return a test that one of `_FUNCTIONS` is true for some field and some needle."""
        columns, is_found = list(map(self._store.text_column, fields)), _FUNCTIONS[function]
        self._scope.db.create_function(
            function, 2, lambda text, joined: any(is_found(text, n) for n in joined.split("\0"))
        )
        tests = " OR ".join(f"{function}(CAST({column} AS TEXT), ?)" for column in columns)
        return Sql(f"({tests})", ["\0".join(needles)] * len(columns))

    def _rows(self, expression: str, tests: Sequence[Sql]) -> Sql:
        table = self._store.table
        conditions = [*([Sql(f"{table} MATCH ?", [expression])] if expression else []), *tests]
        text = f"FROM {table} WHERE {' AND '.join(test.text for test in conditions)}"
        return Sql(text, [value for test in conditions for value in test.values])

    def _among(self, expression: str, ids: Sequence[int]) -> Sql:
        # The unary plus makes FTS5 read its matches once. Without it, FTS5 would run the query
        # again for each rowid.
        test = "rowid BETWEEN ? AND ? AND +rowid IN (SELECT value FROM json_each(?))"
        return self._rows(expression, [Sql(test, [min(ids), max(ids), str(list(ids))])])

    def _fields(self, ids: Sequence[int]) -> dict[int, dict[str, Value]]:
        names, texts = self._scope.definition.fields, self._store.texts(ids)
        return {n: dict(zip(names, values, strict=True)) for n, values in texts.items()}

    def _searched(self, fields: Mapping[str, Value]) -> list[str]:
        return [as_text(fields[name], name) for name in self._scope.fields]

    def _marked(
        self, patterns: Sequence[Pattern], extras: Mapping[int, int | None]
    ) -> dict[int, Shown]:
        return {
            number: Shown(fields, snippets.best_of(self._searched(fields), patterns))
            for number, fields in self._fields(list(extras)).items()
        }

    def _marked_by_fts5(
        self, expression: str, terms: Sequence[Term], extras: Mapping[int, int | None]
    ) -> dict[int, Shown]:
        if not extras:
            return {}
        names, rows = self._scope.definition.fields, self._among(expression, list(extras))
        # Seeking each row is faster, unless FTS5 would have to expand a prefix for every one.
        if "*" not in expression:
            rows = self._rows(expression, [Sql(f"rowid IN ({', '.join(map(str, extras))})")])
        cursor = self._scope.db.execute(
            f"SELECT rowid, snippet({self._store.table}, -1, ?, ?, '…', {SNIPPET_TOKENS}), * {rows.text}",
            [snippets.OPEN, snippets.CLOSE, *rows.values],
        )
        shown = {
            number: Shown(dict(zip(names, values, strict=True)), snippets.to_html(snippet or ""))
            for number, snippet, *values in cursor
        }
        # FTS5's snippet() leaves out the text between a NUL and the next match.
        if cut := [n for n, hit in shown.items() if "\0" in "".join(self._searched(hit.fields))]:
            shown |= self._marked(fts_terms.patterns(self._spec, terms), dict.fromkeys(cut))
        return shown
