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
from ftsync.search.query.box import Typed, Word
from ftsync.search.query.terms import Term
from ftsync.search.ranking.scoring import AVERAGE_STRENGTH, Scorer, Scores
from ftsync.search.ranking.variants import Form, forms
from ftsync.search.scope import Matches, Scope, Show, Shown
from ftsync.search.snippets import WINDOW
from ftsync.search.sql import Sql

# How many of a shard's matches are ranked in full.
POOL = 1000
# A word that more entities have says little, and is only counted, unless it is the rarest.
COMMON = 20_000
# Two words that stand together, as they were typed, count for this much of a word of their own.
PAIR = 0.3
MAX_PAIRS = 32
SHORT_PREFIX = 3
MAX_SPELLED = 100


@dataclass(frozen=True)
class _Postings:
    form: Form
    ids: Ids
    worth: float
    """The form's own, times how rare it is."""


@dataclass(frozen=True)
class _Sought:
    """A word or a phrase, with the forms of it that some entity has."""

    word: Word | None
    postings: Sequence[_Postings]
    ids: Ids

    def by_form(self, ids: Ids) -> Iterator[tuple[_Postings, Mask]]:
        """Each form that is the best that some of these entities have, and which those are."""
        left = np.ones(len(ids), bool)
        for postings in self.postings:
            if (own := left & among(ids, postings.ids)).any():
                left &= ~own
                yield postings, own


def match(scope: Scope, corpus: Corpus, typed: Typed) -> Matches:
    search, corrections = _Search(scope, corpus), scope.request.corrections
    # A word that nothing has, and that has no correction, does not keep the others from being "all".
    distinct = [word for key, word in typed.distinct.items() if corrections.get(key) != []]
    looked_up = ((w, forms(scope, corpus, w, corrections.get(w.key, ()))) for w in distinct)
    words = [(word, own) for word, own in looked_up if own]
    if len(words) == 1 and not (typed.required or typed.excluded):
        return search.one_word(*words[0])
    return search.several(typed, words)


class _Search:
    def __init__(self, scope: Scope, corpus: Corpus) -> None:
        self._scope = scope
        self._corpus = corpus
        self._scorer = Scorer(scope, corpus)

    def one_word(self, word: Word, own: Sequence[Form]) -> Matches:
        """With no sets to combine, the matches are only counted, and just the pool is read."""
        matching = self._corpus.having([term for form in own for term in form.terms])
        total, weighted = self._scope.count(matching), self._scorer.weighted
        postings, pool = [], union([])
        for fields, form in product([weighted, []] if weighted and total > POOL else [[]], own):
            if room := min(total, POOL) - len(pool):
                first = self._scope.passing(self._corpus.having(form.terms, fields))
                ids = self._ids(Sql(f"{first.text} LIMIT {POOL}", first.values))
                ids = ids[~among(ids, pool)][:room]
                postings.append(_Postings(form, ids, form.worth * self._scorer.rarity(total, word)))
                pool = union([pool, ids])
        sought = [_Sought(word, postings, pool)]
        rest = Sql(
            f"SELECT id, 1.0, NULL FROM ({matching.text}) WHERE id NOT IN (SELECT value FROM json_each(?))",
            [*matching.values, *as_select(pool).values],
        )
        return Matches(
            ids=matching,
            scored=self._scored(pool, np.ones(len(pool), bool), self._scores(pool, sought), [rest]),
            score="first",
            show=self._showing(sought, lacking=own),
            total=total,
            approximate=len(pool) < total,
        )

    def several(self, typed: Typed, listed: Sequence[tuple[Word, Sequence[Form]]]) -> Matches:
        """Each form is read once, as an array. Those give the matches, and a rough score for each."""
        scope, corpus = self._scope, self._corpus
        words = [self._read(word, own) for word, own in listed]
        required = filter(corpus.can_find, typed.required)
        phrases = [self._read(None, [Form([term], 1)]) for term in required]
        unwanted = [form for word in typed.excluded for form in forms(scope, corpus, word)]
        excluded = [term for form in unwanted for term in form.terms]
        if phrases:
            found = reduce(lambda a, b: a[among(a, b)], (each.ids for each in phrases))
        elif typed.words or not excluded:
            found = union(word.ids for word in words)
        else:
            found = self._ids(scope.everything())
        if excluded:
            found = found[~among(found, self._having(excluded))]
        if scope.filter:
            # Where most entities match, testing them all is quicker than seeking each.
            tested = scope.everything() if len(found) > self._scorer.size // 2 else as_select(found)
            found = found[among(found, self._ids(scope.passing(tested)))]
        sought = sorted([*words, *phrases], key=lambda each: len(each.ids))
        has_all = np.ones(len(found), bool)
        for each in sought:
            has_all &= among(found, each.ids)
        is_pooled = self._choose_pool(found, has_all, sought)
        pool = found[is_pooled]
        scores = self._scores(pool, sought) + self._pair_scores(pool, typed, words)
        rest = []
        for score, own in ((1.0, has_all), (0.0, ~has_all)):
            values = as_select(found[own & ~is_pooled]).values
            rest.append(Sql(f"SELECT value, {score}, NULL FROM json_each(?)", values))
        is_rough = any(len(p.ids) > COMMON for each in sought[1:] for p, _ in each.by_form(pool))
        return Matches(
            ids=as_select(found),
            scored=self._scored(pool, has_all[is_pooled], scores, rest),
            score="first",
            show=self._showing(sought),
            total=len(found),
            is_filtered=True,
            numbers=found,
            approximate=bool(sought) and (len(pool) < len(found) or is_rough),
        )

    def _ids(self, select: Sql) -> Ids:
        return id_sets.selected(self._scope.db, select)

    def _having(self, terms: Sequence[Term], fields: Sequence[str] = ()) -> Ids:
        return self._ids(self._corpus.having(terms, fields))

    def _read(self, word: Word | None, own: Sequence[Form]) -> _Sought:
        postings, ids = [], union([])
        for form in own:
            if len(found := self._having(form.terms)):
                ids = union([ids, found])
                worth = form.worth * self._scorer.rarity(len(ids), word)
                postings.append(_Postings(form, found, worth))
        return _Sought(word, postings, ids)

    def _choose_pool(self, found: Ids, has_all: Mask, sought: Sequence[_Sought]) -> Mask:
        """All the words go first, and then the rarest words, in the weighted fields."""
        if len(found) <= POOL or not sought:
            return np.full(len(found), bool(sought))
        rough, weighted = np.zeros(len(found)), self._scorer.weighted
        for rank, each in enumerate(sought):
            room = POOL if weighted and (rank == 0 or len(each.ids) <= COMMON) else 0
            for postings, own in each.by_form(found):
                rough[own] += postings.worth
                if room > 0:
                    own &= among(found, self._having(postings.form.terms, weighted))
                    rough[own] += 2 * postings.worth
                    room -= int(own.sum())
        rough += has_all * (rough.max() + 1)
        least = np.sort(rough)[-POOL]
        chosen: Mask = rough > least
        chosen[np.flatnonzero(rough == least)[: POOL - int(chosen.sum())]] = True
        return chosen

    def _scores(self, pool: Ids, sought: Sequence[_Sought]) -> Scores:
        total = np.zeros(len(pool))
        for rank, each in enumerate(sought):
            for postings, own in each.by_form(pool):
                strength: Scores | float = AVERAGE_STRENGTH
                if rank == 0 or len(postings.ids) <= COMMON:
                    strength = self._scorer.strengths(each.word, postings.form, pool[own])
                total[own] += postings.worth * strength
        return total

    def _pair_scores(self, pool: Ids, typed: Typed, words: Sequence[_Sought]) -> Scores:
        total = np.zeros(len(pool))
        counts = {each.word.key: len(each.ids) for each in words if each.word}
        for pair in typed.pairs[:MAX_PAIRS] if len(pool) else ():
            is_cheap = 0 < min(counts.get(word.key, 0) for word in pair) <= COMMON
            if is_cheap and not any(map(self._scorer.is_function_word, pair)):
                found = self._having([Term(" ".join(word.text for word in pair), False)])
                worth = PAIR * AVERAGE_STRENGTH * self._scorer.rarity(len(found))
                total[among(pool, found)] += worth
        return total

    def _scored(self, pool: Ids, has_all: Mask, scores: Scores, rest: Sequence[Sql]) -> Sql:
        """The `rest` of the matches are left out where they cannot reach the page."""
        request, final = self._scope.request, has_all + scores / (1 + scores)
        by_id = dict(zip(map(str, pool.tolist()), final.tolist(), strict=True))
        columns = "CAST(key AS INTEGER) AS id, value AS score, NULL AS extra"
        selects = [Sql(f"SELECT {columns} FROM json_each(?)", [orjson.dumps(by_id).decode()])]
        needs_rest = request.order_by or request.offset + request.limit > len(pool)
        if needs_rest and len(pool) in (0, POOL):
            selects += rest
        values = [value for select in selects for value in select.values]
        return Sql(" UNION ALL ".join(select.text for select in selects), values)

    def _showing(self, sought: Sequence[_Sought], lacking: Sequence[Form] = ()) -> Show:
        """Only the forms that the page has are marked.

        `lacking` are those for a page with an entity that `sought` does not know.
        """

        def show(extras: Mapping[int, int | None]) -> Mapping[int, Shown]:
            page = np.array(sorted(extras), np.int64)
            found = [(p.form, page[own]) for each in sought for p, own in each.by_form(page)]
            if lacking and not among(page, sought[0].ids).all():
                found += [(form, page) for form in lacking]
            terms = [term for form, ids in found for term in self._spelled_out(form, ids)]
            return self._corpus.show(extras, list(dict.fromkeys(terms)))

        return show

    def _spelled_out(self, form: Form, ids: Ids) -> Iterator[Term]:
        """With a short prefix, which is dear to expand again, as the words of these entities that have it."""
        for term in form.terms:
            if not (term.prefix and len(term.text) <= SHORT_PREFIX and term.text.isalpha()):
                yield term
                continue
            begins = re.compile(rf"\b{term.text}\w*", re.IGNORECASE)
            texts = (text for own in self._corpus.texts(ids.tolist()).values() for text in own)
            words = dict.fromkeys(w for text in texts for w in begins.findall(text, 0, WINDOW))
            is_few = 0 < len(words) <= MAX_SPELLED
            yield from [Term(word, False) for word in words] if is_few else [term]
