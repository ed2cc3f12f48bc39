"""Corrects the spelling of words that an index does not contain.

Only rows that pass the filters count, so that a correction reveals nothing about hidden rows. Each
shard makes suggestions, and the searcher chooses among them for all the shards.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import combinations, pairwise

from ftsync.indexes.vocabulary import MAX_WORD, bare
from ftsync.search.corpus import Corpus
from ftsync.search.query.search_box import ParsedQuery, Word
from ftsync.search.ranking.variants import count_spelled, variants_of
from ftsync.search.results import ShardPage, Suggestion
from ftsync.search.scope import Scope
from ftsync.text.words import is_unspaced

# The word lengths from which one edit and two edits are allowed.
ONE_EDIT_FROM = 5
TWO_EDITS_FROM = 9
MAX_CORRECTED_WORDS = 8
MAX_CORRECTIONS = 4
# The number of similar words to try for each misspelled word.
MAX_TRIED = 64


def unknown(scope: Scope, corpus: Corpus, parsed: ParsedQuery) -> dict[str, list[Suggestion]]:
    """Return the words that match nothing in this shard, each with its suggested corrections."""

    def is_known(word: Word) -> bool:
        selects = (corpus.having(variant.terms) for variant in variants_of(scope, corpus, word))
        return any(scope.count(select, at_most=1) for select in selects)

    words = {key: word for key, word in parsed.distinct.items() if not is_known(word)}
    correctable = [word for word in words.values() if _is_correctable(word)][:MAX_CORRECTED_WORDS]
    return {
        key: list(_suggest(scope, corpus, w)) if w in correctable else []
        for key, w in words.items()
    }


def choose(pages: Sequence[ShardPage]) -> dict[str, list[str]]:
    """Return the nearest suggestions, commonest first, for each word that no shard contains."""
    chosen = {}
    for word in (word for word in pages[0].unknown if all(word in page.unknown for page in pages)):
        suggestions = [suggestion for page in pages for suggestion in page.unknown[word]]
        nearest, counts = (
            min((suggestion[1] for suggestion in suggestions), default=0),
            Counter[str](),
        )
        for spelling, distance, count in suggestions:
            if distance == nearest:
                counts[spelling] += count
        ranked = sorted(counts, key=lambda spelling: (-counts[spelling], spelling))
        chosen[word] = ranked[:MAX_CORRECTIONS]
    return chosen


def _is_correctable(word: Word) -> bool:
    is_identifier = word.is_code or "." in word.text
    return not (is_identifier or is_unspaced(word.text)) and len(word.text) <= MAX_WORD


def _suggest(scope: Scope, corpus: Corpus, word: Word) -> Iterator[Suggestion]:
    nearest = math.inf
    for spelling, distance in _near_spellings(corpus, word):
        if distance > nearest:
            return
        if count := count_spelled(scope, corpus, spelling):
            nearest = distance
            yield spelling, distance, count


def _near_spellings(corpus: Corpus, word: Word) -> Iterator[tuple[str, int]]:
    """Yield spellings and their edit distances, nearest first.

    Adding spaces has a distance of 0.
    """
    from rapidfuzz import process
    from rapidfuzz.distance import OSA

    if (vocabulary := corpus.vocabulary) is None:
        return
    text, typed = word.key, bare(word.text)
    is_word = cache(lambda piece: len(piece) == 1 or bool(vocabulary.spellings(bare(piece))))
    for cuts in (cuts for count in (1, 2) for cuts in combinations(range(1, len(text)), count)):
        pieces = [text[start:end] for start, end in pairwise((0, *cuts, len(text)))]
        if all(map(is_word, pieces)):
            yield " ".join(pieces), 0
    edits = (len(typed) >= ONE_EDIT_FROM) + (len(typed) >= TWO_EDITS_FROM)
    similar_length = vocabulary.of_lengths(len(typed) - edits, len(typed) + edits) if edits else []
    near = process.extract(
        typed, similar_length, scorer=OSA.distance, score_cutoff=edits, limit=MAX_TRIED
    )
    for candidate, distance in dict.fromkeys((match[0], int(match[1])) for match in near):
        if not any(map(str.isdigit, candidate)):
            yield from ((spelling, distance) for spelling in vocabulary.spellings(candidate))
