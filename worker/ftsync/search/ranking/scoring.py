"""Scores one word's match in an entity, for `match = "best"`."""

import math
import re
import unicodedata

import numpy as np
from numpy.typing import NDArray

from ftsync.indexes.vocabulary import bare
from ftsync.indexfile import progress
from ftsync.search.corpus import Corpus
from ftsync.search.id_sets import Ids
from ftsync.search.query.search_box import Word
from ftsync.search.ranking.variants import Variant
from ftsync.search.scope import Scope
from ftsync.text.function_words import FUNCTION_WORDS

Scores = NDArray[np.float64]

# The weight of a match that differs from the typed word in its accents.
FOLDED = 0.35
# The weight of a word such as "what" or "the", in an English index.
FUNCTION_WORD = 0.2
AVERAGE_STRENGTH = 0.5


class Scorer:
    def __init__(self, scope: Scope, corpus: Corpus) -> None:
        self._corpus = corpus
        self.size = progress.entity_count(scope.db, scope.generation.id)
        self._lightest = min(filter(None, corpus.weights.values()), default=1.0)
        self.weighted = [name for name, weight in corpus.weights.items() if weight > self._lightest]

    def is_function_word(self, word: Word | None) -> bool:
        return self._corpus.language == "en" and word is not None and word.key in FUNCTION_WORDS

    def rarity(self, count: int, word: Word | None = None) -> float:
        """Return BM25's inverse document frequency, never negative, for a term in `count` entities."""
        share = FUNCTION_WORD if self.is_function_word(word) else 1
        return share * math.log(1 + (max(self.size - count, 0) + 0.5) / (count + 0.5))

    def strengths(self, word: Word | None, variant: Variant, ids: Ids) -> Scores:
        """Return how strongly each of these entities matches a variant.

        An entity gets up to 1 for how often it has the variant, and 1 more for each doubling of the
        field's weight.
        """
        scores = np.zeros(len(ids))
        if not (rows := list(self._corpus.strengths(variant.terms, ids.tolist()))):
            return scores + AVERAGE_STRENGTH
        numbers, strengths, weights = zip(*rows, strict=True)
        ratios = np.array(weights) / self._lightest
        values = np.array(strengths) * np.minimum(ratios, 1) + np.log2(np.maximum(ratios, 1))
        np.maximum.at(scores, np.searchsorted(ids, numbers), values)
        if word and variant.worth == 1:
            scores[self._only_folded(word, ids)] *= FOLDED
        return scores

    def _only_folded(self, word: Word, ids: Ids) -> list[int]:
        """Return the positions in `ids` of entities that have the word only with other accents."""
        typed, vocabulary = unicodedata.normalize("NFC", word.key), self._corpus.vocabulary
        spellings = vocabulary.spellings(bare(typed)) if vocabulary and typed.isalpha() else []
        if not (others := [s for s in spellings if s != typed and s.isalpha()]):
            return []
        texts = self._corpus.texts(ids.tolist())
        alone = re.compile(rf"(?<![^\W_]){re.escape(typed)}(?![^\W_])")
        lowered = (" ".join(texts.get(number, ())).lower() for number in ids.tolist())
        return [
            position
            for position, text in enumerate(lowered)
            if any(other in text for other in others)
            and not alone.search(unicodedata.normalize("NFC", text))
        ]
