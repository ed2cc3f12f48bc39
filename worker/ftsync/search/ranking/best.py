"""`match = "best"`: every entity with some of the words, and those with all of them first.

Only a pool of the most promising is ranked in full. An entity's score is 1 if it has all the words,
and in the pool it gains a fraction for how well it has them.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product

import numpy as np
import orjson

from ftsync.search import id_sets
from ftsync.search.corpus import Corpus
from ftsync.search.id_sets import Ids, Mask, among, as_select, union
from ftsync.search.query.box import ParsedQuery, Word
from ftsync.search.query.terms import Term
from ftsync.search.ranking.scoring import AVERAGE_STRENGTH, Scorer, Scores
from ftsync.search.ranking.variants import Variant, variants_of
from ftsync.search.scope import Matches, Scope, Show, Shown
from ftsync.search.snippets import WINDOW
from ftsync.search.sql import Sql

# How many of a shard's matches are ranked in full.
MAX_CANDIDATES = 1000
# A word that more entities have says little, and is only counted, unless it is the rarest.
COMMON = 20_000
# Two words that stand together, as they were typed, count for this much of a word of their own.
PAIR = 0.3
MAX_PAIRS = 32
SHORT_PREFIX = 3
MAX_EXPANSIONS = 100


@dataclass(frozen=True)
class _Postings:
    variant: Variant
    ids: Ids
    worth: float
    """The form's own, times how rare it is."""


@dataclass(frozen=True)
class _Clause:
    """A word or a phrase, with the forms of it that some entity has."""

    word: Word | None
    postings: Sequence[_Postings]
    ids: Ids

    def by_variant(self, ids: Ids) -> Iterator[tuple[_Postings, Mask]]:
        """Each form that is the best that some of these entities have, and which those are."""
        remaining = np.ones(len(ids), bool)
        for postings in self.postings:
            if (mask := remaining & among(ids, postings.ids)).any():
                remaining &= ~mask
                yield postings, mask


def match(scope: Scope, corpus: Corpus, parsed: ParsedQuery) -> Matches:
    search, corrections = _Search(scope, corpus), scope.request.corrections
    # A word that nothing has, and that has no correction, does not keep the others from being "all".
    distinct = [word for key, word in parsed.distinct.items() if corrections.get(key) != []]
    looked_up = ((w, variants_of(scope, corpus, w, corrections.get(w.key, ()))) for w in distinct)
    words = [(word, variants) for word, variants in looked_up if variants]
    if len(words) == 1 and not (parsed.required or parsed.excluded):
        return search.one_word(*words[0])
    return search.several(parsed, words)


class _Search:
    def __init__(self, scope: Scope, corpus: Corpus) -> None:
        self._scope = scope
        self._corpus = corpus
        self._scorer = Scorer(scope, corpus)

    def one_word(self, word: Word, variants: Sequence[Variant]) -> Matches:
        """With no sets to combine, the matches are only counted, and just the pool is read."""
        matching = self._corpus.having([term for variant in variants for term in variant.terms])
        total, weighted = self._scope.count(matching), self._scorer.weighted
        postings, candidates = [], union([])
        for fields, variant in product(
            [weighted, []] if weighted and total > MAX_CANDIDATES else [[]], variants
        ):
            if room := min(total, MAX_CANDIDATES) - len(candidates):
                first = self._scope.passing(self._corpus.having(variant.terms, fields))
                ids = self._ids(Sql(f"{first.text} LIMIT {MAX_CANDIDATES}", first.values))
                ids = ids[~among(ids, candidates)][:room]
                postings.append(
                    _Postings(variant, ids, variant.worth * self._scorer.rarity(total, word))
                )
                candidates = union([candidates, ids])
        clauses = [_Clause(word, postings, candidates)]
        rest = Sql(
            f"SELECT id, 1.0, NULL FROM ({matching.text}) WHERE id NOT IN (SELECT value FROM json_each(?))",
            [*matching.values, *as_select(candidates).values],
        )
        return Matches(
            ids=matching,
            scored=self._scored(
                candidates,
                np.ones(len(candidates), bool),
                self._scores(candidates, clauses),
                [rest],
            ),
            score="first",
            show=self._showing(clauses, fallback=variants),
            total=total,
            approximate=len(candidates) < total,
        )

    def several(
        self, parsed: ParsedQuery, typed_words: Sequence[tuple[Word, Sequence[Variant]]]
    ) -> Matches:
        """Each form is read once, as an array. Those give the matches, and a rough score for each."""
        scope, corpus = self._scope, self._corpus
        words = [self._read(word, variants) for word, variants in typed_words]
        required = filter(corpus.can_find, parsed.required)
        phrases = [self._read(None, [Variant([term], 1)]) for term in required]
        unwanted = [
            variant for word in parsed.excluded for variant in variants_of(scope, corpus, word)
        ]
        excluded = [term for variant in unwanted for term in variant.terms]
        if phrases:
            matching = reduce(lambda a, b: a[among(a, b)], (clause.ids for clause in phrases))
        elif parsed.words or not excluded:
            matching = union(word.ids for word in words)
        else:
            matching = self._ids(scope.everything())
        if excluded:
            matching = matching[~among(matching, self._having(excluded))]
        if scope.filter:
            # Where most entities match, testing them all is quicker than seeking each.
            tested = (
                scope.everything()
                if len(matching) > self._scorer.size // 2
                else as_select(matching)
            )
            matching = matching[among(matching, self._ids(scope.passing(tested)))]
        clauses = sorted([*words, *phrases], key=lambda clause: len(clause.ids))
        has_all = np.ones(len(matching), bool)
        for clause in clauses:
            has_all &= among(matching, clause.ids)
        is_candidate = self._choose_candidates(matching, has_all, clauses)
        candidates = matching[is_candidate]
        scores = self._scores(candidates, clauses) + self._pair_scores(candidates, parsed, words)
        rest = []
        for score, mask in ((1.0, has_all), (0.0, ~has_all)):
            values = as_select(matching[mask & ~is_candidate]).values
            rest.append(Sql(f"SELECT value, {score}, NULL FROM json_each(?)", values))
        is_rough = any(
            len(p.ids) > COMMON for clause in clauses[1:] for p, _ in clause.by_variant(candidates)
        )
        return Matches(
            ids=as_select(matching),
            scored=self._scored(candidates, has_all[is_candidate], scores, rest),
            score="first",
            show=self._showing(clauses),
            total=len(matching),
            is_filtered=True,
            numbers=matching,
            approximate=bool(clauses) and (len(candidates) < len(matching) or is_rough),
        )

    def _ids(self, select: Sql) -> Ids:
        return id_sets.selected(self._scope.db, select)

    def _having(self, terms: Sequence[Term], fields: Sequence[str] = ()) -> Ids:
        return self._ids(self._corpus.having(terms, fields))

    def _read(self, word: Word | None, variants: Sequence[Variant]) -> _Clause:
        postings, ids = [], union([])
        for variant in variants:
            if len(matching := self._having(variant.terms)):
                ids = union([ids, matching])
                worth = variant.worth * self._scorer.rarity(len(ids), word)
                postings.append(_Postings(variant, matching, worth))
        return _Clause(word, postings, ids)

    def _choose_candidates(self, matching: Ids, has_all: Mask, clauses: Sequence[_Clause]) -> Mask:
        """All the words go first, and then the rarest words, in the weighted fields."""
        if len(matching) <= MAX_CANDIDATES or not clauses:
            return np.full(len(matching), bool(clauses))
        rough, weighted = np.zeros(len(matching)), self._scorer.weighted
        for rank, clause in enumerate(clauses):
            room = MAX_CANDIDATES if weighted and (rank == 0 or len(clause.ids) <= COMMON) else 0
            for postings, mask in clause.by_variant(matching):
                rough[mask] += postings.worth
                if room > 0:
                    mask &= among(matching, self._having(postings.variant.terms, weighted))
                    rough[mask] += 2 * postings.worth
                    room -= int(mask.sum())
        rough += has_all * (rough.max() + 1)
        least = np.sort(rough)[-MAX_CANDIDATES]
        chosen: Mask = rough > least
        chosen[np.flatnonzero(rough == least)[: MAX_CANDIDATES - int(chosen.sum())]] = True
        return chosen

    def _scores(self, candidates: Ids, clauses: Sequence[_Clause]) -> Scores:
        total = np.zeros(len(candidates))
        for rank, clause in enumerate(clauses):
            for postings, mask in clause.by_variant(candidates):
                strength: Scores | float = AVERAGE_STRENGTH
                if rank == 0 or len(postings.ids) <= COMMON:
                    strength = self._scorer.strengths(
                        clause.word, postings.variant, candidates[mask]
                    )
                total[mask] += postings.worth * strength
        return total

    def _pair_scores(
        self, candidates: Ids, parsed: ParsedQuery, words: Sequence[_Clause]
    ) -> Scores:
        total = np.zeros(len(candidates))
        counts = {clause.word.key: len(clause.ids) for clause in words if clause.word}
        for pair in parsed.pairs[:MAX_PAIRS] if len(candidates) else ():
            is_cheap = 0 < min(counts.get(word.key, 0) for word in pair) <= COMMON
            if is_cheap and not any(map(self._scorer.is_function_word, pair)):
                adjacent = self._having([Term(" ".join(word.text for word in pair), False)])
                worth = PAIR * AVERAGE_STRENGTH * self._scorer.rarity(len(adjacent))
                total[among(candidates, adjacent)] += worth
        return total

    def _scored(self, candidates: Ids, has_all: Mask, scores: Scores, rest: Sequence[Sql]) -> Sql:
        """The `rest` of the matches are left out where they cannot reach the page."""
        request, final = self._scope.request, has_all + scores / (1 + scores)
        by_id = dict(zip(map(str, candidates.tolist()), final.tolist(), strict=True))
        columns = "CAST(key AS INTEGER) AS id, value AS score, NULL AS extra"
        selects = [Sql(f"SELECT {columns} FROM json_each(?)", [orjson.dumps(by_id).decode()])]
        needs_rest = request.order_by or request.offset + request.limit > len(candidates)
        if needs_rest and len(candidates) in (0, MAX_CANDIDATES):
            selects += rest
        values = [value for select in selects for value in select.values]
        return Sql(" UNION ALL ".join(select.text for select in selects), values)

    def _showing(self, clauses: Sequence[_Clause], fallback: Sequence[Variant] = ()) -> Show:
        """Only the forms that the page has are marked.

        `lacking` are those for a page with an entity that `sought` does not know.
        """

        def show(extras: Mapping[int, int | None]) -> Mapping[int, Shown]:
            hits = np.array(sorted(extras), np.int64)
            marked = [
                (p.variant, hits[mask]) for clause in clauses for p, mask in clause.by_variant(hits)
            ]
            if fallback and not among(hits, clauses[0].ids).all():
                marked += [(variant, hits) for variant in fallback]
            terms = [
                term for variant, ids in marked for term in self._expand_prefixes(variant, ids)
            ]
            return self._corpus.show(extras, list(dict.fromkeys(terms)))

        return show

    def _expand_prefixes(self, variant: Variant, ids: Ids) -> Iterator[Term]:
        """With a short prefix, which is dear to expand again, as the words of these entities that have it."""
        for term in variant.terms:
            if not (term.prefix and len(term.text) <= SHORT_PREFIX and term.text.isalpha()):
                yield term
                continue
            begins = re.compile(rf"\b{term.text}\w*", re.IGNORECASE)
            texts = (
                text for fields in self._corpus.texts(ids.tolist()).values() for text in fields
            )
            words = dict.fromkeys(w for text in texts for w in begins.findall(text, 0, WINDOW))
            is_few = 0 < len(words) <= MAX_EXPANSIONS
            yield from [Term(word, False) for word in words] if is_few else [term]
