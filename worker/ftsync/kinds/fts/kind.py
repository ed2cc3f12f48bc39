"""The parts of the `fts` kind, as the registry loads them."""

from ftsync.kinds.fts.corpus import FtsCorpus
from ftsync.kinds.fts.fts_terms import match_expression
from ftsync.kinds.fts.spec import FtsSpec
from ftsync.kinds.fts.store import FtsStore
from ftsync.kinds.interface import Kind
from ftsync.search.pipeline import text_search

FTS = Kind(FtsSpec, FtsStore, text_search(FtsCorpus), match_expression)
