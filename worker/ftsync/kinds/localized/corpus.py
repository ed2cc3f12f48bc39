"""Finds matches in a `localized` index, and makes their snippets."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial

from ftsync.errors import SearchError
from ftsync.kinds.localized import rowids
from ftsync.kinds.localized.rowids import locale_of
from ftsync.kinds.localized.store import GRAM, LocalizedStore, gram_tag
from ftsync.search import snippets
from ftsync.search.corpus import SATURATING
from ftsync.search.query import terms
from ftsync.search.query.terms import Term
from ftsync.search.scope import NOTHING, Matches, Scope, Shown
from ftsync.search.snippets import Pattern
from ftsync.search.sql import Sql
from ftsync.text.folding import fold
from ftsync.text.locales import canonical, fallback_chain, language_of
from ftsync.text.words import stems, words

# A substring search looks up about this many grams. More would remove few candidates, and every
# candidate is checked against the text anyway.
MAX_GRAMS = 12
# Walking the entities in order must look this many times cheaper than sorting the matches, because
# the matches may all be at the far end of the order.
WALK_MARGIN = 4

_ENTITY = f"rowid >> {rowids.ENTITY_SHIFT}"
_FIELD = f"(rowid & {rowids.MAX_FIELDS - 1})"
_LOCALE = f"(rowid >> {rowids.FIELD_BITS} & {(1 << rowids.LOCALE_BITS) - 1})"


class LocalizedCorpus:
    def __init__(self, scope: Scope, store: LocalizedStore) -> None:
        self._scope, self._store, self._definition = scope, store, scope.definition
        default = self._definition.default_locale or "en"
        if (locale := canonical(scope.request.locale or default)) is None:
            raise SearchError('locale: write a language tag, such as "en" or "pt-BR".')
        ids = store.locale_ids()
        self._chain = {tag: ids[tag] for tag in fallback_chain(locale, default, ids)}
        """The id of each locale in the fallback chain, by tag, with the preferred locale first."""
        self._fallback = scope.definition.spec.query_time_settings()["fallback"]
        self.vocabulary = store.vocabulary
        self.keeps_identifiers = False
        self.language: str | None = language_of(locale)
        self.weights = {f: self._definition.spec.weights.get(f, 1.0) for f in scope.fields}

    def words(self, query: str) -> Matches:
        typed = [term for term in terms.parse(query) if self.can_find(term)]
        return self._by_bm25(" AND ".join(map(self._expression, typed)), typed)

    def raw(self, query: str) -> Matches:
        return self._by_bm25(query.strip(), terms.parse(query))

    def contains(self, query: str) -> Matches:
        if not (self._chain and (needle := fold(query).strip())):
            return NOTHING
        last = max(len(needle) - GRAM, 0)
        grams = dict.fromkeys(
            needle[n : n + GRAM] for n in [last, *range(0, last, max(2, last // MAX_GRAMS))]
        )
        expression = terms.any_of(
            f"({' AND '.join(terms.phrase(gram_tag(number) + gram, len(gram) == 2) for gram in grams)})"
            for number in self._chain.values()
        )
        scope, table, projections = self._scope, self._store.grams, self._store.table
        rows = f"FROM {table} WHERE {table} MATCH ? AND {self._tests(table, any_locale=False)}"
        values = [expression]
        if len(needle) > GRAM:
            rows += f" AND instr((SELECT folded FROM {projections} WHERE id = {table}.rowid), ?)"
            values.append(needle)
        ids = Sql(f"SELECT DISTINCT {_ENTITY} AS id {rows}", values)
        total = scope.count(ids)
        preferred = f"{self._preference()} << {rowids.FIELD_BITS} | {_FIELD}"
        entities, request = scope.generation.entities.table, scope.request
        # Walking the entities in order costs (page size / share that match) lookups. Sorting costs
        # one lookup for each match.
        (highest,) = scope.db.execute(f"SELECT max(id) FROM {entities}").fetchone()
        threshold = WALK_MARGIN * (request.offset + request.limit) * (highest or 0)
        if walk := not request.order_by and total * total > threshold:
            test = f"{rowids.owned_by('m.id')} AND {self._tests('p')} AND instr(folded, ?)"
            best = f"(SELECT p.id FROM {projections} p WHERE {test} ORDER BY {preferred} LIMIT 1)"
            scored = Sql(f"SELECT id, {best} AS extra FROM {entities} m WHERE extra", [needle])
        else:
            columns = f"{_ENTITY} AS id, rowid AS extra, min({preferred})"
            scored = Sql(f"SELECT {columns} {rows} GROUP BY 1", values)
        show = partial(self._marked, lambda _: [snippets.Substring(needle)])
        return Matches(ids, scored, "unused", show, total, walk=walk)

    def can_find(self, term: Term) -> bool:
        return bool(words(term.text))

    def having(self, terms: Sequence[Term], fields: Sequence[str] = ()) -> Sql:
        rows = self._rows(self._any_of(terms), fields)
        return Sql(f"SELECT DISTINCT {_ENTITY} AS id {rows.text}", rows.values)

    def strengths(
        self, terms: Sequence[Term], ids: Sequence[int]
    ) -> Iterable[tuple[int, float, float]]:
        table, rows, weight = self._store.words, self._rows(self._any_of(terms)), self._weight()
        return self._scope.db.execute(
            f"SELECT {_ENTITY}, bm25({table}) / bm25({table}, {SATURATING}, {SATURATING}), {weight.text} "
            f"{rows.text} AND {_ENTITY} IN (SELECT value FROM json_each(?))",
            [*weight.values, *rows.values, str(list(ids))],
        )

    def texts(self, ids: Sequence[int]) -> Mapping[int, Sequence[str]]:
        projections = self._projections(ids)
        return {n: list(self._matchable(texts).values()) for n, texts in projections.items()}

    def show(self, extras: Mapping[int, int | None], terms: Sequence[Term]) -> Mapping[int, Shown]:
        return self._marked(lambda tag: [snippets.Words.of(term, tag) for term in terms], extras)

    def _by_bm25(self, expression: str, typed: Sequence[Term]) -> Matches:
        if not (self._chain and expression):
            return NOTHING
        rows, weight = self._rows(expression), self._weight()
        # bm25() cannot be used under an aggregate, and the LIMIT keeps SQLite from moving it there.
        matches = (
            f"SELECT rowid AS extra, -bm25({self._store.words}) * {weight.text} AS score, "
            f"{self._preference()} AS preference {rows.text} LIMIT -1"
        )
        best = "max(score * (1 - preference * 1e-9))"  # the preferred locale wins a tie
        entity = f"extra >> {rowids.ENTITY_SHIFT}"
        scored = f"SELECT {entity} AS id, score, extra, {best} FROM ({matches}) GROUP BY 1"
        return Matches(
            Sql(f"SELECT DISTINCT {_ENTITY} AS id {rows.text}", rows.values),
            Sql(scored, [*weight.values, *rows.values]),
            "first",
            partial(self.show, terms=typed),
        )

    def _expression(self, term: Term) -> str:
        stemmed = [] if term.prefix else [" ".join(stems(term.text, tag)) for tag in self._chain]
        exact = f"words : {terms.phrase(' '.join(words(term.text)), term.prefix)}"
        by_stem = [f"stems : {terms.phrase(stem)}" for stem in dict.fromkeys(stemmed) if stem]
        return terms.any_of([exact, *by_stem])

    def _any_of(self, options: Iterable[Term]) -> str:
        return " OR ".join(map(self._expression, filter(self.can_find, options))) or '""'

    def _rows(self, expression: str, fields: Sequence[str] = ()) -> Sql:
        table = self._store.words
        tests = self._tests(table, fields)
        return Sql(f"FROM {table} WHERE {table} MATCH ? AND {tests}", [expression])

    def _weight(self) -> Sql:
        weights = [self.weights.get(field, 1.0) for field in self._definition.searched]
        cases = " ".join(f"WHEN {n} THEN ?" for n in range(len(weights)))
        return Sql(f"CASE {_FIELD} {cases} END", weights)

    def _preference(self) -> str:
        cases = [f"WHEN {number} THEN {rank}" for rank, number in enumerate(self._chain.values())]
        return f"CASE {_LOCALE} {' '.join(cases)} END"

    def _tests(self, table: str, fields: Sequence[str] = (), any_locale: bool = True) -> str:
        """Return SQL that keeps only the projections that the request may match.

        Pass `any_locale=False` if the MATCH expression already keeps to the fallback chain.
        """
        ids, searched = list(self._chain.values()), self._definition.searched
        tests = [f"{_LOCALE} IN ({', '.join(map(str, ids))})"] if any_locale else []
        if len(chosen := fields or self._scope.fields) < len(searched):
            positions = ", ".join(str(searched.index(field)) for field in chosen)
            tests.append(f"{_FIELD} IN ({positions})")
        for rank, number in enumerate(ids if self._fallback == "missing" else []):
            if offsets := [(other - number) << rowids.FIELD_BITS for other in ids[:rank]]:
                better = ", ".join(f"{table}.rowid + {offset}" for offset in offsets)
                exists = f"SELECT 1 FROM {self._store.table} WHERE id IN ({better})"
                tests.append(f"({_LOCALE} != {number} OR NOT EXISTS ({exists}))")
        return " AND ".join(tests) or "1"

    def _projections(self, ids: Iterable[int]) -> dict[int, dict[int, str]]:
        """Return each entity's texts by rowid, ordered by the fallback chain and then by field."""
        fields, locales = range(len(self._definition.searched)), self._chain.values()
        wanted = {n: [rowids.pack(n, loc, f) for loc in locales for f in fields] for n in ids}
        texts = self._store.texts([rowid for group in wanted.values() for rowid in group])
        return {n: {r: texts[r] for r in group if r in texts} for n, group in wanted.items()}

    def _field(self, projection: int) -> str:
        return self._definition.searched[projection % rowids.MAX_FIELDS]

    def _matchable(self, texts: Mapping[int, str]) -> dict[int, str]:
        """Return those of one entity's texts that the request may match."""
        first = {self._field(rowid): rowid for rowid in reversed(list(texts))}
        takes_any = self._fallback == "any"
        return {
            rowid: text
            for rowid, text in texts.items()
            if self._field(rowid) in self.weights and (takes_any or rowid in first.values())
        }

    def _marked(
        self, patterns: Callable[[str], Sequence[Pattern]], extras: Mapping[int, int | None]
    ) -> dict[int, Shown]:
        """Make the fields and snippet of each hit. Its extra is the rowid that matched, if known."""
        tags, shown = {number: tag for tag, number in self._chain.items()}, {}
        by_locale = {number: patterns(tag) for number, tag in tags.items()}
        for number, texts in self._projections(extras).items():
            fields: dict[str, str | None] = dict.fromkeys(self._definition.searched)
            fields |= {self._field(rowid): texts[rowid] for rowid in reversed(list(texts))}
            candidates = [matched] if (matched := extras[number]) else self._matchable(texts)
            passages = {r: snippets.passage(texts[r], by_locale[locale_of(r)]) for r in candidates}
            if not passages:
                shown[number] = Shown(fields, "")
                continue
            rowid = max(passages, key=lambda r: passages[r].terms)
            field, text = self._field(rowid), texts[rowid]
            snippet = snippets.excerpt(text, passages[rowid])
            fields[field] = text
            shown[number] = Shown(fields, snippet, tags[locale_of(rowid)], field, text)
        return shown
