"""The writer's side of ftsync. It loads neither sqlglot nor RQ."""

from ftsync_producers.errors import ConfigError, EventError, FtsyncError, StorageError
from ftsync_producers.producer import Producer

__all__ = ["ConfigError", "EventError", "FtsyncError", "Producer", "StorageError"]
