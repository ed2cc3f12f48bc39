"""The parts of the `localized` kind, as the registry loads them."""

from ftsync.kinds.interface import Kind
from ftsync.kinds.localized.corpus import LocalizedCorpus
from ftsync.kinds.localized.store import LocalizedSpec, LocalizedStore
from ftsync.search.pipeline import text_search

LOCALIZED = Kind(LocalizedSpec, LocalizedStore, text_search(LocalizedCorpus))
