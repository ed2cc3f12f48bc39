"""Correcting the words that an index does not have.

Only the rows that pass the filters count, so that a correction reveals nothing of the others. Each
shard suggests, and the searcher chooses for them all.
"""

from collections import Counter
from collections.abc import Iterator, Sequence

from ftsync.indexes.vocabulary import bare, spellings_in
from ftsync.search.box import Typed, Word
from ftsync.search.corpus import Corpus
from ftsync.search.forms import forms
from ftsync.search.results import ShardPage, Suggestion
from ftsync.search.scope import Scope
from ftsync.search.terms import Term
from ftsync.text.words import is_unspaced

ONE_EDIT_FROM = 5
TWO_EDITS_FROM = 9
MAX_CORRECTED_WORDS = 8
MAX_CORRECTIONS = 4
# Bounds on the work for one word: the spellings tried, and each one's entities counted and read.
MAX_TRIED = 64
MAX_COUNTED = 1000
MAX_READ = 200


def unknown(scope: Scope, corpus: Corpus, typed: Typed) -> dict[str, list[Suggestion]]:
    """The words that match nothing here, each with what it may have meant."""
    known: set[str] = set()
    for word in typed.words:
        if word.key not in known and any(
            scope.count(corpus.having(form.terms), at_most=1) for form in forms(corpus, word)
        ):
            known.add(word.key)
    words = {word.key: word for word in typed.words if word.key not in known}
    mendable = [word for word in words.values() if _edits_allowed(word)][:MAX_CORRECTED_WORDS]
    return {
        key: list(_suggest(scope, corpus, w)) if w in mendable else [] for key, w in words.items()
    }


def choose(pages: Sequence[ShardPage]) -> dict[str, list[str]]:
    """For each word that no shard has: the nearest suggestions, commonest first."""
    chosen = {}
    for word in (word for word in pages[0].unknown if all(word in page.unknown for page in pages)):
        suggestions = [each for page in pages for each in page.unknown[word]]
        nearest, counts = min((each[1] for each in suggestions), default=0), Counter[str]()
        for spelling, distance, count in suggestions:
            if distance == nearest:
                counts[spelling] += count
        chosen[word] = sorted(counts, key=lambda spelling: (-counts[spelling], spelling))[
            :MAX_CORRECTIONS
        ]
    return chosen


def _edits_allowed(word: Word) -> int:
    if word.is_code or is_unspaced(word.text):
        return 0
    length = len(bare(word.text))
    return (length >= ONE_EDIT_FROM) + (length >= TWO_EDITS_FROM)


def _suggest(scope: Scope, corpus: Corpus, word: Word) -> Iterator[Suggestion]:
    from rapidfuzz import process
    from rapidfuzz.distance import OSA

    if corpus.vocabulary is None:
        return
    typed, edits, nearest = bare(word.text), _edits_allowed(word), TWO_EDITS_FROM
    candidates = corpus.vocabulary.of_lengths(len(typed) - edits, len(typed) + edits)
    near = process.extract(
        typed, candidates, scorer=OSA.distance, score_cutoff=edits, limit=MAX_TRIED
    )
    for candidate, distance in dict.fromkeys((each[0], int(each[1])) for each in near):
        if distance > nearest or any(map(str.isdigit, candidate)):
            continue
        for spelling in corpus.vocabulary.spellings(candidate):
            if count := _count(scope, corpus, spelling):
                nearest = distance
                yield spelling, distance, count


def _count(scope: Scope, corpus: Corpus, spelling: str) -> int:
    """A match may be of another word with the same stem, so the text must be seen to have this one."""
    ids = scope.passing(corpus.having([Term(spelling, False)]))
    found = [n for (n,) in scope.db.execute(f"{ids.text} LIMIT {MAX_COUNTED}", ids.values)]
    for number in found[:MAX_READ]:
        if any(spelling in spellings_in(text) for text in corpus.texts([number]).get(number, ())):
            return len(found)
    return 0
