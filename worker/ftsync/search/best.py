"""`match = "best"`: every entity with some of the words, and those with all of them first.

Each form of each word is read once, as a sorted array of entity numbers. Those give the exact set of
matches, and a rough score by which the most promising are chosen. Only these are ranked in full.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import orjson
from numpy.typing import NDArray

from ftsync.indexes.vocabulary import bare, spellings_in
from ftsync.search.box import Typed, Word
from ftsync.search.corpus import Corpus
from ftsync.search.forms import Form, forms
from ftsync.search.scope import Matches, Scope, Shown
from ftsync.search.sql import Sql
from ftsync.search.terms import Term
from ftsync.text.function_words import FUNCTION_WORDS

Ids = NDArray[np.int64]
Scores = NDArray[np.float64]

# How many of a shard's matches are ranked in full.
POOL = 1000
# A word that more entities have says little, and is only counted, unless it is the rarest.
COMMON = 20_000
# Two words that stand together, as they were typed, count for this much of a word of their own.
PAIR = 0.3
MAX_PAIRS = 32
# A word that matches only once its accents are folded away.
FOLDED = 0.5
# In an English index, a word such as "what" or "the".
FUNCTION_WORD = 0.2
AVERAGE_STRENGTH = 0.5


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


def match(scope: Scope, corpus: Corpus, typed: Typed) -> Matches:
    search = _Search(scope, corpus)
    corrections = scope.request.corrections
    # A word that nothing has, and that has no correction, does not keep the others from being "all".
    distinct = {word.key: word for word in typed.words if corrections.get(word.key) != []}
    words = [
        search.read(own, w)
        for w in distinct.values()
        if (own := forms(corpus, w, corrections.get(w.key, ())))
    ]
    phrases = [search.read([Form([term], 1)]) for term in filter(corpus.can_find, typed.required)]
    excluded = list(filter(corpus.can_find, typed.excluded))
    if phrases:
        found = reduce(_both, (phrase.ids for phrase in phrases))
    elif typed.words or not excluded:
        found = _either(word.ids for word in words)
    else:
        found = np.sort(search.ids(scope.everything()))
    if excluded:
        found = found[~_has(search.ids(corpus.having(excluded)), found)]
    if scope.filter:
        found = search.ids(scope.passing(_listed(found)))
    sought = sorted([*words, *phrases], key=lambda each: len(each.ids))
    has_all = reduce(
        np.logical_and, (_has(each.ids, found) for each in sought), np.ones(len(found), bool)
    )
    is_pooled = search.choose_pool(found, has_all, sought)
    pool = found[is_pooled]
    scores = search.scores(pool, sought) + search.pair_scores(pool, typed, words)
    ranked = dict(
        zip(
            map(str, pool.tolist()),
            (has_all[is_pooled] + scores / (1 + scores)).tolist(),
            strict=True,
        )
    )
    selects = [
        Sql(
            "SELECT CAST(key AS INTEGER) AS id, value AS score, NULL AS extra FROM json_each(?)",
            [_json(ranked)],
        )
    ]
    if scope.request.order_by or scope.request.offset + scope.request.limit > len(pool):
        for score, rest in (
            (1.0, found[has_all & ~is_pooled]),
            (0.0, found[~has_all & ~is_pooled]),
        ):
            selects.append(Sql(f"SELECT value, {score}, NULL FROM json_each(?)", [_json(rest)]))

    def show(extras: Mapping[int, int | None]) -> Mapping[int, Shown]:
        page = np.array(sorted(extras), np.int64)
        terms = [
            t
            for each in sought
            for p, own in _by_form(each, page)
            if own.any()
            for t in p.form.terms
        ]
        return corpus.show(extras, list(dict.fromkeys(terms)))

    return Matches(
        ids=_listed(found),
        scored=Sql(
            " UNION ALL ".join(s.text for s in selects), [v for s in selects for v in s.values]
        ),
        score="first",
        show=show,
        total=len(found),
        is_filtered=True,
        approximate=bool(sought) and (len(pool) < len(found) or search.has_skipped),
    )


class _Search:
    def __init__(self, scope: Scope, corpus: Corpus) -> None:
        self._scope = scope
        self._corpus = corpus
        self._size = scope.db.execute(
            f"SELECT count(*) FROM {scope.generation.entities.table}"
        ).fetchone()[0]
        self._lightest = min(filter(None, corpus.weights.values()), default=1.0)
        self.has_skipped = False

    def ids(self, select: Sql) -> Ids:
        """In the order of the SELECT, which for FTS5 is ascending."""
        sql = f"SELECT group_concat(id) FROM ({select.text})"
        (listed,) = self._scope.db.execute(sql, select.values).fetchone()
        return np.fromstring(listed or "", np.int64, sep=",")

    def read(self, own: Sequence[Form], word: Word | None = None) -> _Sought:
        postings, ids = [], _either([])
        share = FUNCTION_WORD if self._is_function_word(word) else 1
        for form in own:
            if len(found := self.ids(self._corpus.having(form.terms))):
                ids = _either([ids, found])
                postings.append(_Postings(form, found, share * form.worth * self._rarity(len(ids))))
        return _Sought(word, postings, ids)

    def choose_pool(
        self, found: Ids, has_all: NDArray[np.bool_], sought: Sequence[_Sought]
    ) -> NDArray[np.bool_]:
        """All the words go first, and then the rarest words, in the weighted fields."""
        if len(found) <= POOL or not sought:
            return np.full(len(found), bool(sought))
        heavy = [field for field, weight in self._corpus.weights.items() if weight > self._lightest]
        rough = np.zeros(len(found))
        for rank, each in enumerate(sought):
            room = POOL if heavy and (rank == 0 or len(each.ids) <= COMMON) else 0
            for postings, own in _by_form(each, found):
                rough[own] += postings.worth
                if room > 0 and own.any():
                    in_heavy = own & _has(
                        self.ids(self._corpus.having(postings.form.terms, heavy)), found
                    )
                    rough[in_heavy] += 2 * postings.worth
                    room -= int(in_heavy.sum())
        rough += has_all * (rough.max() + 1)
        least = np.partition(rough, -POOL)[-POOL]
        chosen: NDArray[np.bool_] = rough > least
        chosen[np.flatnonzero(rough == least)[: POOL - np.count_nonzero(chosen)]] = True
        return chosen

    def scores(self, pool: Ids, sought: Sequence[_Sought]) -> Scores:
        total = np.zeros(len(pool))
        for rank, each in enumerate(sought):
            for postings, own in _by_form(each, pool):
                if not own.any():
                    continue
                if rank and len(postings.ids) > COMMON:
                    self.has_skipped = True
                    total[own] += postings.worth * AVERAGE_STRENGTH
                    continue
                strengths = self._strengths(postings.form, pool[own])
                if each.word and postings.form.worth == 1:
                    strengths *= self._faithfulness(each.word, pool[own])
                total[own] += postings.worth * strengths
        return total

    def pair_scores(self, pool: Ids, typed: Typed, words: Sequence[_Sought]) -> Scores:
        total = np.zeros(len(pool))
        ids = {each.word.key: each.ids for each in words if each.word}
        for one, other in typed.pairs[:MAX_PAIRS] if len(pool) else ():
            counts = [len(ids.get(word.key, ())) for word in (one, other)]
            overlap = other.start < one.start + len(one.text)
            is_slight = overlap or any(map(self._is_function_word, (one, other)))
            if 0 < min(counts) <= COMMON and not is_slight:
                found = self.ids(self._corpus.having([Term(f"{one.text} {other.text}", False)]))
                total[_has(found, pool)] += PAIR * AVERAGE_STRENGTH * self._rarity(len(found))
        return total

    def _is_function_word(self, word: Word | None) -> bool:
        return self._corpus.language == "en" and word is not None and word.key in FUNCTION_WORDS

    def _rarity(self, count: int) -> float:
        """BM25's, in the form that is never negative."""
        return math.log(1 + (max(self._size - count, 0) + 0.5) / (count + 0.5))

    def _strengths(self, form: Form, ids: Ids) -> Scores:
        """Each doubling of a field's weight adds 1, which no number of matches in a lighter one can."""
        found = np.zeros(len(ids))
        if not (rows := list(self._corpus.strengths(form.terms, ids.tolist()))):
            return found + AVERAGE_STRENGTH
        numbers, strengths, weights = zip(*rows, strict=True)
        ratios = np.array(weights) / self._lightest
        values = np.array(strengths) * np.minimum(ratios, 1) + np.log2(np.maximum(ratios, 1))
        np.maximum.at(found, np.searchsorted(ids, numbers), values)
        return found

    def _faithfulness(self, word: Word, ids: Ids) -> Scores:
        """Less than 1 for the entities that have the word only with other accents."""
        (typed,), vocabulary = spellings_in(word.text) or [word.key], self._corpus.vocabulary
        others = (
            {s for s in vocabulary.spellings(bare(typed)) if s != typed} if vocabulary else set()
        )
        others = {
            spelling for spelling in others if spelling.isalpha() and bare(spelling) == bare(typed)
        }
        found = np.ones(len(ids))
        texts = self._corpus.texts(ids.tolist()) if others else {}
        for position, number in enumerate(ids.tolist() if others else ()):
            text = " ".join(texts.get(number, ())).lower()
            if any(other in text for other in others) and typed not in spellings_in(text):
                found[position] = FOLDED
        return found


def _by_form(sought: _Sought, ids: Ids) -> Iterable[tuple[_Postings, NDArray[np.bool_]]]:
    """For each form: which of these entities have it, and no better one."""
    left = np.ones(len(ids), bool)
    for postings in sought.postings:
        own = left & _has(postings.ids, ids)
        left &= ~own
        yield postings, own


def _has(members: Ids, ids: Ids) -> NDArray[np.bool_]:
    """Which of `ids` are among the `members`. Both are sorted."""
    if len(members) < len(ids):
        found, positions = np.zeros(len(ids), bool), np.searchsorted(ids, members)
        found[positions[_has(ids, members)]] = True
        return found
    if not len(members):
        return np.zeros(0, bool)
    return np.asarray(members.take(np.searchsorted(members, ids), mode="clip") == ids)


def _both(one: Ids, other: Ids) -> Ids:
    return one[_has(other, one)]


def _either(arrays: Iterable[Ids]) -> Ids:
    merged: Ids = np.sort(np.concatenate([np.empty(0, np.int64), *arrays]), kind="stable")
    is_first: NDArray[np.bool_] = np.diff(merged, prepend=merged[:1] - 1) != 0
    return merged[is_first]


def _json(value: object) -> str:
    return orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY).decode()


def _listed(ids: Ids) -> Sql:
    return Sql("SELECT value AS id FROM json_each(?)", [_json(ids)])
