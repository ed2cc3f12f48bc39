"""Every error that ftsync raises on purpose. A message names the place, the cause and the fix."""


class FtsyncError(Exception):
    """The base of all ftsync errors."""


class ConfigError(FtsyncError):
    """The config, or a query or migration that it names, cannot be used."""


class EventError(FtsyncError, ValueError):
    """An event is malformed."""


class StorageError(FtsyncError):
    """A source or an index file cannot be used."""


class WaitTimeoutError(FtsyncError, TimeoutError):
    """The indexes did not catch up in time."""
