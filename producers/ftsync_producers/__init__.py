"""What a writing application imports. It loads neither sqlglot nor RQ.

`shared` holds what workers need too, `publish` gets events to them, `capture` makes events by itself,
and `codeindex` is an example of an ingestion service.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from ftsync_producers.shared.errors import ConfigError, EventError, FtsyncError, StorageError

if TYPE_CHECKING:
    from ftsync_producers.producer import Producer

__all__ = ["ConfigError", "EventError", "FtsyncError", "Producer", "StorageError"]


def __getattr__(name: str) -> object:
    """Load the producer on first use, so that workers, which import `shared`, never do."""
    if name != "Producer":
        raise AttributeError(f"module 'ftsync_producers' has no attribute {name!r}")
    return import_module("ftsync_producers.producer").Producer
