"""Searching the source itself while an index's first backfill is under way."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from itertools import chain

from ftsync.errors import EntityError
from ftsync.indexes.definition import Definition
from ftsync.indexes.generation import Generation
from ftsync.indexes.store import Record
from ftsync.indexfile import catalog, formats, progress
from ftsync.search.results import Request
from ftsync.search.shards import source_rows
from ftsync.storage.meter import MAX_BATCH_BYTES
from ftsync.text.folding import fold
from ftsync.text.words import BREAK, stems, words
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.sqlite.sqltext import quote, split_statements
from ftsync_producers.shared.values import Key, Value

BATCH_SIZE = 1000
# The variants of a word nearly always share this many leading characters with the word or its stem.
STEM_HINT = 2


@contextmanager
def index_of_candidates(
    shard: Shard, definition: Definition, request: Request, in_child: bool
) -> Iterator[tuple[sqlite3.Connection, Generation]]:
    """Build a temporary index of just the documents that could match, for the usual search to use."""
    with closing(sqlite3.connect("")) as db:
        formats.upgrade(db)
        generation = catalog.create(db, definition, live=True)
        for documents in _candidates(shard, generation, _hints(definition, request), in_child):
            existing = generation.entities.find(list(documents))
            new = {key: values for key, (values, _) in documents.items() if key not in existing}
            ids = generation.entities.add(new)
            generation.store.write({number: documents[key][1] for key, number in ids.items()}, {})
            progress.add_entities(db, generation.id, len(ids))
        yield db, generation


def _hints(definition: Definition, request: Request) -> list[set[str]]:
    """Return sets of folded fragments. A document can match only if it contains one from each set."""
    match = request.match or definition.default_match
    if request.query is None or match in ("best", "raw") or definition.spec.html:
        return []
    if match == "contains":
        return [{fold(request.query).strip()}]
    tags = request.locale, definition.default_locale, definition.spec.stemmed_language()
    hints = []
    for word in filter(str.isalnum, words(request.query)):
        # Include the stems, since some stemmers remove prefixes too, such as the Arabic article.
        variants = [stem.partition(BREAK)[2] for tag in tags if tag for stem in stems(word, tag)]
        hints.append({variant[:STEM_HINT] for variant in (word, *variants)})
    return hints


def _candidates(
    shard: Shard, generation: Generation, hints: Sequence[set[str]], in_child: bool
) -> Iterator[dict[Key, tuple[tuple[Value, ...], Record]]]:
    """Yield batches of the documents that fit the hints, as each key's attributes and record."""
    definition, width = generation.definition, len(generation.definition.key)
    names = *(column.name for column in definition.key), *definition.fields
    columns = ", ".join(f"q.{quote(name)}" for name in names)
    query = next(split_statements(definition.spec.query))
    batch: dict[Key, tuple[tuple[Value, ...], Record]] = {}
    size = 0
    read = source_rows.in_child if in_child else source_rows.in_this_process
    for row in chain.from_iterable(read(shard.source, f"SELECT {columns} FROM (\n{query}\n) AS q")):
        with suppress(EntityError):
            # Keep any text with a backslash: translations are JSON, which may write a letter as an
            # escape.
            text = fold(" ".join(map(str, row[width:])))
            if "\\" in text or all(any(hint in text for hint in either) for either in hints):
                batch[row[:width]] = generation.prepare(row[width:])
                size += len(text)
        if len(batch) >= BATCH_SIZE or size >= MAX_BATCH_BYTES:
            yield batch
            batch, size = {}, 0
    yield batch
