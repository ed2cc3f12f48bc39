"""The errors of workers and searchers. `ftsync_producers` defines the errors that writers share."""

from ftsync_producers.shared.errors import ConfigError, FtsyncError, StorageError


class QueryError(ConfigError):
    """An index's query cannot be used on this source."""


class SourceError(StorageError):
    """A source cannot be read. Its index is left as it is."""


class SourceChangedError(SourceError):
    """Something other than a transaction changed a source while it was being read."""


class EntityError(FtsyncError):
    """One entity cannot be indexed. Other entities are not affected."""


class EmbedderOutageError(FtsyncError):
    """An embedder fails on every text, so the failure is not recorded against any entity."""


class SearchError(FtsyncError, ValueError):
    """A search request is invalid: for example, it names an unknown index or column."""


class UnknownIndexError(SearchError):
    """A search names an index that the config does not have."""
