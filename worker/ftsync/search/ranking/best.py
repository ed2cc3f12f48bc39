"""Implements `match = "best"`: finds entities with any of the words, and ranks those with all
first.

Scoring every match would be slow, so only the most promising matches, the candidates, are ranked in
full. An entity scores 1 if it has all the words, and 0 otherwise. A candidate gains a further
fraction, below 1, for how well it matches.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import chain, product

import numpy as np
import orjson

from ftsync.search import id_sets
from ftsync.search.corpus import Corpus
from ftsync.search.id_sets import Ids, Mask, among, as_select, union
from ftsync.search.query.search_box import ParsedQuery, Word
from ftsync.search.query.terms import Term
from ftsync.search.ranking.scoring import AVERAGE_STRENGTH, Scorer, Scores
from ftsync.search.ranking.variants import Variant, variants_of
from ftsync.search.scope import Matches, Scope, Show, Shown
from ftsync.search.snippets import WINDOW
from ftsync.search.sql import Sql

# How many of a shard's matches are ranked in full.
MAX_CANDIDATES = 1000
# A word in more entities than this says little. Unless it is the query's rarest word, it gets an
# average strength instead of a score for each entity.
COMMON = 20_000
# Two words that are adjacent in both the query and the text earn this fraction of a word's score.
PAIR = 0.3
MAX_PAIRS = 32
# For snippets, a prefix this short is replaced by at most MAX_EXPANSIONS whole words.
SHORT_PREFIX = 3
MAX_EXPANSIONS = 100


@dataclass(frozen=True)
class _Postings:
    """The entities that have one variant of a word."""

    variant: Variant
    ids: Ids
    worth: float
    """The variant's worth, multiplied by its rarity."""


@dataclass(frozen=True)
class _Clause:
    """A word or phrase of the query, with the postings of its variants, best variant first."""

    word: Word | None
    postings: Sequence[_Postings]
    ids: Ids

    def by_variant(self, ids: Ids) -> Iterator[tuple[_Postings, Mask]]:
        """Yield each variant's postings, with a mask of the `ids` for which it is the best match."""
        remaining = np.ones(len(ids), bool)
        for postings in self.postings:
            if (mask := remaining & among(ids, postings.ids)).any():
                remaining &= ~mask
                yield postings, mask


def match(scope: Scope, corpus: Corpus, parsed: ParsedQuery) -> Matches:
    search, corrections = _Search(scope, corpus), scope.request.corrections
    # Drop a word that matches nothing and has no correction, so that an entity with the other words
    # still counts as having them all.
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
        """Search for one word. With no sets to combine, only the candidates' ids are read."""
        matching = self._corpus.having([term for variant in variants for term in variant.terms])
        total, weighted = self._scope.count(matching), self._scorer.weighted
        postings, candidates = [], union([])
        field_sets = [weighted, []] if weighted and total > MAX_CANDIDATES else [[]]
        for fields, variant in product(field_sets, variants):
            if room := min(total, MAX_CANDIDATES) - len(candidates):
                first = self._scope.passing(self._corpus.having(variant.terms, fields))
                ids = self._ids(Sql(f"{first.text} LIMIT {MAX_CANDIDATES}", first.values))
                ids = ids[~among(ids, candidates)][:room]
                worth = variant.worth * self._scorer.rarity(total, word)
                postings.append(_Postings(variant, ids, worth))
                candidates = union([candidates, ids])
        clauses = [_Clause(word, postings, candidates)]
        rest = Sql(
            f"SELECT id, 1.0, NULL FROM ({matching.text}) WHERE id NOT IN (SELECT value FROM json_each(?))",
            [*matching.values, *as_select(candidates).values],
        )
        has_all, scores = np.ones(len(candidates), bool), self._scores(candidates, clauses)
        return Matches(
            ids=matching,
            scored=self._scored(candidates, has_all, scores, [rest]),
            score="first",
            show=self._showing(clauses, fallback=variants),
            total=total,
            approximate=len(candidates) < total,
        )

    def several(
        self, parsed: ParsedQuery, typed_words: Sequence[tuple[Word, Sequence[Variant]]]
    ) -> Matches:
        """Search for several words or phrases.

        Each variant's ids are read once, into an array. The arrays give both the matches and the
        rough scores that choose the candidates.
        """
        scope, corpus = self._scope, self._corpus
        words = [self._read(word, variants) for word, variants in typed_words]
        required = filter(corpus.can_find, parsed.required)
        phrases = [self._read(None, [Variant([term], 1)]) for term in required]
        unwanted = [v for word in parsed.excluded for v in variants_of(scope, corpus, word)]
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
            # When most entities match, filtering the whole table is faster than looking up each
            # match.
            is_most = len(matching) > self._scorer.size // 2
            tested = scope.everything() if is_most else as_select(matching)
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
        sizes = (len(p.ids) for clause in clauses[1:] for p, _ in clause.by_variant(candidates))
        is_rough = any(size > COMMON for size in sizes)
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
        """Return a mask of the matches to rank in full.

        Entities with all the words come first, then those with rare words, especially in fields
        with a higher weight.
        """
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

    def _scores(self, ids: Ids, clauses: Sequence[_Clause]) -> Scores:
        total = np.zeros(len(ids))
        for rank, clause in enumerate(clauses):
            for postings, mask in clause.by_variant(ids):
                strength: Scores | float = AVERAGE_STRENGTH
                if rank == 0 or len(postings.ids) <= COMMON:
                    strength = self._scorer.strengths(clause.word, postings.variant, ids[mask])
                total[mask] += postings.worth * strength
        return total

    def _pair_scores(
        self, candidates: Ids, parsed: ParsedQuery, words: Sequence[_Clause]
    ) -> Scores:
        """Return each candidate's bonus for having words next to each other as they were typed."""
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
        """Return a SELECT of the scored matches.

        `rest` selects the matches that are not candidates. It is left out if they cannot reach the
        requested page.
        """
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
        """Return a function that builds snippets, marking only the variants that the hits have.

        The `fallback` variants are marked too if some hit is not among the first clause's ids.
        """

        def show(extras: Mapping[int, int | None]) -> Mapping[int, Shown]:
            hits = np.array(sorted(extras), np.int64)
            marked = [(p.variant, hits[mask]) for c in clauses for p, mask in c.by_variant(hits)]
            if fallback and not among(hits, clauses[0].ids).all():
                marked += [(variant, hits) for variant in fallback]
            terms = [t for variant, ids in marked for t in self._expand_prefixes(variant, ids)]
            return self._corpus.show(extras, list(dict.fromkeys(terms)))

        return show

    def _expand_prefixes(self, variant: Variant, ids: Ids) -> Iterator[Term]:
        """Yield a variant's terms, replacing a short prefix with these entities' words that start
        with it.

        FTS5 would be slow to expand a short prefix a second time.
        """
        for term in variant.terms:
            if not (term.prefix and len(term.text) <= SHORT_PREFIX and term.text.isalpha()):
                yield term
                continue
            begins = re.compile(rf"\b{term.text}\w*", re.IGNORECASE)
            texts = chain.from_iterable(self._corpus.texts(ids.tolist()).values())
            words = dict.fromkeys(w for text in texts for w in begins.findall(text, 0, WINDOW))
            is_few = 0 < len(words) <= MAX_EXPANSIONS
            yield from [Term(word, False) for word in words] if is_few else [term]
