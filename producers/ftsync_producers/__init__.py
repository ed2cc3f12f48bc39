"""The package for applications that write to a source. It loads neither sqlglot nor RQ.

Start with `Producer`. Only the names in `__all__` are public. Of the subpackages, `capture` turns a
connection's writes into events, `publish` gets events to the workers, `shared` has the code that
workers need too, and `codeindex` is an example of an ingestion service.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from ftsync_producers.shared.errors import ConfigError, EventError, FtsyncError, StorageError

if TYPE_CHECKING:
    from ftsync_producers.producer import Producer

__all__ = ["ConfigError", "EventError", "FtsyncError", "Producer", "StorageError"]


def __getattr__(name: str) -> object:
    """Import Producer on first use, so that workers can import `shared` without loading it."""
    if name != "Producer":
        raise AttributeError(f"module 'ftsync_producers' has no attribute {name!r}")
    return import_module("ftsync_producers.producer").Producer
