"""ftsync keeps SQLite search indexes correct with no SQL triggers.

This package contains the workers, the commands and search. Only the names in `__all__` are public.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ftsync.admin.in_process import catch_up
    from ftsync.errors import SearchError
    from ftsync.queue.worker import Worker
    from ftsync.search.results import Hit, Page
    from ftsync.search.searcher import Searcher
    from ftsync_producers.shared.errors import ConfigError, FtsyncError, StorageError

__all__ = [
    "ConfigError",
    "FtsyncError",
    "Hit",
    "Page",
    "SearchError",
    "Searcher",
    "StorageError",
    "Worker",
    "catch_up",
]

# Each name is imported on first use, so that an application that only searches never imports RQ.
_MODULES = {
    "SearchError": "ftsync.errors",
    "Worker": "ftsync.queue.worker",
    "catch_up": "ftsync.admin.in_process",
    "Hit": "ftsync.search.results",
    "Page": "ftsync.search.results",
    "Searcher": "ftsync.search.searcher",
} | dict.fromkeys(("ConfigError", "FtsyncError", "StorageError"), "ftsync_producers.shared.errors")


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'ftsync' has no attribute {name!r}")
    return getattr(import_module(_MODULES[name]), name)
