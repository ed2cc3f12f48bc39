"""The errors that only the workers' side raises."""

from ftsync_producers.shared.errors import ConfigError, FtsyncError, StorageError


class QueryError(ConfigError):
    """An index's query cannot be used on this source."""


class SourceError(StorageError):
    """A source cannot be read. Its index is left as it is."""


class SourceChangedError(SourceError):
    """Something other than a transaction changed a source while it was being read."""


class EntityError(FtsyncError):
    """One entity cannot be indexed. The others carry on."""


class EmbedderOutageError(FtsyncError):
    """An embedder fails whatever it is given, so no entity is to blame."""


class SearchError(FtsyncError, ValueError):
    """A search asks for something that cannot be answered."""


class UnknownIndexError(SearchError):
    """A search names an index that the config does not have."""
