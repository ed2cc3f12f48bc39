"""What a kind of index provides. `docs/architecture.md` says how to add one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ftsync.indexes.spec import IndexSpec
from ftsync.indexes.store import Store

if TYPE_CHECKING:
    from ftsync.search.results import ShardPage
    from ftsync.search.scope import Scope


@dataclass(frozen=True)
class Kind:
    spec: type[IndexSpec]
    """The settings of an index of this kind."""
    store: type[Store]
    """The index's tables in the index file."""
    search: Callable[["Scope", Any], "ShardPage"]
    """Answers one request on one shard. The second argument is the generation's store."""
    match_expression: Callable[[Any, str], str] | None = None
    """For a kind with a public FTS5 table: turns its settings and a query into an argument for MATCH."""
